#include "gateway/s3/lifecycle/expiry.h"
#include "common/catalog/replication/rules.h"

#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/catalog/engine/sets.h"
#include "common/catalog/feed/feed.h"
#include "common/catalog/names/bucket_state.h"
#include "common/catalog/names/lifecycle_passes.h"
#include "common/catalog/names/listing.h"
#include "common/catalog/names/multipart.h"
#include "common/catalog/names/transitions.h"
#include "gateway/s3/lifecycle/rules.h"

enum {
    BATCH_MAX_ROWS = 1000,
    BATCH_MAX_VERSIONS = 100,
    BATCH_MAX_UPLOADS = 64
};

/* What a scan found due. It is dealt with once the scan has ended. */
struct candidate {
    char *key;
    struct version_id version;
    struct rule_outcome outcome;
    struct rule_transitions transitions;
    int64_t noncurrent_count; /* as far as the outcome depends on it */
    int64_t position;
    struct id upload;
};

struct batch {
    struct lifecycle_pass pass;
    struct bucket bucket;
    Lifecycle__Rules *rules;
    Replication__Rules *replication;
    struct bytes prefix;
    int64_t now_ms;
    int64_t day_ms;

    size_t row_count;
    bool is_full; /* the stage goes on in the next batch */
    struct candidate *candidates;
    size_t candidate_count;
};

/* Whether the scan deals with this row. If so, the pass now stands at its key. */
static bool take_row(struct batch *batch, struct bytes key, size_t max_candidates)
{
    if (!key_has_prefix(key, batch->prefix))
        return false;
    batch->is_full = batch->row_count == BATCH_MAX_ROWS || batch->candidate_count == max_candidates;
    if (batch->is_full)
        return false;
    batch->row_count++;
    text_truncate(&batch->pass.key, 0);
    text_append(&batch->pass.key, key.data, key.length);
    return true;
}

static struct candidate *add_candidate(struct batch *batch)
{
    struct candidate *candidate = ARRAY_PUSH(batch->candidates, batch->candidate_count);

    candidate->key = xstrdup(batch->pass.key.data);
    return candidate;
}

static bool visit_version(struct bytes key, const struct version *version, void *arg)
{
    struct batch *batch = arg;

    if (!take_row(batch, key, BATCH_MAX_VERSIONS))
        return false;
    batch->pass.position = version->position + 1;

    struct rule_outcome outcome =
        rules_evaluate(batch->rules, key, version, batch->now_ms, batch->day_ms);
    struct rule_transitions transitions =
        rules_transitions(batch->rules, key, version, batch->now_ms, batch->day_ms);

    /* As in S3, a version stays as it is for as long as another site has yet to get it. */
    if ((outcome.action != OUTCOME_KEEP || transitions.classes) &&
        replication_status_of(batch->replication, key, version) < REPLICATION_PENDING) {
        struct candidate *candidate = add_candidate(batch);

        candidate->version = version_id(version);
        candidate->position = version->position;
        candidate->outcome = outcome;
        candidate->transitions = transitions;
    }
    return true;
}

static bool visit_upload(struct bytes key, const struct id *upload, const Object__Record *record,
                         void *arg)
{
    struct batch *batch = arg;

    if (!take_row(batch, key, BATCH_MAX_UPLOADS))
        return false;
    batch->pass.upload = *upload;
    if (rules_upload_deadline(batch->rules, key, record, batch->day_ms).time_ms <= batch->now_ms)
        add_candidate(batch)->upload = *upload;
    return true;
}

/* Which of its key's other versions a candidate's fate depends on; none if `limit` is 0. */
static struct noncurrent_count count_for(const struct batch *batch,
                                         const struct candidate *candidate)
{
    struct noncurrent_count count = {batch->bucket.id, bytes_of_string(candidate->key),
                                     candidate->position, candidate->transitions.most_newer_needed};

    if (candidate->outcome.action == OUTCOME_REMOVE_IF_ALONE) {
        count.position = INT64_MAX;
        count.limit = BATCH_MAX_VERSIONS;
    } else if (candidate->outcome.action == OUTCOME_REMOVE) {
        count.limit = MAX(count.limit, candidate->outcome.newer_needed);
    }
    return count;
}

static void prefetch(struct db *db, const struct batch *batch)
{
    for (size_t i = 0; i < batch->candidate_count; i++) {
        const struct candidate *candidate = &batch->candidates[i];
        struct noncurrent_count count = count_for(batch, candidate);

        version_prefetch_for_write(db, &batch->bucket, count.key, candidate->version.chars);
        if (candidate->outcome.action == OUTCOME_EXPIRE)
            version_prefetch_for_write(db, &batch->bucket, count.key, NULL);
        if (count.limit)
            versions_prefetch_count(db, &count);
    }
}

/* Fetches all that the batch needs, in two round trips. */
static enum status survey(struct db *db, struct batch *batch)
{
    struct version version = {0};

    if (batch->candidate_count == 0)
        return STATUS_OK;
    bucket_state_prefetch(db, batch->bucket.id);
    prefetch(db, batch);

    enum status status = version_find(db, &batch->bucket, bytes_of_string(batch->candidates->key),
                                      batch->candidates->version.chars, &version);
    version_free(&version);
    prefetch(db, batch); /* now for the versions' contents */
    for (size_t i = 0; i < batch->candidate_count && status == STATUS_OK; i++) {
        struct noncurrent_count count = count_for(batch, &batch->candidates[i]);

        if (count.limit)
            status = versions_count_noncurrent(db, &count, &batch->candidates[i].noncurrent_count);
    }
    return status;
}

/* As in S3, deletion comes before a transition, and a transition before a delete marker. */
static bool is_to_be_deleted(const struct batch *batch, const struct candidate *candidate,
                             const struct version *version)
{
    if (record_is_locked(version->record, batch->now_ms, false))
        return false;
    if (candidate->outcome.action == OUTCOME_EXPIRE)
        return batch->bucket.versioning != VERSIONING_ENABLED && version->is_null;
    return candidate->outcome.action == OUTCOME_REMOVE &&
           candidate->noncurrent_count >= candidate->outcome.newer_needed;
}

static enum status transition(struct db *db, const struct batch *batch,
                              const struct candidate *candidate, enum storage_class storage_class)
{
    struct bytes key = bytes_of_string(candidate->key);
    struct version version = {0};
    enum status status = version_find(db, &batch->bucket, key, candidate->version.chars, &version);

    if (status == STATUS_OK && !is_to_be_deleted(batch, candidate, &version)) {
        struct feed_cause cause = {.kind = FEED_TRANSITION,
                                   .rule = candidate->transitions.rule_ids[storage_class],
                                   .detail = storage_class_name(storage_class)};

        status = version_set_class(db, key, &version, storage_class);
        if (status == STATUS_OK)
            status = feed_append(db, &batch->bucket, key, &version, version.record, &cause);
    }
    version_free(&version);
    return status;
}

static enum status transition_versions(struct db *db, struct batch *batch)
{
    bool any = false;

    for (size_t i = 0; i < batch->candidate_count; i++) {
        const struct candidate *candidate = &batch->candidates[i];
        enum storage_class storage_class =
            transitions_choose(&candidate->transitions, candidate->noncurrent_count);

        if (storage_class != CLASS_STANDARD)
            TRY(transition(db, batch, candidate, storage_class));
        any |= storage_class != CLASS_STANDARD;
    }
    if (!any)
        return STATUS_OK;
    TRY(db_forget_all(db));
    return survey(db, batch);
}

/* `removed` counts the key's older versions that this batch has removed. */
static enum status carry_out(struct db *db, const struct bucket *bucket,
                             const struct candidate *candidate, const struct version *version,
                             int64_t *removed)
{
    struct bytes key = bytes_of_string(candidate->key);
    struct rule_outcome outcome = candidate->outcome;

    if (outcome.action == OUTCOME_EXPIRE && bucket->versioning != VERSIONING_NEVER) {
        struct version marker;

        TRY(version_add_marker(db, bucket, key, bucket->owner, &marker));
        return feed_append(db, bucket, key, &marker, NULL,
                           &(struct feed_cause){.kind = FEED_EXPIRE_MARKER});
    }
    if (outcome.action == OUTCOME_REMOVE_IF_ALONE && candidate->noncurrent_count > *removed)
        return STATUS_OK;
    if (outcome.action == OUTCOME_REMOVE && candidate->noncurrent_count < outcome.newer_needed)
        return STATUS_OK;

    /* A locked version waits for a pass after its lock has ended. */
    enum status status = version_remove(db, bucket, key, version, false);
    if (status != STATUS_OK)
        return status == STATUS_DENIED ? STATUS_OK : status;
    ++*removed;
    return feed_append(db, bucket, key, version, version->record,
                       &(struct feed_cause){.kind = FEED_EXPIRE});
}

static enum status expire_versions(struct db *db, struct batch *batch, struct bytes from)
{
    struct version version = {0};
    struct scan scan = {batch->bucket.id, .first = from, .limit = BATCH_MAX_ROWS + 1};
    int64_t removed = 0;

    TRY(versions_scan(db, &scan, batch->pass.position, visit_version, batch));

    TRY(survey(db, batch));
    TRY(transition_versions(db, batch));

    enum status status = STATUS_OK;

    /* Oldest first: a delete marker is then alone by its turn, and a null marker cannot take the
     * place of a null version that is still to come. */
    for (size_t i = batch->candidate_count; i-- > 0 && status == STATUS_OK;) {
        const struct candidate *candidate = &batch->candidates[i];

        status = version_find(db, &batch->bucket, bytes_of_string(candidate->key),
                              candidate->version.chars, &version);
        if (status == STATUS_OK && candidate->outcome.action != OUTCOME_KEEP)
            status = carry_out(db, &batch->bucket, candidate, &version, &removed);
        if (i > 0 && strcmp(candidate->key, candidate[-1].key) != 0)
            removed = 0;
    }
    version_free(&version);
    return status;
}

static enum status expire_uploads(struct db *db, struct batch *batch, struct bytes from)
{
    struct id after = batch->pass.upload;
    struct scan scan = {batch->bucket.id, .first = from, .limit = BATCH_MAX_ROWS + 1};
    struct upload_name uploads[BATCH_MAX_UPLOADS];
    size_t aborted = 0;

    TRY(multiparts_scan(db, &scan, &after, visit_upload, batch));
    for (size_t i = 0; i < batch->candidate_count; i++)
        uploads[i] = (struct upload_name){{batch->bucket.id, batch->candidates[i].upload},
                                          batch->candidates[i].key};
    TRY(multiparts_abort(db, uploads, batch->candidate_count, &aborted));
    if (aborted < batch->candidate_count) {
        const struct upload_name *last = &uploads[aborted - 1];

        batch->is_full = true;
        batch->pass.upload = last->content.id;
        text_truncate(&batch->pass.key, 0);
        text_append(&batch->pass.key, last->key, strlen(last->key));
    }
    return STATUS_OK;
}

static void enter_stage(struct lifecycle_pass *pass, enum pass_stage stage, struct bytes prefix)
{
    pass->stage = stage;
    pass->position = INT64_MIN;
    pass->upload = (struct id){0};
    text_truncate(&pass->key, 0);
    text_append(&pass->key, prefix.data, prefix.length);
}

static enum status load_rules(struct db *db, struct batch *batch)
{
    struct bucket_settings settings = {0};
    struct bucket named;

    TRY(bucket_load(db, batch->pass.bucket, &named));

    enum status status = bucket_find_with_settings(
        db, named.name, SETTING_BIT(SETTING_LIFECYCLE) | SETTING_BIT(SETTING_REPLICATION),
        &batch->bucket, &settings);
    batch->rules = rules_unpack(&settings.values[SETTING_LIFECYCLE]);
    batch->replication = replication_rules_unpack(&settings.values[SETTING_REPLICATION]);
    bucket_settings_free(&settings);
    TRY(status);
    return batch->rules ? STATUS_OK : STATUS_UNSUPPORTED;
}

static enum status advance(struct db *db, void *arg)
{
    struct batch *batch = arg;
    struct lifecycle_pass *pass = &batch->pass;

    TRY(load_rules(db, batch));
    batch->prefix = rules_common_prefix(batch->rules);
    if (pass->stage == PASS_RESTING)
        enter_stage(pass, PASS_VERSIONS, batch->prefix);

    /* The scan borrows where it starts, while the pass moves on. */
    bool is_at_versions = pass->stage == PASS_VERSIONS;
    char *from = xstrdup(text_string(&pass->key));
    enum status status =
        (is_at_versions ? expire_versions : expire_uploads)(db, batch, bytes_of_string(from));
    free(from);
    if (!batch->is_full)
        enter_stage(pass, is_at_versions ? PASS_UPLOADS : PASS_RESTING, batch->prefix);
    return status;
}

static void free_batch(struct batch *batch)
{
    for (size_t i = 0; i < batch->candidate_count; i++)
        free(batch->candidates[i].key);
    free(batch->candidates);
    rules_free(batch->rules);
    replication_rules_free(batch->replication);
    text_free(&batch->pass.key);
}

static int64_t time_ago(struct db *db, uint64_t duration_ms)
{
    return db_now_ms(db) - (int64_t)MIN(duration_ms, INT64_MAX);
}

static enum status continue_a_pass(struct db *db, const struct tuning *tuning)
{
    struct batch batch = {.now_ms = db_now_ms(db), .day_ms = (int64_t)tuning->lifecycle.day_ms};
    enum status status =
        lifecycle_pass_next(db, time_ago(db, tuning->lifecycle.interval_ms), &batch.pass);

    if (status == STATUS_OK) {
        /* One bucket's trouble must not hold up the others. */
        enum status outcome = db_attempt(db, advance, &batch);

        if (outcome != STATUS_OK) {
            log_warning("lifecycle: the pass over bucket %s ends early: %s", batch.bucket.name,
                        status_text(outcome));
            batch.pass.stage = PASS_RESTING;
        }
        status = lifecycle_pass_store(db, &batch.pass);
    }
    free_batch(&batch);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

bool expiry_is_due(struct db *db, const struct tuning *tuning)
{
    uint64_t idle_ms = tuning->collect.abandoned_upload_ms;
    struct lifecycle_pass pass = {0};
    enum status status =
        lifecycle_pass_next(db, time_ago(db, tuning->lifecycle.interval_ms), &pass);

    text_free(&pass.key);
    return status == STATUS_OK || (idle_ms && multipart_any_is_idle(db, time_ago(db, idle_ms)));
}

enum status expiry_run_batch(struct db *db, const struct tuning *tuning)
{
    uint64_t idle_ms = tuning->collect.abandoned_upload_ms;

    if (idle_ms)
        TRY(multiparts_abort_idle(db, time_ago(db, idle_ms)));
    return continue_a_pass(db, tuning);
}
