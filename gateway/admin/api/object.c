/* Where an object's fragments lie, a page of extents at a time. */
#include "common/catalog/names/versions.h"
#include "gateway/admin/api/buckets.h"
#include "gateway/admin/health/survey.h"
#include "gateway/admin/routes.h"

enum {
    PAGE_EXTENTS = 1024
};

struct lookup {
    struct admin_call *call;
    const struct survey *survey;
    const char *bucket;
    struct bytes key;
    const char *version_id;
    uint64_t offset;
    struct version version;
    struct content_map map;
};

static json_t *describe_fragment(const struct survey *survey, const struct stripe_row *stripe,
                                 unsigned position)
{
    const struct layout *layout = layout_by_id(stripe->layout);
    const struct map_disk *disk = map_disk_by_id(&survey->map, stripe->fragments[position].disk);
    const struct map_node *node = disk ? map_node_by_id(&survey->map, disk->node) : NULL;
    bool is_parity = layout && position >= layout->data_count;

    return json_pack("{s:i, s:s, s:s?, s:s?, s:o?, s:o?, s:b, s:b, s:s}", "position", (int)position,
                     "kind", is_parity ? "parity" : "data", "zone", node ? node->zone : NULL,
                     "node", node ? node->name : NULL, "disk", disk ? json_integer(disk->id) : NULL,
                     "path", disk ? json_of_text(disk->path) : NULL, "damaged",
                     fragment_set_has(stripe->damaged, position), "reachable",
                     disk && disk->state != DISK_RETIRED && disk_set_has(&survey->up, disk->id),
                     "label", disk ? disk->label : "");
}

static json_t *describe_extent(const struct survey *survey, const struct mapped_extent *mapped)
{
    const struct stripe_row *stripe = &mapped->stripe;
    json_t *json = json_object();
    json_set_number(json, "offset", (int64_t)mapped->extent.offset);
    json_set_number(json, "length", mapped->extent.length);
    json_object_set_new(json, "stripe", json_of_id(&stripe->id));
    json_set_number(json, "stripe_offset", mapped->extent.stripe_offset);
    json_set_number(json, "stripe_bytes", stripe->data_bytes);
    json_object_set_new(json, "layout", json_of_layout(stripe->layout));
    json_object_set_new(json, "storage_class",
                        json_string(storage_class_name(stripe->storage_class)));
    json_set_number(json, "width", stripe->width);
    json_object_set_new(json, "narrow", json_boolean(stripe->narrow));
    json_set_number(json, "fragment_bytes", stripe->fragment_bytes);

    json_t *fragments = json_array();
    FOR_EACH_POSITION(position, stripe->positions)
        json_array_append_new(fragments, describe_fragment(survey, stripe, position));
    json_object_set_new(json, "fragments", fragments);
    return json;
}

static enum status read_extents(struct db *db, struct lookup *lookup)
{
    json_t *extents = json_array();
    json_object_set_new(lookup->call->reply, "extents", extents);

    /* Under SSE-C and SSE-KMS, the content is longer than the object. */
    int64_t stored_bytes = 0;
    TRY(content_size(db, &lookup->version.content, &stored_bytes));

    uint64_t size = (uint64_t)stored_bytes;
    uint64_t offset = lookup->offset;
    while (offset < size && json_array_size(extents) < PAGE_EXTENTS) {
        TRY(content_map_load(db, &lookup->version.content, offset, size - offset, &lookup->map));
        if (lookup->map.count == 0)
            return STATUS_CORRUPT;
        for (size_t i = 0; i < lookup->map.count; i++) {
            const struct mapped_extent *mapped = &lookup->map.extents[i];
            json_array_append_new(extents, describe_extent(lookup->survey, mapped));
            offset = mapped->extent.offset + mapped->extent.length;
        }
    }
    if (offset < size)
        json_set_number(lookup->call->reply, "next_offset", (int64_t)offset);
    return STATUS_OK;
}

static enum status read_object(struct db *db, void *arg)
{
    struct lookup *lookup = arg;
    struct admin_call *call = lookup->call;
    struct version *version = &lookup->version;
    struct bucket bucket;
    TRY(find_bucket(db, call, lookup->bucket, &bucket));

    enum status status = version_find(db, &bucket, lookup->key, lookup->version_id, version);
    if (status == STATUS_NOT_FOUND || (status == STATUS_OK && version->is_marker))
        return error_set(&call->error, STATUS_NOT_FOUND, "%s has no such object", bucket.name);
    TRY(status);

    call_reply(call, json_pack("{s:s, s:o, s:s, s:o, s:I, s:s}", "bucket", bucket.name, "key",
                               json_of_bytes(lookup->key), "version", version_id(version).chars,
                               "content", json_of_id(&version->content.id), "size",
                               (json_int_t)version->record->size, "etag",
                               record_etag(version->record).chars));

    enum storage_class storage_class = record_class(version->record);
    const struct class_entry *entry = &lookup->survey->map.classes[storage_class];
    json_object_set_new(call->reply, "storage_class",
                        json_string(storage_class_name(storage_class)));
    json_object_set_new(call->reply, "layout", json_of_layout(class_layout(entry, bucket.layout)));
    return read_extents(db, lookup);
}

static enum status show_object(struct admin_call *call, struct survey *survey)
{
    struct lookup lookup = {.call = call, .survey = survey};
    const char *key;
    size_t key_length;
    const char *offset = NULL;
    TRY(call_unpack(call, "{s:s, s:s%, s?s, s?s}", "bucket", &lookup.bucket, "key", &key,
                    &key_length, "version", &lookup.version_id, "offset", &offset));
    TRY(call_number(call, "offset", offset, &lookup.offset));
    if (lookup.version_id && !version_id_is_valid(lookup.version_id))
        return error_set(&call->error, STATUS_INVALID, "'%s' is no version id", lookup.version_id);
    lookup.key = bytes_of(key, key_length);

    enum status status = call_read(call, read_object, &lookup);
    content_map_free(&lookup.map);
    version_free(&lookup.version);
    return status;
}

enum status admin_object(struct admin_call *call)
{
    return with_survey(call, show_object);
}
