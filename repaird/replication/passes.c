/* Two pages are in the feed at most, so a pass of any length fills no backlog, and a change waits
 * for little. Any repaird may add the next page: its commit checks that none has done so. */
#include "repaird/replication/passes.h"

#include <inttypes.h>

#include "common/base/runtime/failpoint.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/catalog/names/listing.h"
#include "common/catalog/replication/setup.h"

enum {
    PAGE_VERSIONS = 1000
};

#define PAGE_BYTES (4 * GIB)

struct page {
    struct link link; /* as it was read */
    Replication__Rules *rules;
    bool is_due;
    bool must_restart; /* the feed has dropped records */

    char **keys; /* those that need a look */
    size_t key_count;
    struct text last_key;
    bool has_last_key; /* among `keys` */
    size_t listed_keys;
    size_t versions;
    uint64_t bytes;
    bool is_full;
};

bool pass_of_record(const struct feed_record *record, uint64_t link, enum pass_kind *kind,
                    int64_t *number)
{
    SCOPED_STRING *copy = xstrdup(record->change->cause->detail);
    char *rest = copy;
    uint64_t id, count;

    if (!parse_u64(strsep(&rest, " "), &id) || id != link || !rest || !parse_u64(rest, &count))
        return false;
    *number = (int64_t)count;
    return pass_kind_parse(record->change->cause->rule, kind);
}

static void take_last_key(struct page *page)
{
    if (!page->has_last_key)
        *ARRAY_PUSH(page->keys, page->key_count) = xstrdup(page->last_key.data);
    page->has_last_key = true;
}

static bool visit(struct bytes key, const struct version *version, void *arg)
{
    struct page *page = arg;
    const Object__Record *record = version->record;
    const Object__Copy *copy = copy_find(record->copies, record->n_copies, page->link.id);

    if (bytes_compare(key, bytes_of(page->last_key.data, page->last_key.length)) != 0) {
        text_truncate(&page->last_key, 0);
        text_append(&page->last_key, key.data, key.length);
        page->has_last_key = false;
        page->listed_keys++;
    }
    if (rule_for_version(page->rules, page->link.id, key, version) &&
        (page->link.pass.kind != PASS_COPY || !copy_is_current(copy, record))) {
        take_last_key(page);
        page->bytes += page->link.pass.kind == PASS_VERIFY ? 0 : record->size;
    }
    page->is_full = ++page->versions == PAGE_VERSIONS || page->bytes >= PAGE_BYTES;

    /* The key's other versions have not been seen. */
    if (page->is_full)
        take_last_key(page);
    return !page->is_full;
}

static enum status list_page(struct db *db, struct page *page)
{
    /* With its NUL, the last key sorts just below all that follow it. */
    const char *last = page->link.pass.last_key;
    const struct scan scan = {page->link.bucket, .first = bytes_of(last, strlen(last) + !!last[0]),
                              .limit = PAGE_VERSIONS};

    TRY(replication_load(db, page->link.bucket, &page->rules));
    return page->rules ? versions_scan(db, &scan, INT64_MIN, visit, page) : STATUS_NOT_FOUND;
}

static enum status read_page(struct db *db, void *arg)
{
    struct page *page = arg;
    const struct link_pass *pass = &page->link.pass;
    struct subscription subscription = {0};

    TRY(subscription_load(db, page->link.subscription, &subscription));
    uint64_t awaited = pass->stage == PASS_LISTING ? pass->earlier_page_in : pass->last_page_in;
    bool has_room = subscription.ahead == 0 || subscription.cursor.sequence > awaited;

    page->must_restart = subscription.dropped > pass->dropped_seen;
    page->is_due = page->must_restart || (pass->stage != PASS_ENDED && has_room);
    subscription_free(&subscription);
    return page->is_due && !page->must_restart && pass->stage == PASS_LISTING ? list_page(db, page)
                                                                              : STATUS_OK;
}

static enum status append_keys(struct db *db, const struct page *page)
{
    const struct link *link = &page->link;
    SCOPED_STRING *detail = xasprintf("%" PRIu64 " %" PRId64, link->id, link->pass.number);
    const struct feed_cause cause = {FEED_RESYNC, .rule = pass_kind_name(link->pass.kind),
                                     .detail = detail};
    const struct version none = {.is_null = true, .is_marker = true};
    struct bucket bucket;

    TRY(bucket_load_rules(db, link->bucket, &bucket));
    for (size_t i = 0; i < page->key_count; i++)
        TRY(feed_append(db, &bucket, bytes_of_string(page->keys[i]), &none, NULL, &cause));
    return STATUS_OK;
}

static enum status write_page(struct db *db, void *arg)
{
    const struct page *page = arg;
    const struct link_pass *was = &page->link.pass;
    struct link link;

    TRY(link_load(db, page->link.bucket, page->link.id, &link));
    if (link.pass.number != was->number || link.pass.stage != was->stage ||
        strcmp(link.pass.last_key, was->last_key) != 0)
        return STATUS_OK;
    if (page->must_restart)
        return link_begin_pass(db, &link, PASS_COPY);
    if (was->stage == PASS_DRAINING) {
        link.pass.stage = PASS_ENDED;
        link.pass.ended_ms = db_now_ms(db);
        return link_store_pass(db, &link);
    }

    if (page->key_count) {
        link.pass.earlier_page_in = link.pass.last_page_in;
        link.pass.last_page_in = commit_sequence(db);
    }
    link.pass.listed_keys += (int64_t)page->listed_keys;
    link.pass.stage = page->is_full ? PASS_LISTING : PASS_DRAINING;
    string_copy(link.pass.last_key, sizeof link.pass.last_key, text_string(&page->last_key));
    TRY(link_store_pass(db, &link));
    return append_keys(db, page);
}

static void advance(struct job *job, const struct link *link)
{
    struct page page = {.link = *link};

    if (job_read(job, read_page, &page) == STATUS_OK && page.is_due) {
        if (page.must_restart)
            log_warning("changes for %s/%s were dropped; a pass over the bucket begins",
                        link->remote, link->remote_bucket);
        failpoint("replication.page");

        /* The feed gives out only what the journal has. */
        if (job_write(job, write_page, &page) == STATUS_OK && page.key_count)
            job_await_journal(job);
    }
    for (size_t i = 0; i < page.key_count; i++)
        free(page.keys[i]);
    free(page.keys);
    text_free(&page.last_key);
    replication_rules_free(page.rules);
}

struct links {
    struct link *each;
    size_t count;
};

static enum status list_links(struct db *db, void *arg)
{
    struct links *links = arg;

    return links_list_with_pass(db, &links->each, &links->count);
}

bool passes_step(struct job *job)
{
    struct links links = {0};

    job_read(job, list_links, &links);
    for (size_t i = 0; i < links.count && !job_interrupted(job); i++)
        advance(job, &links.each[i]);
    free(links.each);
    return links.count > 0;
}
