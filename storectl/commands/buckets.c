/* `bucket` and `layout`, and what users' buckets hold together. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"

/* A plain S3 request, which any user may make of their own buckets. */
static enum status send_to_bucket(struct invocation *run, const char *method)
{
    struct object_name name;
    TRY(object_name_parse(run, run->arguments[0], false, &name));
    if (name.key[0])
        return wrong_usage(run, "'%s' is not a bucket's name", run->arguments[0]);
    TRY(remote_connect(run));
    SCOPED_STRING *path = object_path(&name);
    return client_ask(run->client, &(struct request){method, .path = path}, NULL, &run->error);
}

enum status run_bucket_create(struct invocation *run)
{
    json_auto_t *wanted = object_of("name", run->arguments[0], "layout", option_text(run, "layout"),
                                    "owner", option_text(run, "owner"), NULL);
    json_auto_t *bucket = NULL;
    enum status status = admin_post(run, "buckets", json_incref(wanted), &bucket);
    if (status == STATUS_DENIED && json_object_size(wanted) == 1) {
        TRY(send_to_bucket(run, "PUT"));
        report(run, wanted, "Created %s.", run->arguments[0]);
        return STATUS_OK;
    }
    TRY(status);
    report(run, bucket, "Created %s, in the layout %s.", run->arguments[0],
           member_text(bucket, "layout"));
    return STATUS_OK;
}

enum status run_bucket_delete(struct invocation *run)
{
    return send_to_bucket(run, "DELETE");
}

/* Leaves out what is not set, so that the table does not show it as a limit of 0. */
static void drop_unset(const json_t *buckets)
{
    size_t i;
    json_t *bucket;
    json_array_foreach(buckets, i, bucket) {
        if (member_number(bucket, "saved_bytes") <= 0)
            json_object_del(bucket, "saved_bytes");
        if (member_number(bucket, "quota_bytes") == 0)
            json_object_del(bucket, "quota_bytes");
        if (member_number(bucket, "quota_objects") == 0)
            json_object_del(bucket, "quota_objects");
    }
}

/* Prints every page of the list that GET /_admin/ROUTE gives as its member ROUTE. */
static enum status list_holders(struct invocation *run, const char *route, json_t *query,
                                const struct column *columns)
{
    json_auto_t *rows = json_array();
    do {
        json_auto_t *page = NULL;
        TRY(admin_get(run, route, json_incref(query), &page));
        json_array_extend(rows, member(page, route));
        set_text(query, "first", member_text(page, "next"));
    } while (member_text(query, "first")[0]);

    if (!option_given(run, "json"))
        drop_unset(rows);
    report_table(run, rows, columns);
    return STATUS_OK;
}

enum status run_bucket_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"BUCKET", "name", COLUMN_TEXT},
        {"OWNER", "owner", COLUMN_TEXT},
        {"LAYOUT", "layout", COLUMN_TEXT},
        {"VERSIONING", "versioning", COLUMN_TEXT},
        {"OBJECTS", "objects", COLUMN_NUMBER},
        {"SIZE", "bytes", COLUMN_SIZE},
        {"MAX OBJECTS", "quota_objects", COLUMN_NUMBER},
        {"MAX SIZE", "quota_bytes", COLUMN_SIZE},
        {"COMPRESSION", "compression", COLUMN_TEXT},
        {"SAVED", "saved_bytes", COLUMN_SIZE},
        {0},
    };
    json_auto_t *query = json_object();
    enum status status = list_holders(run, "buckets", query, columns);
    return status == STATUS_DENIED ? list_own_buckets(run) : status;
}

enum status run_user_usage(struct invocation *run)
{
    static const struct column columns[] = {
        {"USER", "user", COLUMN_TEXT},
        {"BUCKETS", "buckets", COLUMN_NUMBER},
        {"OBJECTS", "objects", COLUMN_NUMBER},
        {"SIZE", "bytes", COLUMN_SIZE},
        {"MAX OBJECTS", "quota_objects", COLUMN_NUMBER},
        {"MAX SIZE", "quota_bytes", COLUMN_SIZE},
        {0},
    };
    json_auto_t *query = object_of("user", run->arguments[0], NULL);
    return list_holders(run, "usage", query, columns);
}

enum status run_bucket_set_layout(struct invocation *run)
{
    json_auto_t *bucket = NULL;
    TRY(admin_post(run, "buckets/layout",
                   object_of("name", run->arguments[0], "layout", run->arguments[1], NULL),
                   &bucket));
    TRY(reshape_finish_if_waiting(run));
    report(run, bucket, "%s is now %s%s.", run->arguments[0], member_text(bucket, "layout"),
           option_given(run, "wait") ? "" : "; what it holds is converted in the background");
    return STATUS_OK;
}

enum status run_bucket_set_compression(struct invocation *run)
{
    json_auto_t *bucket = NULL;
    TRY(admin_post(run, "buckets/compression",
                   object_of("name", run->arguments[0], "compression", run->arguments[1], NULL),
                   &bucket));
    if (member_is(bucket, "compression", "off")) {
        report(run, bucket, "%s stores new objects as they are; those that are compressed stay so.",
               run->arguments[0]);
        return STATUS_OK;
    }
    if (!option_given(run, "wait")) {
        report(run, bucket,
               "%s compresses new objects; what it holds is compressed in the background.",
               run->arguments[0]);
        return STATUS_OK;
    }

    json_auto_t *page = NULL;
    TRY(reshape_finish_if_waiting(run));
    TRY(admin_get(run, "buckets", object_of("first", run->arguments[0], NULL), &page));

    json_t *now = json_array_get(member(page, "buckets"), 0);
    if (!member_is(now, "name", run->arguments[0]))
        return error_set(&run->error, STATUS_NOT_FOUND, "%s has been deleted", run->arguments[0]);
    report(run, now, "%s is compressed, which saves %s of %s.", run->arguments[0],
           format_size((uint64_t)MAX(0, member_number(now, "saved_bytes"))).chars,
           format_size((uint64_t)member_number(now, "bytes")).chars);
    return STATUS_OK;
}

static enum status convert_page(struct invocation *run, const json_t *page, json_t *outcome)
{
    const char *layout = member_text(outcome, "layout");
    size_t i;
    const json_t *bucket;

    json_array_foreach(member(page, "buckets"), i, bucket) {
        json_auto_t *reply = NULL;
        if (member_is(bucket, "layout", layout))
            continue;
        TRY(admin_post(run, "buckets/layout",
                       object_of("name", member_text(bucket, "name"), "layout", layout, NULL),
                       &reply));
        json_array_append(member(outcome, "converted"), member(bucket, "name"));
    }
    return STATUS_OK;
}

static enum status convert_all(struct invocation *run, json_t *outcome)
{
    SCOPED_STRING *first = xstrdup("");

    do {
        json_auto_t *page = NULL;
        TRY(admin_get(run, "buckets", object_of("first", first, NULL), &page));
        TRY(convert_page(run, page, outcome));
        free(first);
        first = xstrdup(member_text(page, "next"));
    } while (first[0]);
    return reshape_finish_if_waiting(run);
}

enum status run_layout_set(struct invocation *run)
{
    json_auto_t *outcome = NULL;
    if (option_given(run, "wait") && !option_given(run, "all"))
        return wrong_usage(run, "without --all there is nothing to --wait for");

    TRY(admin_post(run, "layout", object_of("layout", run->arguments[0], NULL), &outcome));
    json_object_set_new(outcome, "converted", json_array());
    if (!option_given(run, "all")) {
        report(run, outcome, "New buckets get %s.", member_text(outcome, "layout"));
        return STATUS_OK;
    }
    TRY(convert_all(run, outcome));
    report(run, outcome, "Every bucket is now %s%s.", member_text(outcome, "layout"),
           option_given(run, "wait") ? "" : "; what they hold is converted in the background");
    return STATUS_OK;
}

/* `holder` is the route's word for the bucket or the user. */
static enum status set_quota(struct invocation *run, const char *route, const char *holder)
{
    uint64_t bytes = 0;
    uint64_t objects = 0;
    TRY(option_size(run, "size", &bytes));
    TRY(option_number(run, "objects", 0, INT64_MAX, &objects));
    if (!option_given(run, "size") && !option_given(run, "objects"))
        return wrong_usage(run, "give --size, --objects or both");

    json_t *quota = object_of(holder, run->arguments[0], NULL);
    if (option_given(run, "size"))
        set_number(quota, "bytes", (int64_t)bytes);
    if (option_given(run, "objects"))
        set_number(quota, "objects", (int64_t)objects);
    json_auto_t *reply = NULL;
    TRY(admin_post(run, route, quota, &reply));
    report(run, reply, "Set the quota of %s, which holds %s in %" PRId64 " object%s.",
           run->arguments[0], format_size((uint64_t)member_number(reply, "bytes")).chars,
           member_number(reply, "objects"), plural(member_number(reply, "objects")));
    return STATUS_OK;
}

enum status run_bucket_set_quota(struct invocation *run)
{
    return set_quota(run, "buckets/quota", "name");
}

enum status run_user_set_quota(struct invocation *run)
{
    return set_quota(run, "usage/quota", "user");
}

enum status run_bucket_set_owner(struct invocation *run)
{
    json_t *wanted = object_of("name", run->arguments[0], "owner", run->arguments[1], NULL);
    pass_flag(run, "enforce", wanted, "enforce");

    json_auto_t *bucket = NULL;
    TRY(admin_post(run, "buckets/owner", wanted, &bucket));
    report(run, bucket, "%s now belongs to %s.", run->arguments[0], member_text(bucket, "owner"));
    return STATUS_OK;
}
