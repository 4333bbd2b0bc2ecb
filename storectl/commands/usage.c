/* `du`: adds up a listing. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/listing.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"

static json_t *new_sum(void)
{
    return json_pack("{s:i, s:i}", "objects", 0, "bytes", 0);
}

static void add_to(json_t *sum, int64_t bytes)
{
    set_number(sum, "objects", member_number(sum, "objects") + 1);
    set_number(sum, "bytes", member_number(sum, "bytes") + bytes);
}

static void add_under(json_t *sums, const char *name, size_t length, int64_t bytes)
{
    if (!json_object_getn(sums, name, length))
        json_object_setn_new(sums, name, length, new_sum());
    add_to(json_object_getn(sums, name, length), bytes);
}

static void count_entry(json_t *usage, const char *prefix, const json_t *entry)
{
    const char *key = member_text(entry, "key");
    const char *storage_class = member_text(entry, "storage_class");
    const char *slash = strchr(key + MIN(strlen(prefix), strlen(key)), '/');
    int64_t bytes = member_number(entry, "size");

    if (member_flag(entry, "delete_marker"))
        return;
    add_to(usage, bytes);
    add_under(member(usage, "classes"), storage_class, strlen(storage_class), bytes);
    if (slash && member(usage, "folders"))
        add_under(member(usage, "folders"), key, (size_t)(slash + 1 - key), bytes);
}

static void add_row(json_t *rows, const json_t *sum, const char *what)
{
    json_t *row = json_copy((json_t *)sum);

    set_text(row, "what", what);
    json_array_append_new(rows, row);
}

static void print_usage(const struct invocation *run, const json_t *usage)
{
    const struct column columns[] = {
        {"SIZE", "bytes", COLUMN_SIZE},
        {option_given(run, "versions") ? "VERSIONS" : "OBJECTS", "objects", COLUMN_NUMBER},
        {"", "what", COLUMN_TEXT},
        {0},
    };
    json_auto_t *rows = json_array();
    json_t *classes = member(usage, "classes");
    bool is_all_standard = json_object_size(classes) == (member(classes, "STANDARD") != NULL);
    const char *name;
    json_t *sum;

    json_object_foreach(member(usage, "folders"), name, sum)
        add_row(rows, sum, name);
    add_row(rows, usage, "in all");
    json_object_foreach(is_all_standard ? NULL : classes, name, sum) {
        SCOPED_STRING *what = xasprintf("of which %s", name);

        add_row(rows, sum, what);
    }
    print_table(rows, columns);
}

enum status run_du(struct invocation *run)
{
    struct object_name name;

    TRY(object_name_parse(run, run->arguments[0], false, &name));
    TRY(remote_connect(run));

    SCOPED_LISTING listing = option_given(run, "versions")
                                 ? listing_start_versions(name.bucket, name.key, false)
                                 : listing_start(name.bucket, name.key, false);
    json_auto_t *usage = new_sum();

    json_object_set_new(usage, "classes", json_object());
    if (option_given(run, "folders"))
        json_object_set_new(usage, "folders", json_object());
    while (!listing.has_ended) {
        json_auto_t *entries = NULL;

        TRY(listing_next(&listing, run->client, &entries, &run->error));
        for (size_t i = 0; i < json_array_size(entries); i++)
            count_entry(usage, name.key, json_array_get(entries, i));
    }
    if (option_given(run, "json"))
        print_json(usage);
    else
        print_usage(run, usage);
    return STATUS_OK;
}
