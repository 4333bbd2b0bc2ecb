/* One catalog read decides all of a visit, in this order:
 *
 *   a rule for the key -> the object, or its folder's index -> the folder of that name
 *     -> a rule for the error -> the error document -> a page of our own */
#include "gateway/s3/website/visit.h"

#include "common/base/util.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/target.h"
#include "gateway/s3/website/rules.h"

#define ALLOWED_METHODS "GET, HEAD, OPTIONS"

/* Nothing else that a visitor sends reaches the S3 layer: no credentials, keys or parameters. */
static const struct {
    const char *name;
    bool is_about_object; /* and so not about the error document */
} kept_headers[] = {
    {"host", false},
    {"origin", false},
    {"referer", false},
    {"user-agent", false},
    {"access-control-request-method", false},
    {"if-match", true},
    {"if-none-match", true},
    {"if-modified-since", true},
    {"if-unmodified-since", true},
    {"if-range", true},
    {"range", true},
};

struct site_visit {
    const struct http_head *sent;
    struct site_url url;
    struct http_head head;
    struct http_field headers[HTTP_MAX_HEADERS];

    /* What the catalog read has decided. */
    struct text key;
    unsigned redirect_status;
    struct text location;
    enum s3_error shown_error; /* by the error document */
};

static void keep_headers(struct site_visit *visit, const struct http_head *sent, bool all)
{
    struct http_head *head = &visit->head;

    *head = *sent;
    head->parameter_count = 0;
    head->headers = visit->headers;
    head->header_count = 0;
    for (size_t i = 0; i < sent->header_count; i++) {
        for (size_t kept = 0; kept < ARRAY_SIZE(kept_headers); kept++) {
            if (strcmp(sent->headers[i].name, kept_headers[kept].name) == 0 &&
                (all || !kept_headers[kept].is_about_object))
                head->headers[head->header_count++] = sent->headers[i];
        }
    }
    head->sent_header_count = head->header_count;
}

/* As on S3's websites, a key is missing, and not forbidden, if anybody could read it once it is
 * there. */
static enum s3_error find_object(struct db *db, struct s3_request *request, const char *start,
                                 const char *middle, const char *end)
{
    struct s3_target *target = &request->target;
    struct text *key = &request->visit->key;

    text_truncate(key, 0);
    text_printf(key, "%s%s%s", start, middle, end);
    target->key = text_string(key);
    S3_TRY(s3_from_status(request, target_load_version(db, target)));
    if (!target_has_object(target) && target_authorize_precondition(request) == S3_OK)
        return s3_refuse(request, S3_NO_SUCH_KEY);
    S3_TRY(target_check_object(request, target, ACTION_GET_OBJECT));
    if (record_has_body_key(target->version.record))
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "A website serves no object under SSE-C or SSE-KMS.");
    return S3_OK;
}

static enum s3_error open_object(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    const Object__Record *record = target->version.record;
    const char *location = fields_find(record->headers, record->n_headers, WEBSITE_REDIRECT_HEADER);
    struct site_visit *visit = request->visit;

    if (location) {
        text_add(&visit->location, location);
        visit->redirect_status = 301;
    } else {
        S3_TRY(load_object_range(db, request));
    }
    db_rests_on(db, MAX(target->version.added_in, target->bucket.changed_in));
    return S3_OK;
}

static bool is_about_key(enum s3_error error)
{
    return error == S3_NO_SUCH_KEY || error == S3_ACCESS_DENIED;
}

static enum s3_error find_page(struct db *db, struct s3_request *request, const char *suffix)
{
    struct site_visit *visit = request->visit;
    const char *key = visit->url.key;
    bool is_folder = !key[0] || key[strlen(key) - 1] == '/';
    enum s3_error error = find_object(db, request, key, is_folder ? suffix : "", "");

    if (!error)
        return open_object(db, request);
    if (is_folder || !is_about_key(error))
        return error;

    struct error detail = request->detail;
    if (find_object(db, request, key, "/", suffix) != S3_OK) {
        request->detail = detail;
        return error;
    }
    website_add_folder_location(&visit->url, &visit->location);
    visit->redirect_status = 302;
    return S3_OK;
}

/* If the document cannot be shown, the error stands as it is. */
static enum s3_error find_error_document(struct db *db, struct s3_request *request, const char *key,
                                         enum s3_error error)
{
    struct site_visit *visit = request->visit;
    struct error detail = request->detail;

    keep_headers(visit, visit->sent, false);
    if (find_object(db, request, key, "", "") == S3_OK && load_object_range(db, request) == S3_OK) {
        visit->shown_error = error;
        return S3_OK;
    }
    request->detail = detail;
    return error;
}

static enum s3_error decide(struct db *db, struct s3_request *request,
                            const struct xml_element *site)
{
    struct site_visit *visit = request->visit;

    visit->redirect_status = website_find_redirect(site, &visit->url, 0, &visit->location);
    if (visit->redirect_status)
        return S3_OK;
    if (!website_index_suffix(site))
        return s3_from_status(request, STATUS_CORRUPT);

    enum s3_error error = find_page(db, request, website_index_suffix(site));
    if (!error)
        return S3_OK;
    visit->redirect_status =
        website_find_redirect(site, &visit->url, s3_error_status(error), &visit->location);
    if (visit->redirect_status)
        return S3_OK;
    if (!is_about_key(error) || !website_error_key(site))
        return error;
    return find_error_document(db, request, website_error_key(site), error);
}

static enum s3_error load_visit(struct db *db, struct s3_request *request)
{
    const struct text *stored = &request->target.settings.values[SETTING_WEBSITE];
    struct site_visit *visit = request->visit;
    struct xml_element *site;

    keep_headers(visit, visit->sent, true);
    text_truncate(&visit->location, 0);
    visit->redirect_status = 0;
    visit->shown_error = S3_OK;
    if (!stored->length)
        return s3_refuse(request, S3_NO_SUCH_WEBSITE_CONFIGURATION);
    if (visit->head.method == METHOD_OPTIONS)
        return S3_OK;
    if (xml_parse_stored(bytes_of(stored->data, stored->length), WEBSITE_ROOT, &site, NULL))
        return s3_from_status(request, STATUS_CORRUPT);

    enum s3_error error = decide(db, request, site);
    xml_free(site);
    return error;
}

static enum s3_error handle_visit(struct s3_request *request)
{
    struct site_visit *visit = request->visit;

    if (visit->head.method == METHOD_OPTIONS)
        return handle_preflight(request);
    S3_TRY(s3_admit_to_bucket(request, request->target.bucket_name));
    if (visit->redirect_status) {
        http_add_header(request->http, "Location", text_string(&visit->location));
        return s3_reply(request, visit->redirect_status, NULL, (struct bytes){0});
    }
    return handle_get_object(request);
}

static const struct s3_route visit_route = {
    .operation = "GetObject",
    .method = METHOD_GET,
    .scope = TARGET_OBJECT,
    .handle = handle_visit,
    .action = ACTION_GET_OBJECT,
    .flags = ROUTE_OWN_ACCESS,
    .settings = SETTING_BIT(SETTING_WEBSITE),
    .load = load_visit,
};

enum s3_error visit_begin(struct s3_request *request)
{
    const struct http_head *sent = request->head;
    struct site_visit *visit = request->visit = xcalloc(1, sizeof *visit);
    const struct s3_route *counted_as;

    visit->sent = sent;
    visit->url = (struct site_url){sent->is_tls, http_header(sent, "host"), sent->raw_path,
                                   sent->path + 1, sent->raw_query};
    keep_headers(visit, sent, true);
    request->head = &visit->head;
    request->route = &visit_route;
    request->credentials.kind = AUTH_ANONYMOUS;
    if (sent->method != METHOD_GET && sent->method != METHOD_HEAD &&
        sent->method != METHOD_OPTIONS) {
        http_add_header(request->http, "Allow", ALLOWED_METHODS);
        return s3_fail(&request->detail, S3_METHOD_NOT_ALLOWED,
                       "A website can only be read. The S3 API has another address.");
    }
    S3_TRY(s3_route_find(request->head, TARGET_OBJECT, &counted_as, &request->detail));
    http_trace(request->http)->operation = OPERATION_FIRST_S3 + (counted_as - s3_routes);
    S3_TRY(target_from_site_url(request));
    S3_TRY(s3_open_caller(request));
    s3_start(request);
    return S3_OK;
}

void visit_free(struct site_visit *visit)
{
    if (visit) {
        text_free(&visit->key);
        text_free(&visit->location);
    }
    free(visit);
}

unsigned visit_object_status(const struct site_visit *visit, unsigned usual)
{
    return visit->shown_error ? s3_error_status(visit->shown_error) : usual;
}

static void add_item(struct text *page, const char *name, const char *value)
{
    text_printf(page, "<li>%s: ", name);
    xml_add_text(page, value);
    text_add(page, "</li>\n");
}

void visit_reply_error(struct s3_request *request, enum s3_error error)
{
    const struct s3_target *target = &request->target;
    const char *status_line = http_status_line(s3_error_status(error));
    struct text *page = &request->reply;

    if (!status_line)
        status_line = s3_error_code(error);
    text_truncate(page, 0);
    text_printf(page, "<html>\n<head><title>%s</title></head>\n<body>\n<h1>%s</h1>\n<ul>\n",
                status_line, status_line);
    add_item(page, "Code", s3_error_code(error));
    add_item(page, "Message", request->detail.message);
    if (error == S3_NO_SUCH_KEY)
        add_item(page, "Key", request->visit->url.key);
    else if (target->bucket_name[0])
        add_item(page, "BucketName", target->bucket_name);
    add_item(page, "RequestId", request->head->id);
    text_add(page, "</ul>\n</body>\n</html>\n");
    http_add_header(request->http, "x-amz-error-code", s3_error_code(error));
    http_add_header(request->http, "x-amz-error-message", request->detail.message);
    s3_reply(request, s3_error_status(error), "text/html; charset=utf-8",
             bytes_of(page->data, page->length));
}
