#include "storectl/identity/iam.h"

#include <curl/curl.h>
#include <time.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "storectl/files.h"

enum {
    MAX_POLICY_FILE_BYTES = 1 << 20
};

static enum status call(struct invocation *run, const char *service, const char *version,
                        const char *action, json_t *parameters, json_t **result)
{
    json_auto_t *form = object_of("Action", action, "Version", version, NULL);
    json_object_update_new(form, parameters);
    TRY(remote_connect(run));

    SCOPED_TEXT body = {0};
    sigv4_add_query(&body, form);
    json_auto_t *headers = object_of("Content-Type", "application/x-www-form-urlencoded", NULL);
    const struct request request = {
        .method = "POST",
        .path = "/",
        .headers = headers,
        .body = bytes_of(body.data, body.length),
        .service = service,
        .at_most_once = strcmp(service, "iam") == 0 && strncmp(action, "Get", 3) != 0 &&
                        strncmp(action, "List", 4) != 0,
    };
    json_auto_t *reply = NULL;
    TRY(client_ask(run->client, &request, &reply, &run->error));

    SCOPED_STRING *name = xasprintf("%sResult", action);
    if (result)
        *result = json_incref(member(reply, name));
    return STATUS_OK;
}

enum status iam_call(struct invocation *run, const char *action, json_t *parameters,
                     json_t **result)
{
    return call(run, "iam", "2010-05-08", action, parameters, result);
}

enum status sts_call(struct invocation *run, const char *action, json_t *parameters,
                     json_t **result)
{
    return call(run, "sts", "2011-06-15", action, parameters, result);
}

bool iam_error_is(const struct invocation *run, const char *code)
{
    const char *message = run->error.message;
    return strncmp(message, code, strlen(code)) == 0 && message[strlen(code)] == ':';
}

enum status iam_list(struct invocation *run, const char *action, json_t *parameters,
                     const char *name, json_t **items)
{
    json_auto_t *query = parameters ? parameters : json_object();
    SCOPED_STRING *path = xasprintf("%s.member", name);

    *items = json_array();
    for (bool has_more = true; has_more;) {
        json_auto_t *page = NULL;
        TRY(iam_call(run, action, json_incref(query), &page));
        json_array_extend(*items, member(page, path));
        set_text(query, "Marker", member_text(page, "Marker"));
        has_more = member_is(page, "IsTruncated", "true");
    }
    return STATUS_OK;
}

void copy_time(json_t *object, const char *name, const json_t *result, const char *path)
{
    struct tm parts = {0};

    if (strptime(member_text(result, path), "%FT%T", &parts))
        set_number(object, name, (int64_t)timegm(&parts) * 1000);
}

json_t *decode_policy(const json_t *result, const char *path)
{
    char *text = curl_easy_unescape(NULL, member_text(result, path), 0, NULL);
    json_t *policy = text ? json_loads(text, 0, NULL) : NULL;

    curl_free(text);
    return policy ? policy : json_null();
}

json_t *pluck(const json_t *objects, const char *name)
{
    json_t *values = json_array();

    for (size_t i = 0; i < json_array_size(objects); i++)
        json_array_append(values, member(json_array_get(objects, i), name));
    return values;
}

void show_member(const char *label, const json_t *object, const char *name)
{
    const json_t *value = member(object, name);
    SCOPED_TEXT line = {0};

    text_add(&line, member_text(object, name));
    for (size_t i = 0; i < json_array_size(value); i++)
        text_printf(&line, "%s%s", i ? ", " : "", json_string_value(json_array_get(value, i)));
    if (line.length)
        say("%-16s %s", label, line.data);
}

enum status read_policy_file(struct invocation *run, const char *path, struct text *document)
{
    bool is_input = strcmp(path, "-") == 0;
    const char *name = is_input ? "standard input" : path;
    TRY(file_read_text(is_input ? "/dev/stdin" : path, MAX_POLICY_FILE_BYTES, document,
                       &run->error));
    if (strlen(text_string(document)) < document->length ||
        !utf8_is_valid(text_string(document), document->length))
        return error_set(&run->error, STATUS_INVALID, "%s is not UTF-8; save it as that", name);

    json_error_t fault;
    json_auto_t *policy = json_loads(text_string(document), JSON_REJECT_DUPLICATES, &fault);
    if (!policy)
        return error_set(&run->error, STATUS_INVALID, "%s is not JSON: line %d: %s", name,
                         fault.line, fault.text);
    return STATUS_OK;
}
