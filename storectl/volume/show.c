/* `volume list` and `volume info`. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/listing.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/volume/target.h"
#include "volume/format/objects.h"
#include "volume/log/manage.h"
#include "volume/log/writer.h"
#include "volume/parallel.h"

static const char *state_of(const struct head *head)
{
    const struct writer self = writer_of_this_process();

    if (!head->is_ready)
        return "unfinished";
    return head->writer.token && !writer_has_ended(&head->writer, &self) ? "served" : "idle";
}

/* The bytes of the segments that the last checkpoint lacks, and so does not count. */
static enum status measure_log(const struct objects *objects, const struct head *head,
                               uint64_t *bytes, struct error *error)
{
    struct sized_object *found = NULL;
    size_t count = 0;
    enum status status = STATUS_OK;

    for (uint32_t i = 0; i < head->moment.run_count && status == STATUS_OK; i++) {
        const struct run *run = &head->moment.runs[i];
        if (objects_own(objects, run->first))
            status = objects_list(objects, run->first, run->end, &found, &count, error);
    }
    if (status == STATUS_OK && head->open_first)
        status = objects_list(objects, head->open_first, UINT64_MAX, &found, &count, error);
    for (size_t i = 0; i < count; i++)
        *bytes += found[i].size;
    free(found);
    return status;
}

static enum status describe(struct object_store *store, const struct volume_name *name,
                            const struct head *head, json_t *json, struct error *error)
{
    const char *state = state_of(head);
    struct objects objects;
    uint64_t log_bytes = 0;

    objects_init(&objects, store, name, head);
    TRY(measure_log(&objects, head, &log_bytes, error));
    set_text(json, "name", volume_name_text(name).chars);
    set_text(json, "state", state);
    set_number(json, "size", (int64_t)head->moment.size);
    set_number(json, "used_bytes", (int64_t)(head->moment.mapped_blocks * VOLUME_BLOCK_BYTES));
    set_number(json, "stored_bytes", (int64_t)(head->stored_bytes + log_bytes));
    set_number(json, "log_bytes", (int64_t)log_bytes);
    set_number(json, "snapshot_count", head->snapshot_count);
    set_number(json, "created_ms", (int64_t)head->created_ms);
    if (strcmp(state, "served") == 0) {
        set_text(json, "host", head->writer.host);
        set_number(json, "pid", head->writer.pid);
    }
    if (head->ancestor_count > 0) {
        const struct ancestor *parent = &head->ancestors[head->ancestor_count - 1];
        SCOPED_STRING *text =
            xasprintf("%s@%s", volume_name_text(&parent->home.name).chars, parent->snapshot);
        set_text(json, "parent", text);
    }
    return STATUS_OK;
}

/* The folders of one page of a bucket's listing, any of which may be a volume. */
struct folders {
    struct object_store *store;
    const char *bucket;
    const json_t *entries;
    json_t **rows;
};

/* Objects without a head are what an interrupted deletion leaves. */
static enum status find_leftovers(struct object_store *store, const struct volume_name *name,
                                  bool *has_any, struct error *error)
{
    struct store_page page = {0};
    struct id id;
    uint64_t number;

    TRY(store->list(store, volume_prefix(name).chars, "", &page, error));
    for (size_t i = 0; i < page.count; i++)
        *has_any |= numbered_path_parse(name, page.objects[i].path.chars, &id, &number);
    free(page.objects);
    return STATUS_OK;
}

static enum status examine(void *arg, size_t index, struct error *error)
{
    const struct folders *folders = arg;
    const char *prefix = member_text(json_array_get(folders->entries, index), "prefix");
    struct volume_name name = {0};
    SCOPED_HEAD head = {0};

    if (!prefix[0] || strlen(prefix) > sizeof name.name)
        return STATUS_OK;
    memcpy(name.name, prefix, strlen(prefix) - 1);
    string_copy(name.bucket, sizeof name.bucket, folders->bucket);
    if (!name_is_valid(name.name))
        return STATUS_OK;

    enum status status = head_read(folders->store, &name, &head, &(struct etag){0}, error);
    if (status == STATUS_OK)
        return describe(folders->store, &name, &head, folders->rows[index] = json_object(), error);
    if (status == STATUS_DENIED)
        return STATUS_OK;
    if (!is_damage(status) && status != STATUS_UNSUPPORTED)
        return status;

    bool has_objects = false;
    TRY(find_leftovers(folders->store, &name, &has_objects, error));
    if (has_objects)
        folders->rows[index] =
            object_of("name", volume_name_text(&name).chars, "state",
                      status == STATUS_NOT_FOUND ? "half deleted" : "unreadable", NULL);
    return STATUS_OK;
}

static enum status list_bucket(struct invocation *run, struct object_store *store,
                               const char *bucket, json_t *rows)
{
    SCOPED_LISTING listing = listing_start(bucket, "", true);

    while (!listing.has_ended) {
        json_auto_t *entries = NULL;
        TRY(listing_next(&listing, run->client, &entries, &run->error));

        size_t count = json_array_size(entries);
        struct folders folders = {store, bucket, entries, xcalloc(count + 1, sizeof(json_t *))};
        enum status status =
            parallel_for(count, PARALLEL_MAX_WIDTH, examine, &folders, &run->error);
        for (size_t i = 0; i < count; i++) {
            if (folders.rows[i])
                json_array_append_new(rows, folders.rows[i]);
        }
        free(folders.rows);
        TRY(status);
    }
    return STATUS_OK;
}

static enum status list_every_bucket(struct invocation *run, struct object_store *store,
                                     json_t *rows)
{
    json_auto_t *buckets = json_array();
    const json_t *bucket;
    size_t i;

    TRY(read_own_buckets(run, buckets));
    json_array_foreach(buckets, i, bucket) {
        enum status status = list_bucket(run, store, member_text(bucket, "name"), rows);
        if (status == STATUS_DENIED)
            complain("warning: this key may not list the bucket %s", member_text(bucket, "name"));
        else if (status != STATUS_NOT_FOUND)
            TRY(status);
    }
    return STATUS_OK;
}

enum status run_volume_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"VOLUME", "name", COLUMN_TEXT},
        {"SIZE", "size", COLUMN_SIZE},
        {"USED", "used_bytes", COLUMN_SIZE},
        {"STORED", "stored_bytes", COLUMN_SIZE},
        {"SNAPSHOTS", "snapshot_count", COLUMN_NUMBER},
        {"STATE", "state", COLUMN_TEXT},
        {"HOST", "host", COLUMN_TEXT},
        {"PARENT", "parent", COLUMN_TEXT},
        {0},
    };
    json_auto_t *rows = json_array();
    struct object_name bucket = {.key = ""};
    SCOPED_TARGET target = {0};

    if (run->arguments[0])
        TRY(object_name_parse(run, run->arguments[0], false, &bucket));
    if (bucket.key[0])
        return wrong_usage(run, "give a bucket; `storectl volume info` shows one volume");
    TRY(volume_target_open(run, NULL, false, &target));
    TRY(remote_connect(run));
    TRY(run->arguments[0] ? list_bucket(run, &target.s3.store, bucket.bucket, rows)
                          : list_every_bucket(run, &target.s3.store, rows));
    report_table(run, rows, columns);
    return STATUS_OK;
}

static json_t *describe_snapshot(struct object_store *store, const struct head *head,
                                 const struct snapshot *snapshot)
{
    json_t *json = object_of("name", snapshot->name, NULL);
    json_t *clones = json_array();

    set_number(json, "size", (int64_t)snapshot->moment.size);
    set_number(json, "created_ms", (int64_t)snapshot->created_ms);
    for (uint32_t i = 0; i < head->clone_count; i++) {
        const struct clone *clone = &head->clones[i];
        struct error ignored;
        bool exists;

        /* One that this key may not read holds the snapshot all the same. */
        if (clone->snapshot_id == snapshot->id &&
            (volume_clone_exists(store, clone, &exists, &ignored) != STATUS_OK || exists))
            json_array_append_new(clones, json_string(volume_name_text(&clone->home.name).chars));
    }
    json_object_set_new(json, "clones", clones);
    return json;
}

static void print_info(const json_t *json)
{
    static const struct column columns[] = {
        {"SNAPSHOT", "name", COLUMN_TEXT},
        {"CREATED", "created_ms", COLUMN_TIME},
        {"SIZE", "size", COLUMN_SIZE},
        {"CLONES", "clones", COLUMN_TEXT},
        {0},
    };

    say("volume:  %s", member_text(json, "name"));
    say("size:    %s", format_size((uint64_t)member_number(json, "size")).chars);
    say("used:    %s at the last checkpoint, and %s of log since",
        format_size((uint64_t)member_number(json, "used_bytes")).chars,
        format_size((uint64_t)member_number(json, "log_bytes")).chars);
    say("stored:  %s", format_size((uint64_t)member_number(json, "stored_bytes")).chars);
    if (member(json, "parent"))
        say("parent:  %s", member_text(json, "parent"));
    if (member(json, "host"))
        say("state:   served by process %" PRId64 " on %s", member_number(json, "pid"),
            member_text(json, "host"));
    else
        say("state:   %s", member_text(json, "state"));
    if (member(json, "warning"))
        say("warning: %s", member_text(json, "warning"));
    if (member_number(json, "snapshot_count") > 0) {
        say("%s", "");
        print_table(member(json, "snapshots"), columns);
    }
}

enum status run_volume_info(struct invocation *run)
{
    json_auto_t *json = json_object();
    SCOPED_TARGET target = {0};
    SCOPED_HEAD head = {0};
    struct error unfit;

    TRY(volume_target_open(run, run->arguments[0], false, &target));
    TRY(head_read(&target.s3.store, &target.name, &head, &(struct etag){0}, &run->error));
    TRY(describe(&target.s3.store, &target.name, &head, json, &run->error));
    if (s3_store_check_bucket(&target.s3, &target.name, &unfit) == STATUS_CONFLICT ||
        s3_store_check_ancestors(&target.s3, &target.name, &unfit) == STATUS_CONFLICT)
        set_text(json, "warning", unfit.message);

    json_t *snapshots = json_array();
    for (uint32_t i = 0; i < head.snapshot_count; i++)
        json_array_append_new(snapshots,
                              describe_snapshot(&target.s3.store, &head, &head.snapshots[i]));
    json_object_set_new(json, "snapshots", snapshots);

    if (option_given(run, "json"))
        print_json(json);
    else
        print_info(json);
    return STATUS_OK;
}
