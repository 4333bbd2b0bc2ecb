#include "common/catalog/data/assembly.h"

#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/engine/sets.h"

#define FROM_OFFSET                                                             \
    " FROM extents WHERE bucket = ?1 AND content = ?2 AND content_offset >= ?3" \
    " ORDER BY content_offset LIMIT ?4"

static const char count_sql[] = "SELECT COUNT(*) FROM (SELECT 1" FROM_OFFSET ") AS page";
static const char page_sql[] = "SELECT content_offset, stripe, stripe_offset, length" FROM_OFFSET;
static const char claim_sql[] =
    "SELECT 1 FROM unnamed_contents WHERE bucket = ?1 AND content = ?2 AND lease = ?3";
static const char end_sql[] = "SELECT content_offset + length FROM extents WHERE bucket = ?1"
                              " AND content = ?2 ORDER BY content_offset DESC LIMIT 1";

#define OF_PAGE(sql, page, limit) \
    DB_QUESTION(sql, DB_CONTENT(&(page)->source->content), DB_INT((page)->from), DB_INT(limit))
#define CLAIM(assembly) \
    DB_QUESTION(claim_sql, DB_CONTENT(&(assembly)->target), DB_INT((assembly)->lease))
#define END(assembly) DB_QUESTION(end_sql, DB_CONTENT(&(assembly)->target))

/* Some of one source's extents. */
struct page {
    const struct assembly_source *source;
    uint64_t from; /* in the source */
    size_t count;
};

struct batch {
    struct page pages[ASSEMBLY_BATCH_SOURCES];
    size_t count;
    bool is_last;
};

static uint64_t total_size(const struct assembly *assembly)
{
    uint64_t size = 0;

    for (size_t i = 0; i < assembly->source_count; i++)
        size += assembly->sources[i].size;
    return size;
}

static void list_sources(const struct assembly *assembly, uint64_t skipped, struct batch *batch)
{
    *batch = (struct batch){.is_last = true};
    for (size_t i = 0; i < assembly->source_count && batch->is_last; i++) {
        const struct assembly_source *source = &assembly->sources[i];

        if (skipped < source->size && batch->count == ASSEMBLY_BATCH_SOURCES)
            batch->is_last = false;
        else if (skipped < source->size)
            batch->pages[batch->count++] = (struct page){source, skipped, 0};
        skipped -= MIN(skipped, source->size);
    }
}

/* Chooses the extents that follow the first `start` bytes. A content's extents keep their bounds
 * for as long as it lives, so the commit need not check their number. */
static enum status plan(struct db *db, const struct assembly *assembly, uint64_t start,
                        struct batch *batch)
{
    size_t room = ASSEMBLY_BATCH_EXTENTS;
    size_t taken = 0;

    list_sources(assembly, start, batch);
    for (size_t i = 0; i < batch->count; i++) {
        content_prefetch_release(db, &batch->pages[i].source->content);
        db_prefetch(db, OF_PAGE(count_sql, &batch->pages[i], ASSEMBLY_BATCH_EXTENTS + 1));
    }
    for (; taken < batch->count && room > 0; taken++) {
        struct page *page = &batch->pages[taken];
        int64_t count = 0;

        TRY(query_single_int(db_peek(db, OF_PAGE(count_sql, page, ASSEMBLY_BATCH_EXTENTS + 1)),
                             &count));
        page->count = MIN((size_t)count, room);
        batch->is_last &= page->count == (size_t)count;
        room -= page->count;
    }
    batch->is_last &= taken == batch->count;
    batch->count = taken;
    return STATUS_OK;
}

/* Adds them to the target at `*end`, and moves that on. */
static enum status share_page(struct db *db, const struct assembly *assembly,
                              const struct page *page, bool may_end_early, uint64_t *end)
{
    struct extent extents[ASSEMBLY_BATCH_EXTENTS];
    size_t count = 0;
    uint64_t reached = page->from;

    TRY(content_note_shared(db, &page->source->content));

    struct query *query = db_lookup(db, OF_PAGE(page_sql, page, page->count));
    while (query_next(query))
        extents[count++] = extent_read(query);
    TRY(query_end(query));

    for (struct extent *extent = extents; extent < extents + count; extent++) {
        if (extent->offset != reached)
            return STATUS_CORRUPT;
        reached += extent->length;
        extent->offset = *end;
        *end += extent->length;
        TRY(extent_insert(db, &assembly->target, assembly->storage_class, extent));
    }
    return reached == page->source->size || (may_end_early && count > 0) ? STATUS_OK
                                                                         : STATUS_CORRUPT;
}

static enum status share(struct db *db, const struct assembly *assembly, const struct batch *batch,
                         uint64_t start)
{
    for (size_t i = 0; i < batch->count; i++)
        db_prefetch(db, OF_PAGE(page_sql, &batch->pages[i], batch->pages[i].count));
    for (size_t i = 0; i < batch->count; i++)
        TRY(share_page(db, assembly, &batch->pages[i], !batch->is_last && i + 1 == batch->count,
                       &start));
    return STATUS_OK;
}

enum status assembly_try_whole(struct db *db, const struct assembly *assembly, struct bytes key,
                               bool *fits)
{
    struct batch batch;

    TRY(plan(db, assembly, 0, &batch));
    *fits = batch.is_last;
    if (!*fits)
        return STATUS_OK;
    TRY(share(db, assembly, &batch, 0));
    return content_create_shared(db, &assembly->target, key, assembly->storage_class,
                                 total_size(assembly));
}

enum status assembly_begin(struct db *db, const struct assembly *assembly)
{
    TRY(lease_check(db, assembly->lease));
    db_assume(db, CLAIM(assembly), DB_INT(1));
    return content_queue(db, &assembly->target, 0, assembly->lease);
}

/* While these checks pass, the collector has not touched it. */
static enum status load_end(struct db *db, const struct assembly *assembly, uint64_t *end)
{
    int64_t found = 0;

    db_prefetch(db, CLAIM(assembly));
    db_prefetch(db, END(assembly));
    TRY(lease_check(db, assembly->lease));
    if (!query_has_row(db_lookup(db, CLAIM(assembly))))
        return STATUS_STALE;

    enum status status = query_single_int(db_lookup(db, END(assembly)), &found);
    *end = (uint64_t)found;
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

enum status assembly_step(struct db *db, const struct assembly *assembly, bool *is_whole)
{
    struct batch batch;
    uint64_t end;

    TRY(load_end(db, assembly, &end));
    TRY(plan(db, assembly, end, &batch));
    *is_whole = batch.is_last;
    TRY(share(db, assembly, &batch, end));
    db_forget(db, END(assembly));
    return STATUS_OK;
}

enum status assembly_append(struct db *db, const struct assembly *assembly,
                            const struct extent *extent)
{
    uint64_t end;

    TRY(load_end(db, assembly, &end));
    if (!extent)
        return STATUS_OK;
    if (extent->offset != end)
        return STATUS_STALE;
    db_forget(db, END(assembly));
    return extent_insert_written(db, &assembly->target, assembly->storage_class, extent);
}

enum status assembly_finish(struct db *db, const struct assembly *assembly, struct bytes key)
{
    uint64_t end;

    classes_prefetch_enabled(db);
    TRY(load_end(db, assembly, &end));
    if (end != total_size(assembly))
        return STATUS_STALE;
    db_assume(db, CLAIM(assembly));
    TRY(content_dequeue(db, &assembly->target));

    /* Until now, rewrite could not tell its class, and may have left its extents behind. */
    if (classes_are_enabled(db))
        TRY(transition_queue(db, &assembly->target));
    return content_create_shared(db, &assembly->target, key, assembly->storage_class, end);
}

enum status assembly_abandon(struct db *db, const struct content_ref *target)
{
    return db_execute(db,
                      "UPDATE unnamed_contents SET lease = 0 WHERE bucket = ?1 AND content = ?2",
                      DB_CONTENT(target));
}
