#include "repaird/replication/errand.h"

#include "common/base/runtime/failpoint.h"
#include "common/base/scoped.h"

enum {
    SHOWN_KEY_BYTES = 120
};

enum status errand_load(struct db *db, struct errand *errand)
{
    struct bucket bucket;

    bucket_prefetch_rules(db, errand->bucket.id, SETTING_BIT(SETTING_REPLICATION));
    enum status status = bucket_load_rules(db, errand->bucket.id, &bucket);
    if (status == STATUS_OK) {
        errand->bucket = bucket;
        return replication_load(db, bucket.id, &errand->rules);
    }
    replication_rules_free(errand->rules);
    errand->rules = NULL;
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

static enum status explain(struct errand *errand, enum status status)
{
    if (status == STATUS_OK || status == STATUS_STALE)
        return status;
    if (status == STATUS_CORRUPT || status == STATUS_UNSUPPORTED)
        return error_set(errand->transfer.error, STATUS_IO, "its record cannot be read here: %s",
                         status_text(status));
    return error_set(errand->transfer.error, STATUS_NO_PRIMARY, "this site's catalog: %s",
                     status_text(status));
}

enum status errand_read(struct errand *errand, db_function *function, void *arg)
{
    return explain(errand, catalog_read_wait_repeatable(errand->catalog, function, arg));
}

enum status errand_write(struct errand *errand, db_function *function, void *arg)
{
    return explain(errand, catalog_write_wait_repeatable(errand->catalog, function, arg));
}

enum status errand_reach(struct errand *errand)
{
    struct transfer *transfer = &errand->transfer;

    TRY(errand->reach_status);
    enum status status = site_probe(transfer->site, transfer->bucket, errand->bucket.name,
                                    &transfer->keeps_origins, transfer->error);

    errand->reach_status =
        status == STATUS_NOT_FOUND || status == STATUS_CONFLICT ? STATUS_DENIED : status;
    return errand->reach_status;
}

struct addition {
    const struct errand *errand;
    struct findings findings;
};

static enum status add_findings(struct db *db, void *arg)
{
    const struct addition *addition = arg;
    const struct errand *errand = addition->errand;

    return link_add_findings(db, errand->bucket.id, errand->link, errand->pass_number,
                             &addition->findings);
}

enum status errand_add_findings(struct errand *errand, struct findings counts, const char *id,
                                const char *text)
{
    struct bytes key = errand->transfer.key;
    struct addition addition = {errand, counts};
    SCOPED_TEXT whole = {0};
    SCOPED_TEXT shown = {0};

    text_append(&whole, key.data, MIN(key.length, SHOWN_KEY_BYTES));
    text_printf(&whole, "%s, version %s: %s", key.length > SHOWN_KEY_BYTES ? "..." : "", id, text);
    text_add_printable(&shown, whole.data, whole.length);

    size_t length = MIN(shown.length, sizeof counts.last.message - 1);
    while (!utf8_is_valid(shown.data, length))
        length--;
    error_set(&addition.findings.last, STATUS_OK, "%.*s", (int)length, shown.data);
    return errand_write(errand, add_findings, &addition);
}

struct note {
    const struct errand *errand;
    const struct version *version;
    const Replication__Rule *rule;
    Object__Copy *copy;
    bool is_new;
};

static bool has_failed(const Object__Copy *copy)
{
    return copy->state == OBJECT__COPY__STATE__FAILED || copy->change_has_failed;
}

static enum status note_in(struct db *db, const struct note *note, struct version *version)
{
    const struct errand *errand = note->errand;
    const struct transfer *transfer = &errand->transfer;
    struct bucket bucket;

    version_prefetch(db, &errand->bucket, transfer->key, version_id(note->version).chars);
    TRY(bucket_load_rules(db, errand->bucket.id, &bucket));
    TRY(version_find(db, &bucket, transfer->key, version_id(note->version).chars, version));
    if (version->record->modified_ms != note->version->record->modified_ms)
        return STATUS_STALE; /* another null version */
    if (note->is_new)
        note->copy->sent_in = commit_sequence(db);
    record_set_copy(version->record, note->copy);
    TRY(version_stage_update(db, transfer->key, version));
    if (note->copy->state == OBJECT__COPY__STATE__LEFT_OUT)
        return STATUS_OK;

    SCOPED_STRING *arn =
        xasprintf(REPLICATION_ARN_PREFIX "%s::%s", note->rule->remote, note->rule->bucket);
    const struct feed_cause cause = {has_failed(note->copy) ? FEED_REPLICATION_FAILED
                                                            : FEED_REPLICATED,
                                     .rule = note->rule->id, .detail = arn};
    return feed_append(db, &bucket, transfer->key, version, version->record, &cause);
}

static enum status write_note(struct db *db, void *arg)
{
    struct version version = {0};
    enum status status = note_in(db, arg, &version);

    version_free(&version);
    return status == STATUS_NOT_FOUND ? STATUS_STALE : status;
}

static bool says_the_same(const Object__Copy *a, const Object__Copy *b)
{
    for (enum aspect aspect = 0; aspect < ASPECT_COUNT; aspect++) {
        if (aspect_sent_ms(a, aspect) != aspect_sent_ms(b, aspect))
            return false;
    }
    return a->state == b->state && a->change_has_failed == b->change_has_failed &&
           strcmp(a->version_id, b->version_id) == 0;
}

enum status errand_note_copy(struct errand *errand, const struct version *version,
                             const Replication__Rule *rule, Object__Copy *copy, bool is_new)
{
    const Object__Record *record = version->record;
    const Object__Copy *old = copy_find(record->copies, record->n_copies, errand->link);

    copy->link = errand->link;
    if (old && says_the_same(old, copy))
        return STATUS_OK;
    failpoint("replication.noting");
    return errand_write(errand, write_note, &(struct note){errand, version, rule, copy, is_new});
}
