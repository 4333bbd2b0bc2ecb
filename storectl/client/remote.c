#include "storectl/client/remote.h"

#include "common/base/util.h"

const struct column disk_columns[] = {
    {"ZONE", "zone", COLUMN_TEXT},
    {"NODE", "node", COLUMN_TEXT},
    {"DISK", "id", COLUMN_NUMBER},
    {"STATE", "state", COLUMN_TEXT},
    {"CONDITION", "condition", COLUMN_TEXT},
    {"FRAGMENTS", "fragments", COLUMN_NUMBER},
    {"STORED", "bytes", COLUMN_SIZE},
    {"FREE", "free_bytes", COLUMN_SIZE},
    {"LABEL", "label", COLUMN_TEXT},
    {"PATH", "path", COLUMN_TEXT},
    {0},
};

enum status remote_connect(struct invocation *run)
{
    return run->client ? STATUS_OK : client_from_environment(&run->client, &run->error);
}

static enum status admin(struct invocation *run, const char *method, const char *route,
                         json_t *arguments, json_t **reply)
{
    enum status status = remote_connect(run);
    if (status == STATUS_OK)
        return client_admin(run->client, method, route, arguments, reply, &run->error);
    json_decref(arguments);
    return status;
}

enum status admin_get(struct invocation *run, const char *route, json_t *query, json_t **reply)
{
    return admin(run, "GET", route, query, reply);
}

enum status admin_post(struct invocation *run, const char *route, json_t *arguments, json_t **reply)
{
    return admin(run, "POST", route, arguments, reply);
}

enum status admin_list(struct invocation *run, const char *route, const struct column *columns)
{
    json_auto_t *reply = NULL;
    TRY(admin_get(run, route, NULL, &reply));
    report_table(run, member(reply, route), columns);
    return STATUS_OK;
}

void pass_flag(const struct invocation *run, const char *option, json_t *arguments,
               const char *name)
{
    json_object_set_new(arguments, name, json_boolean(option_given(run, option)));
}

enum status object_name_parse(struct invocation *run, const char *text, bool needs_key,
                              struct object_name *name)
{
    static const char scheme[] = "s3://";
    const char *bucket = strncmp(text, scheme, strlen(scheme)) == 0 ? text + strlen(scheme) : text;
    size_t length = strcspn(bucket, "/");
    name->key = bucket + length + (bucket[length] == '/');

    if (!utf8_is_valid(text, strlen(text)))
        return wrong_usage(run, "'%s' is not UTF-8, as names and keys must be", text);
    if (length == 0 || length >= sizeof name->bucket || bucket[0] == '_' ||
        (needs_key && !name->key[0]))
        return wrong_usage(run, "'%s' is not %s", text,
                           needs_key ? "BUCKET/KEY" : "a bucket's name");
    memcpy(name->bucket, bucket, length);
    name->bucket[length] = '\0';
    return STATUS_OK;
}

char *object_path(const struct object_name *name)
{
    return xasprintf("/%s%s%s", name->bucket, name->key[0] ? "/" : "", name->key);
}
