#include "common/catalog/jobs/recompression.h"

#include "common/base/util.h"
#include "common/catalog/engine/sets.h"

enum {
    PAGE_VERSIONS = 256,
    LEAST_VERSION_BYTES = 256,
    ID_TIME_BYTES = 6 /* of a content's id; a version id holds the rest */
};

/* Current versions come first, so one that is replaced meanwhile moves ahead of the cursor. */
enum status compression_walk_start(struct db *db, int64_t bucket)
{
    TRY(compression_walk_stop(db, bucket));
    return db_execute(db,
                      "INSERT INTO compression_walks (bucket, began_in, hidden, key, position)"
                      " VALUES (?1, " SEQUENCE_SQL ", 0, ?2, 0)",
                      DB_INT(bucket), DB_BLOB("", 0));
}

enum status compression_walk_stop(struct db *db, int64_t bucket)
{
    return db_execute(db, "DELETE FROM compression_walks WHERE bucket = ?1", DB_INT(bucket));
}

bool compression_walks_are_pending(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM compression_walks LIMIT 1");
}

static struct bytes bytes_in(const struct text *text)
{
    return bytes_of(text_string(text), text->length);
}

static void text_set(struct text *text, struct bytes value)
{
    text_truncate(text, 0);
    text_append(text, value.data, value.length);
}

/* repaird has no body's key. */
static bool is_plain(const struct version *version)
{
    const Object__Record *record = version->record;

    return !version->is_marker && record->size >= LEAST_VERSION_BYTES &&
           !record_is_compressed(record) && !record_has_body_key(record);
}

static enum status load_cursor(struct db *db, int64_t after, struct walk_page *page)
{
    struct query *query =
        db_query(db,
                 "SELECT bucket, began_in, hidden, key, position"
                 " FROM compression_walks WHERE bucket > ?1 ORDER BY bucket LIMIT 1",
                 DB_INT(after));
    int64_t bucket = 0;

    if (query_next(query)) {
        bucket = query_int(query, 0);
        page->began_in = query_int(query, 1);
        page->hidden = query_int(query, 2);
        text_set(&page->key, query_bytes(query, 3));
        page->position = query_int(query, 4);
    }
    TRY(query_end(query));
    return bucket ? bucket_load(db, bucket, &page->bucket) : STATUS_NOT_FOUND;
}

enum status walk_page_load(struct db *db, int64_t after, uint64_t max_bytes, struct walk_page *page)
{
    struct text from = {0};
    uint64_t bytes = 0;
    size_t rows = 0;

    walk_page_free(page);
    TRY(load_cursor(db, after, page));
    text_set(&from, bytes_in(&page->key));

    struct query *query =
        db_query(db,
                 "SELECT " VERSION_COLUMNS " FROM versions WHERE bucket = ?1 AND hidden = ?2"
                 " AND (key, position) > (?3, ?4) ORDER BY key, position LIMIT ?5",
                 DB_INT(page->bucket.id), DB_INT(page->hidden), DB_BYTES(bytes_in(&from)),
                 DB_INT(page->position), DB_INT(PAGE_VERSIONS));

    for (; bytes < max_bytes && query_next(query); rows++) {
        struct version version;

        text_set(&page->key, query_bytes(query, 0));
        page->position = query_int(query, 1);
        if (version_read(query, page->bucket.id, &version) != STATUS_OK || !is_plain(&version)) {
            version_free(&version);
            continue;
        }

        struct plain_version *plain = ARRAY_PUSH(page->versions, page->count);
        text_set(&plain->key, bytes_in(&page->key));
        plain->version = version;
        bytes += version.record->size;
    }

    enum status status = query_end(query);
    text_free(&from);
    if (bytes < max_bytes && rows < PAGE_VERSIONS) {
        page->is_last = page->hidden++ > 0;
        text_truncate(&page->key, 0);
    }
    return status;
}

void walk_page_free(struct walk_page *page)
{
    for (size_t i = 0; i < page->count; i++) {
        text_free(&page->versions[i].key);
        version_free(&page->versions[i].version);
    }
    free(page->versions);
    text_free(&page->key);
    *page = (struct walk_page){0};
}

enum status walk_page_finish(struct db *db, const struct walk_page *page)
{
    if (page->is_last)
        return db_execute(db, "DELETE FROM compression_walks WHERE bucket = ?1 AND began_in = ?2",
                          DB_INT(page->bucket.id), DB_INT(page->began_in));
    return db_execute(db,
                      "UPDATE compression_walks SET hidden = ?3, key = ?4, position = ?5"
                      " WHERE bucket = ?1 AND began_in = ?2",
                      DB_INT(page->bucket.id), DB_INT(page->began_in), DB_INT(page->hidden),
                      DB_BYTES(bytes_in(&page->key)), DB_INT(page->position));
}

struct content_ref replacement_id(const struct content_ref *old)
{
    struct content_ref fresh = *old;

    memcpy(fresh.id.bytes, id_timed().bytes, ID_TIME_BYTES);
    if (id_equal(&fresh.id, &old->id))
        fresh.id.bytes[ID_TIME_BYTES - 1]++;
    return fresh;
}

bool replacement_ids_match(const struct id *a, const struct id *b)
{
    return memcmp(a->bytes + ID_TIME_BYTES, b->bytes + ID_TIME_BYTES, ID_SIZE - ID_TIME_BYTES) == 0;
}

/* Changes nothing that a client can see, so an object lock does not stand in its way. */
static enum status repoint(struct db *db, struct bytes key, struct version *version,
                           const struct content_ref *content, const struct replacement *packed)
{
    TRY(version_release_content(db, key, version));
    record_set_packing(version->record, packed->packed_size, packed->bare_size);
    TRY(bucket_add_saving(db, content->bucket, record_saved_bytes(version->record)));
    TRY(version_update(db, key, version));
    return db_execute(db,
                      "UPDATE versions SET id = ?5 WHERE bucket = ?1 AND hidden = ?2 AND key = ?3"
                      " AND position = ?4",
                      DB_INT(content->bucket), DB_INT(version_is_hidden(version)), DB_BYTES(key),
                      DB_INT(version->position), DB_ID(&content->id));
}

static enum status note_old_start(struct db *db, struct replacement *replacement)
{
    struct query *query =
        db_query(db,
                 "SELECT content_offset, stripe, stripe_offset, length, (SELECT 1 FROM extents o"
                 " WHERE o.stripe = e.stripe AND o.stripe_offset = e.stripe_offset"
                 " AND (o.bucket <> ?1 OR o.content <> ?2) LIMIT 1)"
                 " FROM extents e WHERE bucket = ?1 AND content = ?2 AND content_offset = 0",
                 DB_CONTENT(&replacement->old->version.content));
    bool found = query_next(query);

    if (found) {
        replacement->old_start = extent_read(query);
        replacement->has_copies = !query_is_null(query, 4);
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_STALE;
}

static enum status switch_found(struct db *db, struct replacement *replacement, struct version *now)
{
    const struct version *old = &replacement->old->version;
    struct bytes key = bytes_in(&replacement->old->key);
    struct bucket bucket;

    TRY(bucket_load_rules(db, old->content.bucket, &bucket));
    TRY(version_find(db, &bucket, key, version_id(old).chars, now));
    if (bucket.compression == COMPRESSION_OFF || !id_equal(&now->content.id, &old->content.id))
        return STATUS_STALE;
    replacement->has_other_class = record_class(now->record) != record_class(old->record);
    if (replacement->has_other_class)
        return STATUS_STALE;
    TRY(note_old_start(db, replacement));
    return repoint(db, key, now, &replacement->content, replacement);
}

enum status replacement_switch(struct db *db, struct replacement *replacement)
{
    struct version now = {0};
    enum status status = switch_found(db, replacement, &now);

    version_free(&now);
    return status == STATUS_NOT_FOUND ? STATUS_STALE : status;
}

static enum status find_next_copy(struct db *db, const struct extent *start,
                                  struct content_ref *after, struct text *key)
{
    struct content_ref from = *after;
    struct query *query =
        db_query(db,
                 "SELECT c.bucket, c.id, c.key FROM extents e"
                 " JOIN contents c ON c.bucket = e.bucket AND c.id = e.content"
                 " JOIN buckets b ON b.id = c.bucket WHERE e.stripe = ?1 AND e.stripe_offset = ?2"
                 " AND e.content_offset = 0 AND c.released = 0 AND b.compression <> 0"
                 " AND (c.bucket, c.id) > (?3, ?4) ORDER BY c.bucket, c.id LIMIT 1",
                 DB_ID(&start->stripe), DB_INT(start->stripe_offset), DB_CONTENT(&from));
    bool found = query_next(query);

    if (found) {
        *after = (struct content_ref){query_int(query, 0), query_id(query, 1)};
        text_set(key, query_bytes(query, 2));
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

struct copy_switch {
    const struct replacement *replacement;
    struct content_ref content;
    struct text key;
    struct version version;
};

static bool has_same_bytes(const Object__Record *a, const Object__Record *b)
{
    return a->size == b->size && a->part_count == b->part_count &&
           bytes_compare(record_bytes(a->md5), record_bytes(b->md5)) == 0;
}

/* As CopyObject shares a content. */
static enum status share_with_copy(struct db *db, void *arg)
{
    struct copy_switch *copy = arg;
    const struct replacement *replacement = copy->replacement;
    struct bytes key = bytes_in(&copy->key);
    bool fits = false;

    TRY(version_find_by_content(db, &copy->content, key, &copy->version));
    if (!is_plain(&copy->version) ||
        !has_same_bytes(copy->version.record, replacement->old->version.record))
        return STATUS_STALE;

    struct assembly assembly = {
        .target = replacement_id(&copy->content),
        .sources = &(struct assembly_source){replacement->content, replacement->packed_size},
        .source_count = 1,
        .storage_class = record_class(copy->version.record),
    };
    TRY(assembly_try_whole(db, &assembly, key, &fits));
    if (!fits)
        return STATUS_STALE;
    if (replacement->part_count)
        TRY(parts_copy(db, &assembly.target, &replacement->content));
    return repoint(db, key, &copy->version, &assembly.target, replacement);
}

enum status replacement_switch_copy(struct db *db, const struct replacement *replacement,
                                    struct content_ref *after)
{
    struct copy_switch copy = {.replacement = replacement};
    enum status status = find_next_copy(db, &replacement->old_start, after, &copy.key);

    if (status == STATUS_OK) {
        copy.content = *after;
        status = db_attempt(db, share_with_copy, &copy);
        if (status == STATUS_STALE || status == STATUS_NOT_FOUND)
            status = STATUS_OK;
    }
    text_free(&copy.key);
    version_free(&copy.version);
    return status;
}
