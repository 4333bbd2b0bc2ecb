/* storectl import */
#include <inttypes.h>
#include <malloc.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/import/identities.h"
#include "storectl/import/job.h"
#include "storectl/interrupt.h"

enum {
    DEFAULT_THREADS = 16,
    MAX_THREADS = 48,
    MALLOC_ARENAS = 2
};

static enum status list_buckets(struct bridge *bridge, json_t *names, struct error *error)
{
    for (SCOPED_STRING *token = NULL;;) {
        SCOPED_RESPONSE response = {0};
        size_t i;
        json_t *bucket;

        TRY(bridge_read(bridge, SIDE_SOURCE,
                        read_of("GET", "", NULL, NULL, "continuation-token", token), NULL,
                        &response, error));

        json_auto_t *page = xml_to_json(&response.body);
        if (!member(page, "Buckets"))
            return error_set(error, STATUS_CORRUPT,
                             "the remote does not answer as S3 does; check its URL");
        json_array_foreach(member(page, "Buckets.Bucket"), i, bucket)
            json_array_append(names, member(bucket, "Name"));

        const char *next = member_text(page, "ContinuationToken");
        if (!next[0] || (token && strcmp(next, token) == 0))
            return STATUS_OK;
        free(token);
        token = xstrdup(next);
    }
}

static json_t *summary_of(const struct job *job, bool is_complete)
{
    const struct tally *tally = &job->tally;
    json_t *summary =
        object_of("name", job->bucket, "source", job->is_minio ? "minio" : "s3", NULL);
    json_t *settings = json_array();
    const char *name;
    json_t *document;

    json_object_foreach(job->settings, name, document) {
        if (!job->options->skips_lifecycle || strcmp(name, "lifecycle") != 0)
            json_array_append_new(settings, json_string(name));
    }
    set_number(summary, "versions", tally->versions);
    set_number(summary, "copied", tally->copied);
    set_number(summary, "bytes", tally->bytes);
    set_number(summary, "updated", tally->updated);
    set_number(summary, "removed", tally->removed);
    set_number(summary, "failed", tally->failed + !is_complete);
    set_number(summary, "expiring", tally->expiring);
    json_object_set_new(summary, "settings", settings);
    json_object_set_new(summary, "complete", json_boolean(is_complete));
    return summary;
}

static void note_totals(struct job *job)
{
    struct subject subject = {.bucket = job->bucket};
    int64_t expiring = job->tally.expiring;
    int64_t from_kms = job->tally.from_kms;

    if (expiring)
        findings_add(job->findings, FINDING_NOTE, subject,
                     "%" PRId64
                     " version%s would expire as soon as the lifecycle rules are in force here",
                     expiring, plural(expiring));
    if (from_kms)
        findings_add(job->findings, FINDING_NOTE, subject,
                     "%" PRId64 " version%s from under the source's KMS got %s", from_kms,
                     plural(from_kms), job->encrypts_here ? "the bucket's encryption" : "AES256");
}

static json_t *import_bucket(const struct import_options *options, struct findings *findings,
                             struct bridge *bridge, const char *bucket)
{
    json_auto_t *settings = json_object();
    struct job job = {options, findings, bucket, .settings = settings};
    struct error error = {""};
    enum status status = settings_prepare(&job, bridge, &error);

    if (status == STATUS_OK)
        status = walk_bucket(&job, bridge, &error);
    note_totals(&job);
    if (status == STATUS_OK)
        settings_finish(&job, bridge);
    else
        findings_add(findings, FINDING_FAILED, (struct subject){.bucket = bucket}, "%s",
                     interrupted() ? "interrupted; run the import again to go on" : error.message);
    return summary_of(&job, status == STATUS_OK);
}

static void print_summary(const json_t *buckets, bool is_dry_run)
{
    const struct column columns[] = {
        {"BUCKET", "name", COLUMN_TEXT},
        {"VERSIONS", "versions", COLUMN_NUMBER},
        {is_dry_run ? "TO COPY" : "COPIED", "copied", COLUMN_NUMBER},
        {"SIZE", "bytes", COLUMN_SIZE},
        {is_dry_run ? "TO UPDATE" : "UPDATED", "updated", COLUMN_NUMBER},
        {is_dry_run ? "TO REMOVE" : "REMOVED", "removed", COLUMN_NUMBER},
        {"FAILED", "failed", COLUMN_NUMBER},
        {"SETTINGS", "settings", COLUMN_TEXT},
        {0}};

    if (json_array_size(buckets))
        print_table(buckets, columns);
    else
        say("The remote's key sees no bucket.");
}

static enum status import_buckets(struct invocation *run, struct findings *findings,
                                  json_t *summary)
{
    struct import_options options = {option_given(run, "dry-run"), option_given(run, "keep"),
                                     option_given(run, "skip-lifecycle"),
                                     option_given(run, "merge"), DEFAULT_THREADS};
    SCOPED_BRIDGE bridge = {0};
    json_auto_t *names = json_array();
    json_t *buckets = json_array();

    json_object_set_new(summary, "buckets", buckets);
    TRY(option_number(run, "parallel", 1, MAX_THREADS, &options.threads));
    TRY(remote_connect(run));
    TRY(bridge_open(&bridge, run->client, run->arguments[0], &run->error));
    for (size_t i = 1; i < run->argument_count; i++) {
        if (json_array_append_new(names, json_string(run->arguments[i])) != 0)
            return wrong_usage(run, "'%s' is no bucket's name", run->arguments[i]);
    }
    if (run->argument_count == 1)
        TRY(list_buckets(&bridge, names, &run->error));

    /* Each thread would otherwise keep the memory of the largest page that it has parsed. */
    mallopt(M_ARENA_MAX, MALLOC_ARENAS);
    interrupt_defer();
    for (size_t i = 0; i < json_array_size(names) && !interrupted(); i++) {
        const char *name = json_string_value(json_array_get(names, i));

        json_array_append_new(buckets,
                              import_bucket(&options, findings, &bridge, name ? name : ""));
    }
    if (!option_given(run, "json"))
        print_summary(buckets, options.is_dry_run);
    return STATUS_OK;
}

static enum status check_usage(struct invocation *run)
{
    static const char *const for_buckets[] = {"parallel", "keep", "skip-lifecycle", "merge"};
    bool is_iam = option_given(run, "iam");

    if (is_iam == (run->argument_count > 0))
        return wrong_usage(run, "give either a REMOTE or --iam FILE");
    if (!is_iam && option_given(run, "root"))
        return wrong_usage(run, "--root goes with --iam");
    for (size_t i = 0; i < ARRAY_SIZE(for_buckets) && is_iam; i++) {
        if (option_given(run, for_buckets[i]))
            return wrong_usage(run, "--%s does not go with --iam", for_buckets[i]);
    }
    return STATUS_OK;
}

enum status run_import(struct invocation *run)
{
    bool is_dry_run = option_given(run, "dry-run");
    json_auto_t *summary = json_pack("{s:b}", "dry_run", is_dry_run);
    struct findings *findings;

    TRY(check_usage(run));
    TRY(findings_new(run, &findings));

    enum status status = option_given(run, "iam") ? import_identities(run, findings, summary)
                                                  : import_buckets(run, findings, summary);
    int64_t failed = findings_count(findings, FINDING_FAILED);
    if (status == STATUS_OK)
        status = findings_print(findings, summary, &run->error);
    findings_free(findings);
    TRY(status);
    if (is_dry_run && !option_given(run, "json"))
        say("This was a dry run, and nothing has changed.");
    fflush(stdout);
    if (failed)
        return error_set(&run->error, STATUS_CONFLICT,
                         "%" PRId64 " thing%s %s be carried; the report names %s", failed,
                         plural(failed), is_dry_run ? "would not" : "could not",
                         failed == 1 ? "it" : "each");
    return STATUS_OK;
}
