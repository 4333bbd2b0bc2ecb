#include "storectl/import/history.h"

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/import/copy.h"
#include "storectl/import/expiry.h"
#include "storectl/import/refresh.h"
#include "storectl/interrupt.h"

enum {
    ATTEMPTS = 3,
    RETRY_PAUSE_MS = 500,
    MAX_FAILURES_IN_A_ROW = 20,
    SIGNED_AHEAD = 32
};

void history_free(struct history *history)
{
    free(history->key);
    entries_free(&history->source);
    entries_free(&history->here);
    free(history->twins);
    free(history->has_twin);
}

/* A store that lists whole seconds may have given this cluster its milliseconds another way. */
static bool is_same(const struct entry *there, const struct entry *here)
{
    return here && there->is_marker == here->is_marker && strcmp(there->etag, here->etag) == 0 &&
           (there->is_marker || there->size == here->size) &&
           (there->modified_ms == here->modified_ms ||
            there->modified_ms == here->modified_ms / 1000 * 1000);
}

void history_match(struct history *history, int64_t ceiling_us)
{
    struct entries *source = &history->source;
    json_auto_t *places = json_object();
    int64_t floor_us = 0;

    history->twins = xcalloc(source->count + 1, sizeof(struct entry *));
    history->has_twin = xcalloc(history->here.count + 1, sizeof(bool));
    for (size_t i = 0; i < history->here.count; i++)
        set_number(places, history->here.items[i].id, (int64_t)i);

    /* From the oldest up, so that later versions at the source change no order. */
    for (size_t i = source->count; i-- > 0;) {
        struct entry *entry = &source->items[i];
        const json_t *place = json_object_get(places, entry->id);

        if (place) {
            history->twins[i] = &history->here.items[json_integer_value(place)];
            history->has_twin[json_integer_value(place)] = true;
        }
        entry->order_us = is_same(entry, history->twins[i])
                              ? history->twins[i]->order_us
                              : MAX(entry->modified_ms * 1000, floor_us + 1);
        floor_us = entry->order_us;
    }
    for (size_t i = 0; i < source->count; i++) {
        struct entry *entry = &source->items[i];

        if (!is_same(entry, history->twins[i]))
            entry->order_us = MIN(entry->order_us, ceiling_us - 1);
        ceiling_us = entry->order_us;
    }
}

bool history_should_stop(const struct job *job)
{
    return interrupted() || job->failures_in_a_row >= MAX_FAILURES_IN_A_ROW;
}

enum step {
    STEP_NONE,
    STEP_COPY,
    STEP_REFRESH, /* its tags, lock or metadata may have changed */
    STEP_YIELD,   /* to a newer object that was written here */
    STEP_REFUSE
};

static enum step step_for(const struct entry *there, const struct entry *here)
{
    if (there->has_bad_key)
        return STEP_REFUSE;
    if (is_same(there, here)) {
        bool is_alike = there->details && json_equal(there->details, here->details);

        return there->is_marker || !here->is_imported || is_alike ? STEP_NONE : STEP_REFRESH;
    }
    if (here && strcmp(here->id, "null") != 0)
        return STEP_REFUSE;
    return here && !here->is_imported && here->order_us >= there->order_us ? STEP_YIELD : STEP_COPY;
}

static enum status copy(struct job *job, struct bridge *bridge, const struct entry *there,
                        struct error *error)
{
    bool is_stored = true;

    if (!job->options->is_dry_run)
        TRY(copy_version(job, bridge, there, &is_stored, error));
    job->tally.copied += is_stored;
    job->tally.bytes += is_stored ? (int64_t)there->size : 0;
    return STATUS_OK;
}

static enum status take_step(struct job *job, struct bridge *bridge, const struct entry *there,
                             const struct entry *here, struct error *error)
{
    bool has_other_headers = false;

    switch (step_for(there, here)) {
    case STEP_NONE:
        return STATUS_OK;
    case STEP_COPY:
        if (here && !here->is_imported && !here->is_marker && !job->options->merges)
            return error_set(error, STATUS_EXISTS,
                             "an older object that did not come from this remote is in its place; "
                             "--merge replaces it");
        return copy(job, bridge, there, error);
    case STEP_REFRESH:
        TRY(refresh_version(job, bridge, there, here, &has_other_headers, error));
        if (has_other_headers && strcmp(there->id, "null") == 0)
            return copy(job, bridge, there, error);
        if (has_other_headers)
            return error_set(error, STATUS_CONFLICT,
                             "its metadata has changed at the source, which a version's cannot "
                             "here; remove the version here, and run the import again");
        return STATUS_OK;
    case STEP_YIELD:
        findings_add(job->findings, FINDING_NOTE, job_subject(job, there),
                     "a newer object was written here, and stays");
        return STATUS_OK;
    default:
        return error_set(error, STATUS_INVALID,
                         there->has_bad_key
                             ? "a key must be UTF-8 without NULs"
                             : "a version here has this id, and another time or content");
    }
}

/* A listing in another order than S3's would make a version seem gone, so the source is asked. */
static enum status remove_deleted(struct job *job, struct bridge *bridge,
                                  const struct entry *unused, const struct entry *here,
                                  struct error *error)
{
    SCOPED_RESPONSE response = {0};
    enum status status = bridge_read(bridge, SIDE_SOURCE, job_read(job, "HEAD", here, NULL, NULL),
                                     NULL, &response, error);

    (void)unused;
    if (status == STATUS_OK || response.status == 405 ||
        (here->is_marker && member_is(response.headers, "x-amz-delete-marker", "true")))
        return STATUS_OK;
    if (response.status != 404)
        return status;
    if (job->options->keeps_deleted || job->source_is_empty) {
        findings_add(job->findings, FINDING_NOTE, job_subject(job, here),
                     "the source no longer has it, but it stays%s",
                     job->options->keeps_deleted ? "" : ", since the whole bucket is empty there");
        return STATUS_OK;
    }

    /* A client here may have written over it since the listing. */
    SCOPED_STRING *path = xasprintf("/%s/%s", job->bucket, here->key);
    SCOPED_STRING *etag = here->is_marker ? NULL : xasprintf("\"%s\"", here->etag);
    json_auto_t *query = object_of("versionId", here->id, "origin", "import", NULL);
    json_auto_t *headers = object_of("x-amz-bypass-governance-retention", "true", "If-Match", etag,
                                     "If-None-Match", here->is_marker ? "*" : NULL, NULL);
    status =
        job->options->is_dry_run
            ? STATUS_OK
            : client_ask(bridge->here, &(struct request){"DELETE", path, query, .headers = headers},
                         NULL, error);
    if (status != STATUS_OK)
        return error_set(error, status, "the source no longer has it, but it cannot be removed: %s",
                         error->message);
    job->tally.removed++;
    return STATUS_OK;
}

typedef enum status action(struct job *job, struct bridge *bridge, const struct entry *there,
                           const struct entry *here, struct error *error);

static void attempt(struct job *job, struct bridge *bridge, action *act, const struct entry *there,
                    const struct entry *here)
{
    struct error error = {""};
    enum status status = act(job, bridge, there, here, &error);

    for (uint64_t i = 1; i < ATTEMPTS && status_is_passing(status) && !history_should_stop(job);
         i++) {
        clock_sleep_ms(i * RETRY_PAUSE_MS);
        status = act(job, bridge, there, here, &error);
    }
    if (status_is_passing(status))
        job->failures_in_a_row++;
    else if (!history_should_stop(job))
        job->failures_in_a_row = 0;
    if (status == STATUS_OK || interrupted())
        return;
    job->tally.failed++;
    findings_add(job->findings, FINDING_FAILED, job_subject(job, there ? there : here), "%s",
                 error.message[0] ? error.message : status_text(status));
}

/* What was written here goes on top, even if it is only a lifecycle rule's delete marker. */
static void note_if_hidden(struct job *job, const struct history *history)
{
    const struct entry *newest = history->source.items;
    const struct entry *current = history->here.items;

    if (newest && current && !history->has_twin[0] && !current->is_imported &&
        current->order_us > newest->order_us && step_for(newest, history->twins[0]) == STEP_COPY)
        findings_add(job->findings, FINDING_NOTE, job_subject(job, newest),
                     "it is not the current version, since a newer %s was written here",
                     current->is_marker ? "delete marker" : "one");
}

/* The oldest goes first, so that each goes on top. Removals come last, so that the key does not
 * show an older version meanwhile. */
static void sync_history(struct job *job, struct bridge *bridge, const struct history *history)
{
    for (size_t i = history->source.count; i-- > 0 && !history_should_stop(job);) {
        attempt(job, bridge, take_step, &history->source.items[i], history->twins[i]);
        job->tally.versions++;
    }
    for (size_t i = history->here.count; i-- > 0 && !history_should_stop(job);) {
        if (!history->has_twin[i] && history->here.items[i].is_imported)
            attempt(job, bridge, remove_deleted, NULL, &history->here.items[i]);
    }
    for (size_t i = 0; i < history->here.count; i++)
        job->tally.others +=
            !history->here.items[i].is_imported && !history->here.items[i].is_marker;
    note_if_hidden(job, history);
}

static void foresee_reads(const struct job *job, const struct history *history, json_t *reads)
{
    for (size_t i = history->source.count; i-- > 0 && json_array_size(reads) < SIGNED_AHEAD;) {
        const struct entry *there = &history->source.items[i];
        enum step step = step_for(there, history->twins[i]);

        if (step == STEP_COPY && !job->options->is_dry_run)
            copy_foresee_reads(job, there, reads);
        else if (step == STEP_REFRESH)
            refresh_foresee_reads(job, there, reads);
    }
}

void histories_sync(struct job *job, struct bridge *bridge, const struct history *histories,
                    size_t count)
{
    json_auto_t *reads = json_array();

    for (size_t i = 0; i < count; i++)
        foresee_reads(job, &histories[i], reads);
    bridge_sign(bridge, reads, &(struct error){""}); /* or else each read asks for itself */
    for (size_t i = 0; i < count; i++)
        sync_history(job, bridge, &histories[i]);
    expiry_preview(job, bridge, histories, count);
}
