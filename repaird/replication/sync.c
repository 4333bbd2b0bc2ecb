#include "repaird/replication/sync.h"

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/catalog/engine/outbox.h"
#include "common/catalog/names/origins.h"
#include "common/catalog/replication/history.h"

/* One version on its way. */
struct syncing {
    struct errand *errand;
    const struct version *version;
    const Replication__Rule *rule;
    struct version_id id;
    Object__Copy copy; /* as it will be noted */
    struct receipt receipt;
    bool is_new;          /* a store that gives its own ids has just taken it */
    bool has_newer_there; /* something was not taken, since the destination's is newer */
};

static const char *id_there(const struct syncing *syncing)
{
    return syncing->copy.version_id[0] ? syncing->copy.version_id : syncing->id.chars;
}

static void count_as_sent(struct syncing *syncing)
{
    const Object__Record *record = syncing->version->record;

    syncing->copy.state = OBJECT__COPY__STATE__SENT;
    syncing->copy.change_has_failed = false;
    syncing->copy.tags_changed_ms = record->tags_changed_ms;
    syncing->copy.retention_changed_ms = record->retention_changed_ms;
    syncing->copy.hold_changed_ms = record->hold_changed_ms;
}

/* A bit for each that has changed since it was sent. */
static unsigned unsent_aspects(const struct syncing *syncing)
{
    unsigned bits = 0;

    for (enum aspect aspect = 0; aspect < ASPECT_COUNT; aspect++) {
        if (aspect_changed_ms(syncing->version->record, aspect) !=
            aspect_sent_ms(&syncing->copy, aspect))
            bits |= 1U << aspect;
    }
    return bits;
}

/* A version that was deleted there is not brought back by a change of its tags. The id "null" may
 * name another object there, which is left alone. */
static enum status send_changes(struct syncing *syncing, unsigned bits)
{
    const struct transfer *transfer = &syncing->errand->transfer;
    struct difference difference = {0};

    if (bits && transfer->keeps_origins && syncing->version->is_null)
        TRY(transfer_compare(transfer, syncing->id.chars, syncing->version, &difference));
    for (enum aspect aspect = 0; aspect < ASPECT_COUNT && !difference.has_other_body; aspect++) {
        struct receipt receipt;

        if (!(bits & 1U << aspect))
            continue;
        enum status status = transfer_change(transfer, id_there(syncing), syncing->version->record,
                                             aspect, &receipt);
        TRY(status == STATUS_NOT_FOUND ? transfer_confirm(transfer) : status);
        syncing->has_newer_there |= receipt.is_superseded;
    }
    count_as_sent(syncing);
    return STATUS_OK;
}

static enum status settle_some(struct db *db, void *arg)
{
    struct syncing *syncing = arg;
    struct errand *errand = syncing->errand;
    struct bucket bucket;
    bool is_done;

    TRY(bucket_load_rules(db, errand->bucket.id, &bucket));
    TRY(origins_enable(db, bucket.id, NULL));
    TRY(versions_settle(db, &bucket, errand->transfer.key, 0, &is_done));
    syncing->is_new = !is_done;
    return STATUS_OK;
}

/* An older release kept no order for the key's versions, which the destination needs. */
static enum status settle(struct syncing *syncing)
{
    do
        TRY(errand_write(syncing->errand, settle_some, syncing));
    while (syncing->is_new);
    return STATUS_STALE;
}

static enum status send_whole(struct syncing *syncing)
{
    const struct transfer *transfer = &syncing->errand->transfer;
    struct receipt *receipt = &syncing->receipt;

    if (transfer->keeps_origins && !version_order_is_final(syncing->version))
        return settle(syncing);
    syncing->copy = (Object__Copy)OBJECT__COPY__INIT;
    TRY(transfer_version(transfer, syncing->version, syncing->rule->storage_class, receipt));
    syncing->copy.version_id = receipt->version_id;
    syncing->is_new = !transfer->keeps_origins;
    syncing->has_newer_there |= receipt->is_superseded;
    return send_changes(syncing, receipt->was_present ? unsent_aspects(syncing) : 0);
}

static enum status send_if_missing(struct syncing *syncing)
{
    const struct transfer *transfer = &syncing->errand->transfer;
    const Object__Record *record = syncing->version->record;
    struct difference difference = {.is_missing = true};

    if (transfer->keeps_origins &&
        (record->size > SMALL_BODY_BYTES || record->part_count || record_is_replica(record)))
        TRY(transfer_compare(transfer, syncing->id.chars, syncing->version, &difference));
    if (difference.is_missing || difference.has_other_body)
        return send_whole(syncing);
    TRY(transfer_confirm(transfer));
    return send_changes(syncing, unsent_aspects(syncing));
}

static const char *describe_difference(const struct difference *difference)
{
    if (difference->is_missing)
        return "it is missing";
    if (difference->has_other_body)
        return "its size or ETag differs";
    return difference->aspects & 1U << ASPECT_TAGS ? "its tags differ" : "its lock differs";
}

static enum status compare_and_mend(struct syncing *syncing)
{
    struct errand *errand = syncing->errand;
    struct difference difference = {.is_missing = true};
    bool mends = errand->pass == PASS_MEND;

    if (errand->transfer.keeps_origins || syncing->copy.version_id[0])
        TRY(transfer_compare(&errand->transfer, id_there(syncing), syncing->version, &difference));

    /* A change that is still in the feed is no fault of the copy. */
    if (syncing->copy.state == OBJECT__COPY__STATE__SENT && !syncing->copy.change_has_failed &&
        !difference.is_missing) {
        difference.aspects &= ~unsent_aspects(syncing);
        if (mends)
            TRY(send_changes(syncing, unsent_aspects(syncing)));
    }
    bool lacks_body = difference.is_missing || difference.has_other_body;
    if (mends && !lacks_body && syncing->copy.state != OBJECT__COPY__STATE__SENT)
        TRY(transfer_confirm(&errand->transfer));
    if (!lacks_body && !difference.aspects)
        return mends ? send_changes(syncing, unsent_aspects(syncing)) : STATUS_OK;

    if (mends)
        TRY(lacks_body ? send_whole(syncing) : send_changes(syncing, difference.aspects));
    return errand_add_findings(
        errand, (struct findings){.differing = 1, .mended = mends && !syncing->has_newer_there},
        syncing->id.chars,
        syncing->has_newer_there ? "it was changed at the destination, which keeps that"
                                 : describe_difference(&difference));
}

static enum status send_what_lacks(struct syncing *syncing, bool again)
{
    struct errand *errand = syncing->errand;
    const Object__Record *record = syncing->version->record;

    TRY(errand_reach(errand));

    /* A change of tags or locks may be later than the record, and a recovery could still undo it.
     */
    if (record->tags_changed_ms || record->retention_changed_ms || record->hold_changed_ms)
        TRY(errand_write(errand, journal_await, NULL));
    if (again)
        return send_whole(syncing);
    if (errand->pass == PASS_VERIFY || errand->pass == PASS_MEND)
        return compare_and_mend(syncing);

    /* A replica has come from somewhere, and only its changes go back by the feed. */
    if (syncing->copy.state == OBJECT__COPY__STATE__SENT ||
        (record_is_replica(record) && !errand->pass))
        return send_changes(syncing, unsent_aspects(syncing));
    return send_if_missing(syncing);
}

static enum status note_failure(struct syncing *syncing, enum status status)
{
    struct errand *errand = syncing->errand;
    const struct error cause = *errand->transfer.error;

    syncing->copy.change_has_failed = syncing->copy.state == OBJECT__COPY__STATE__SENT;
    if (errand->pass != PASS_VERIFY)
        TRY(errand_note_copy(errand, syncing->version, syncing->rule, &syncing->copy, false));
    if (status != STATUS_UNSUPPORTED)
        return error_set(errand->transfer.error, STATUS_DENIED, "%s", cause.message);
    return errand_add_findings(errand, (struct findings){.refused = 1}, syncing->id.chars,
                               cause.message);
}

static enum status pass_deletion_on(struct errand *errand, const char *id, const char *id_there,
                                    json_t *conditions)
{
    enum status status = transfer_deletion(&errand->transfer, id_there, conditions);

    if (status != STATUS_UNSUPPORTED)
        return status;
    struct error cause = *errand->transfer.error;
    error_set(&cause, status, "it was deleted here, but %s", cause.message);
    return errand_add_findings(errand, (struct findings){.refused = 1}, id, cause.message);
}

static enum status note_success(struct syncing *syncing)
{
    struct errand *errand = syncing->errand;
    enum status status =
        errand_note_copy(errand, syncing->version, syncing->rule, &syncing->copy, syncing->is_new);

    /* It was deleted on its way, so the record of that cannot name the copy. */
    if (status == STATUS_STALE && syncing->is_new &&
        rules_pass_deletion(errand->rules, errand->link, errand->transfer.key, UINT64_MAX))
        TRY(pass_deletion_on(errand, syncing->id.chars, syncing->copy.version_id, NULL));
    return status == STATUS_STALE ? STATUS_OK : status;
}

/* Sets `*sent_in` as in the version's Copy. With `again`, it is sent even if it is there. */
static enum status sync_version(struct errand *errand, const struct version *version,
                                const Replication__Rule *rule, bool again, uint64_t *sent_in)
{
    const Object__Record *record = version->record;
    const Object__Copy *copy = copy_find(record->copies, record->n_copies, errand->link);
    struct syncing syncing = {errand, version, rule, version_id(version),
                              .copy = copy ? *copy : (Object__Copy)OBJECT__COPY__INIT};
    enum status status = STATUS_OK;

    if (again || errand->pass > PASS_COPY || !copy_is_current(copy, record) ||
        syncing.copy.change_has_failed)
        status = send_what_lacks(&syncing, again);

    /* The note of a buried copy stays, so that the next try finds it buried. */
    if (again && (status == STATUS_DENIED || status == STATUS_NOT_FOUND))
        return status;
    if (status == STATUS_DENIED || status == STATUS_NOT_FOUND || status == STATUS_UNSUPPORTED)
        return note_failure(&syncing, status);

    /* Of a replica whose changes went back, nothing says that this destination has it. */
    if (status == STATUS_OK && errand->pass != PASS_VERIFY &&
        (copy || errand->pass || !record_is_replica(record)))
        status = note_success(&syncing);
    *sent_in = syncing.copy.sent_in;
    return status;
}

/* A walk over all of a key's versions. */
struct walk {
    struct errand *errand;
    struct history history;
    int64_t position;

    /* The newest that is at the destination, and whether an older one got there after it. */
    struct version newest;
    const Replication__Rule *newest_rule;
    uint64_t last_sent_in;
    bool is_buried;
};

static enum status load_page(struct db *db, void *arg)
{
    struct walk *walk = arg;
    struct errand *errand = walk->errand;

    if (walk->position == INT64_MAX)
        TRY(errand_load(db, errand));
    return history_load(db, errand->bucket.id, errand->transfer.key, walk->position,
                        &walk->history);
}

static enum status visit(struct walk *walk, struct version *version)
{
    struct errand *errand = walk->errand;
    const Replication__Rule *rule =
        rule_for_version(errand->rules, errand->link, errand->transfer.key, version);
    const Object__Record *record = version->record;
    const Object__Copy *copy = copy_find(record->copies, record->n_copies, errand->link);
    uint64_t sent_in = 0;

    walk->position = version->position;

    /* A later version has a record of its own, which comes once the journal has it. */
    if (rule && (copy || version->added_in <= errand->record->position.sequence) &&
        (errand->pass || !record_is_replica(record)))
        TRY(sync_version(errand, version, rule, false, &sent_in));
    if (sent_in) {
        walk->is_buried = sent_in < walk->last_sent_in;
        walk->last_sent_in = MAX(walk->last_sent_in, sent_in);
        walk->newest_rule = rule;
        version_free(&walk->newest);
        walk->newest = *version;
        *version = (struct version){0};
    }
    return STATUS_OK;
}

/* The buried copy goes if it can, or else it would outlive a deletion of the version. */
static enum status send_again(struct walk *walk)
{
    struct errand *errand = walk->errand;
    const Object__Record *record = walk->newest.record;
    const Object__Copy *buried = copy_find(record->copies, record->n_copies, errand->link);
    uint64_t sent_in = 0;

    TRY(sync_version(errand, &walk->newest, walk->newest_rule, true, &sent_in));
    if (sent_in && buried && buried->version_id[0])
        transfer_deletion(&errand->transfer, buried->version_id, NULL);
    return STATUS_OK;
}

static enum status walk_history(struct walk *walk)
{
    struct errand *errand = walk->errand;

    do {
        TRY(errand_read(errand, load_page, walk));
        for (size_t i = 0; errand->rules && i < walk->history.count; i++)
            TRY(visit(walk, &walk->history.versions[i]));
    } while (errand->rules && !walk->history.has_ended);

    /* Such a store shows the version that came last, so the newest must come again. */
    return walk->is_buried && errand->pass != PASS_VERIFY ? send_again(walk) : STATUS_OK;
}

static enum status sync_key(struct errand *errand)
{
    struct walk walk = {.errand = errand, .position = INT64_MAX};
    enum status status = walk_history(&walk);

    history_free(&walk.history);
    version_free(&walk.newest);
    return status;
}

/* The version that a record names. */
struct named {
    struct errand *errand;
    struct version version;
    bool is_found;
    const Replication__Rule *rule; /* NULL if it is not to be sent */
    struct version older;
    struct version latest;
    struct source *body;
};

static bool is_small_and_new(const Object__Record *record)
{
    return record->size > 0 && record->size <= SMALL_BODY_BYTES && !record->part_count &&
           !record_is_sealed(record) && !record->n_copies && !record_is_replica(record);
}

static enum status load_named(struct db *db, void *arg)
{
    struct named *named = arg;
    struct errand *errand = named->errand;
    struct bytes key = errand->transfer.key;
    const char *id = errand->record->change->version_id;

    named->is_found = false;
    named->rule = NULL;
    source_close(named->body);
    named->body = NULL;
    version_prefetch(db, &errand->bucket, key, id);
    TRY(errand_load(db, errand));
    if (!errand->rules || feed_record_kind(errand->record) == FEED_DELETE)
        return STATUS_OK;

    enum status status = version_find(db, &errand->bucket, key, id, &named->version);
    if (status != STATUS_OK)
        return status == STATUS_NOT_FOUND ? STATUS_OK : status;
    named->is_found = true;
    named->rule = rule_for_version(errand->rules, errand->link, key, &named->version);
    if (named->rule && is_small_and_new(named->version.record))
        return source_load(db, &named->version, &named->body);
    return STATUS_OK;
}

/* New tags may let an old version pass a filter, after newer ones have gone. */
static bool may_come_late(const struct named *named)
{
    return named->version.replaced_ms && feed_record_kind(named->errand->record) == FEED_TAGS_PUT;
}

static enum status load_neighbours(struct db *db, void *arg)
{
    struct named *named = arg;
    const struct errand *errand = named->errand;
    struct bytes key = errand->transfer.key;
    enum status status = history_find_older(db, key, &named->version, &named->older);

    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);
    if (may_come_late(named))
        status = version_find(db, &errand->bucket, key, NULL, &named->latest);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

/* 0 if it has not been sent, or was not found. */
static uint64_t sent_in_of(const struct errand *errand, const struct version *version)
{
    const Object__Record *record = version->record;
    const Object__Copy *copy =
        record ? copy_find(record->copies, record->n_copies, errand->link) : NULL;

    return copy ? copy->sent_in : 0;
}

/* A store that gives its own ids orders versions as they come. So the older ones must go first, and
 * a walk that has broken off after it sent one must still put the newest on top. */
static enum status needs_walk(struct named *named, bool *needs)
{
    struct errand *errand = named->errand;

    if (errand_reach(errand) != STATUS_OK || errand->transfer.keeps_origins)
        return STATUS_OK;
    TRY(errand_read(errand, load_neighbours, named));

    const Object__Record *older = named->older.record;
    uint64_t sent_in = sent_in_of(errand, &named->version);

    *needs = may_come_late(named) && (!sent_in || sent_in > sent_in_of(errand, &named->latest));
    *needs |= sent_in && sent_in < sent_in_of(errand, &named->older);
    *needs |= older && !record_is_replica(older) &&
              !copy_find(older->copies, older->n_copies, errand->link) &&
              rule_for_version(errand->rules, errand->link, errand->transfer.key, &named->older);
    return STATUS_OK;
}

/* Every site may have a null version of its own. Any object fails the condition for a marker. */
static json_t *conditions_of_deletion(const Feed__Change *change)
{
    SCOPED_STRING *etag = xasprintf("\"%s\"", change->etag);

    if (strcmp(change->version_id, "null") != 0)
        return NULL;
    return change->is_marker ? object_of("if-none-match", "*", NULL)
                             : object_of("if-match", etag, NULL);
}

static enum status sync_deletion(struct errand *errand)
{
    const Feed__Change *change = errand->record->change;
    const Object__Copy *copy = copy_find(change->copies, change->n_copies, errand->link);

    if (!rules_pass_deletion(errand->rules, errand->link, errand->transfer.key,
                             errand->record->position.sequence))
        return STATUS_OK;
    TRY(errand_reach(errand));
    if (copy && copy->version_id[0])
        return pass_deletion_on(errand, change->version_id, copy->version_id, NULL);
    if (!errand->transfer.keeps_origins)
        return STATUS_OK;

    json_auto_t *conditions = conditions_of_deletion(change);
    return pass_deletion_on(errand, change->version_id, change->version_id, conditions);
}

static enum status sync_named(struct named *named)
{
    struct errand *errand = named->errand;
    enum feed_kind kind = feed_record_kind(errand->record);
    bool walks = false;
    uint64_t sent_in;

    TRY(errand_read(errand, load_named, named));
    if (errand->rules && kind == FEED_DELETE)
        return sync_deletion(errand);
    if (!named->is_found)
        return STATUS_OK;

    /* It is noted even if no rule takes it now, since a later one might. */
    const Object__Record *record = named->version.record;
    if (kind == FEED_EXPIRE_MARKER && !copy_find(record->copies, record->n_copies, errand->link)) {
        Object__Copy copy = OBJECT__COPY__INIT;

        copy.state = OBJECT__COPY__STATE__LEFT_OUT;
        return errand_note_copy(errand, &named->version, NULL, &copy, false);
    }
    if (!named->rule)
        return STATUS_OK;
    if (record_is_replica(record) &&
        (errand->record->change->cause->is_replica ||
         named->rule->replica_changes == REPLICATION__SWITCH__DISABLED))
        return STATUS_OK;
    TRY(needs_walk(named, &walks));
    if (walks)
        return sync_key(errand);
    errand->transfer.loaded = &named->body;
    return sync_version(errand, &named->version, named->rule, false, &sent_in);
}

enum status sync_record(struct errand *errand)
{
    if (errand->pass)
        return sync_key(errand);

    struct named named = {.errand = errand};
    enum status status = sync_named(&named);

    errand->transfer.loaded = NULL;
    source_close(named.body);
    version_free(&named.version);
    version_free(&named.older);
    version_free(&named.latest);
    return status;
}
