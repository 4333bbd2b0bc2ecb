/* How the cluster is. */
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/catalog/cluster/certificates.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/cluster/waits.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/jobs/backlog.h"
#include "common/catalog/journal/journal.h"
#include "common/codec/codec.h"
#include "common/stripe/cluster/kms_watch.h"
#include "gateway/admin/health/census.h"
#include "gateway/admin/health/class_health.h"
#include "gateway/admin/health/describe.h"
#include "gateway/admin/health/links.h"
#include "gateway/admin/health/problems.h"
#include "gateway/admin/health/targets.h"
#include "gateway/admin/routes.h"
#include "gateway/auth/providers.h"

enum {
    SLOW_WRITE_MS = 3000
};

struct inquiry {
    struct admin_call *call;
    const struct survey *survey;
    struct health_walk walk;
    struct stripe_tally stripes;
    struct backlog backlog;
    uint64_t stripes_age_ms;
    uint64_t backlog_age_ms;
};

static json_t *describe_zone(const struct survey *survey, const struct map_node *member)
{
    int nodes = 0;
    int up = 0;
    for (size_t i = 0; i < survey->map.node_count; i++) {
        const struct map_node *node = &survey->map.nodes[i];
        if (!node->removed && node->zone_id == member->zone_id) {
            nodes++;
            up += survey->users[i] == survey->worker_count;
        }
    }
    const char *state = up == nodes ? "up" : "degraded";
    return json_pack("{s:s, s:s, s:i, s:i}", "name", member->zone, "state", up ? state : "down",
                     "nodes", nodes, "nodes_up", up);
}

static json_t *describe_zones(const struct survey *survey)
{
    json_t *zones = json_array();
    json_t *seen = json_object();
    for (size_t i = 0; i < survey->map.node_count; i++) {
        const struct map_node *node = &survey->map.nodes[i];
        if (node->removed || json_object_get(seen, node->zone))
            continue;
        json_object_set_new(seen, node->zone, json_true());
        json_array_append_new(zones, describe_zone(survey, node));
    }
    json_decref(seen);
    return zones;
}

static json_t *describe_bytes(const struct survey *survey, const struct totals *totals)
{
    uint64_t capacity = 0;
    uint64_t free_bytes = 0;
    for (size_t i = 0; i < survey->map.disk_count; i++) {
        const struct map_disk *disk = &survey->map.disks[i];
        const Node__DiskReport *report = survey_disk(survey, disk);
        if (report && disk->state == DISK_ACTIVE) {
            capacity += report->capacity_bytes;
            free_bytes += report->free_bytes;
        }
    }

    json_t *bytes = json_object();
    json_set_number(bytes, "logical", totals->logical_bytes);
    json_set_number(bytes, "raw", totals->raw_bytes);
    json_set_number(bytes, "data", totals->data_bytes);
    json_set_number(bytes, "live", totals->live_bytes);
    json_set_number(bytes, "capacity", (int64_t)capacity);
    json_set_number(bytes, "free", (int64_t)free_bytes);
    return bytes;
}

static json_t *describe_stripes(const struct totals *totals, const struct inquiry *inquiry)
{
    json_t *stripes = json_object();
    json_set_number(stripes, "total", totals->stripes);
    json_set_number(stripes, "damaged", inquiry->stripes.damaged);
    json_set_number(stripes, "narrow", totals->narrow_stripes);
    json_set_number(stripes, "lost", inquiry->stripes.lost);
    return stripes;
}

static json_t *describe_count(bool is_complete, uint64_t age_ms)
{
    return json_pack("{s:b, s:I}", "complete", is_complete, "age_ms", (json_int_t)age_ms);
}

static json_t *describe_census(const struct inquiry *inquiry)
{
    return json_pack("{s:o, s:o}", "stripes",
                     describe_count(inquiry->stripes.is_complete, inquiry->stripes_age_ms),
                     "backlog",
                     describe_count(inquiry->backlog.is_complete, inquiry->backlog_age_ms));
}

static json_t *describe_catalog(struct db *db, struct catalog *running,
                                const struct cluster_head *head)
{
    json_t *catalog = json_pack("{s:b}", "fenced", head->fenced);
    json_set_number(catalog, "epoch", (int64_t)head->watermark.epoch);
    json_set_number(catalog, "sequence", (int64_t)head->watermark.sequence);

    uint64_t delay_ms = catalog_write_delay_ms(running);
    if (delay_ms >= SLOW_WRITE_MS) {
        struct error cause;
        writers_explain_wait(db, &cause);
        json_set_number(catalog, "slow_ms", (int64_t)delay_ms);
        json_object_set_new(catalog, "slow_because", json_string(cause.message));
    }
    return catalog;
}

static json_t *describe_backlog(const struct backlog *backlog)
{
    json_t *json = json_object();
    json_set_number(json, "reshaping_buckets", backlog->reshaping_buckets);
    json_set_number(json, "outdated_stripes", backlog->counts[BACKLOG_OUTDATED]);
    json_set_number(json, "misplaced_stripes", backlog->counts[BACKLOG_MISPLACED]);
    json_set_number(json, "unreadable_stripes", backlog->counts[BACKLOG_UNREADABLE]);
    json_set_number(json, "garbage_copies", backlog->counts[BACKLOG_GARBAGE]);
    return json;
}

static json_t *describe_failing_providers(void)
{
    struct failing_provider failing[MAX_FAILING_PROVIDERS];
    size_t count = providers_failing(failing);
    json_t *list = json_array();

    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, json_pack("{s:o, s:o}", "url", json_of_text(failing[i].url),
                                              "problem", json_of_text(failing[i].problem.message)));
    return list;
}

static json_t *describe_journal(struct db *db, const struct stripe_tally *stripes)
{
    struct journal_state state = {0};
    journal_state_load(db, &state);

    json_t *json = json_pack("{s:b, s:b}", "has_checkpoint", state.has_checkpoint,
                             "writing_checkpoint", state.checkpoint_claimed);
    json_set_number(json, "lag_ms", (int64_t)state.lag_ms);
    json_set_number(json, "checkpoint_age_ms",
                    state.has_checkpoint ? MAX(db_now_ms(db) - state.checkpoint_at_ms, 0) : -1);
    json_set_number(json, "bytes", (int64_t)(state.checkpoint_bytes + state.segment_bytes));
    json_set_number(json, "segments", (int64_t)state.segments);
    json_set_number(json, "damaged_stripes", stripes->damaged_journal);
    return json;
}

static json_t *describe_kms(struct kms_watch *watch)
{
    struct kms_report report = kms_watch_report(watch);
    return json_pack("{s:b, s:o, s:s}", "failing", report.problem.message[0] != '\0', "problem",
                     json_of_text(report.problem.message), "master_keys_wrapped_by",
                     report.wrapped_by);
}

static json_t *describe_encryption(struct db *db, struct cluster *cluster)
{
    struct cluster_view *view = cluster_view_acquire(cluster);
    json_t *json = json_pack("{s:b, s:b, s:o}", "at_rest", view->tuning.encryption.at_rest != 0,
                             "lacks_keys", view->lacks_keys, "keys", describe_master_keys(db));
    if (cluster_kms_watch(cluster))
        json_object_set_new(json, "kms", describe_kms(cluster_kms_watch(cluster)));
    cluster_view_release(view);
    return json;
}

static bool lacks_writing_key(struct cluster *cluster)
{
    struct cluster_view *view = cluster_view_acquire(cluster);
    bool lacks = view->tuning.encryption.at_rest && !view->writing_key;
    cluster_view_release(view);
    return lacks;
}

static void add_certificate(const char *daemon, const char *kind, struct expiry expiry, void *list)
{
    json_array_append_new(
        list, json_pack("{s:o, s:o, s:I, s:I, s:I, s:b}", "daemon", json_of_text(daemon), "kind",
                        json_of_text(kind), "due_ms", (json_int_t)expiry.due_ms, "urgent_ms",
                        (json_int_t)expiry.urgent_ms, "expires_ms", (json_int_t)expiry.end_ms,
                        "due", expiry_is_near(expiry)));
}

static json_t *describe_outdated_daemon(struct db *db)
{
    char *holder = features_find_outdated_daemon(db);
    json_t *name = holder ? json_of_text(holder) : json_null();

    free(holder);
    return name;
}

/* An older node tells only when it expires. */
static struct expiry expiry_of(const Node__NodeReport *report)
{
    if (!report->certificate_due_ms)
        return expiry_at(report->certificate_expiry_ms, INT64_MAX);
    return (struct expiry){report->certificate_due_ms, report->certificate_urgent_ms,
                           report->certificate_expiry_ms};
}

/* A node reports only the earlier dates of its own certificate's and its CA's. */
static json_t *describe_certificates(struct db *db, const struct survey *survey)
{
    json_t *list = json_array();
    certificates_each(db, add_certificate, list);
    for (size_t i = 0; i < survey->map.node_count; i++) {
        const Node__NodeReport *report = survey->reports[i];
        if (report && report->certificate_expiry_ms && !survey->map.nodes[i].removed)
            add_certificate(survey->map.nodes[i].name, certificate_kind_name(CERTIFICATE_TLS),
                            expiry_of(report), list);
    }
    return list;
}

/* A site's configs are in DIR/config/NAME. */
static bool site_has(const struct config *config, const char *name)
{
    char *path = xasprintf("%s/../../%s", config->directory, name);
    bool exists = access(path, F_OK) == 0;
    free(path);
    return exists;
}

static enum supervisor supervisor_of(const struct config *config)
{
    if (site_has(config, "dev.json"))
        return SUPERVISOR_DEV;
    return site_has(config, "server.json") ? SUPERVISOR_SERVER : SUPERVISOR_UNITS;
}

/* Health is ok only if nothing needs the operator. */
static void add_problems(json_t *status, enum health_state state, const struct config *config)
{
    json_t *problems = list_problems(status, supervisor_of(config));
    json_object_set_new(status, "problems", problems);
    if (state == HEALTH_OK && json_array_size(problems) > 0)
        json_object_set_new(status, "health", json_string(health_state_name(HEALTH_DEGRADED)));
}

static enum status read_status(struct db *db, void *arg)
{
    const struct inquiry *inquiry = arg;
    const struct survey *survey = inquiry->survey;
    const struct gateway *gateway = inquiry->call->worker->gateway;
    json_t *reply = inquiry->call->reply;
    struct cluster_head head;
    struct health health = health_judge(&inquiry->walk, &inquiry->stripes);
    struct totals totals;
    int64_t repairds;
    TRY(cluster_head_load(db, &head));
    TRY(totals_load(db, &totals));
    TRY(workers_alive(db, &repairds));

    json_t *jobs = json_object();
    for (enum job_kind kind = 0; kind < JOB_KIND_COUNT; kind++)
        json_object_set_new(jobs, job_kind_name(kind), describe_job(db, kind));

    bool writable = health.writable && !head.fenced && !lacks_writing_key(gateway->cluster);
    enum health_state state = writable ? health.state : HEALTH_UNAVAILABLE;
    json_object_set_new(reply, "health", json_string(health_state_name(state)));
    json_object_set_new(reply, "writable", json_boolean(writable));
    json_object_set_new(
        reply, "can_lose",
        json_pack("{s:i, s:i}", "nodes", health.node_margin, "zones", health.zone_margin));
    json_object_set_new(reply, "cluster", json_of_id(&head.cluster));
    json_object_set_new(reply, "kernel", json_string(codec_kernel_name()));
    json_object_set_new(reply, "default_layout", json_of_layout(head.default_layout));
    json_object_set_new(reply, "stripes", describe_stripes(&totals, inquiry));
    json_object_set_new(reply, "bytes", describe_bytes(survey, &totals));
    json_set_number(reply, "contents", totals.contents);
    json_object_set_new(reply, "classes",
                        describe_classes(db, survey, &totals, &inquiry->walk, &inquiry->stripes));
    json_object_set_new(reply, "catalog", describe_catalog(db, gateway->catalog, &head));
    json_object_set_new(reply, "journal", describe_journal(db, &inquiry->stripes));
    json_object_set_new(reply, "encryption", describe_encryption(db, gateway->cluster));
    json_object_set_new(reply, "certificates", describe_certificates(db, survey));
    json_object_set_new(reply, "failing_providers", describe_failing_providers());
    json_object_set_new(reply, "outdated_daemon", describe_outdated_daemon(db));
    json_object_set_new(reply, "targets",
                        describe_targets(db, cluster_tuning(gateway->cluster).feed.backlog_limit));
    json_set_number(reply, "repairds", repairds);
    json_object_set_new(reply, "jobs", jobs);
    json_object_set_new(reply, "replication", describe_replication(db));
    json_object_set_new(reply, "backlog", describe_backlog(&inquiry->backlog));
    json_object_set_new(reply, "census", describe_census(inquiry));
    json_object_set_new(reply, "zones", describe_zones(survey));
    json_object_set_new(reply, "nodes", describe_nodes(db, survey));
    add_problems(reply, state, gateway->config);
    return STATUS_OK;
}

static bool is_counted(const struct inquiry *inquiry)
{
    return inquiry->stripes.is_complete && inquiry->backlog.is_complete;
}

/* Where one page is all that there is to count, the whole status is of one snapshot. */
static enum status count_and_read_status(struct db *db, void *arg)
{
    struct inquiry *inquiry = arg;

    TRY(health_walk_tally(db, &inquiry->walk, &inquiry->stripes));
    TRY(backlog_load(db, &inquiry->backlog));
    return is_counted(inquiry) ? read_status(db, inquiry) : STATUS_OK;
}

/* What was counted just now is a lower bound, whatever the census found earlier. */
static void add_census(struct inquiry *inquiry, struct census_figures census)
{
    struct backlog *backlog = &inquiry->backlog;
    uint64_t age_ms = clock_now_ms() - census.began_ms;

    if (!inquiry->stripes.is_complete) {
        stripe_tally_merge(&inquiry->stripes, &census.stripes);
        inquiry->stripes_age_ms = age_ms;
    }
    if (!backlog->is_complete) {
        backlog_merge(backlog, &census.backlog);
        inquiry->backlog_age_ms = age_ms;
    }
}

static enum status show_status(struct admin_call *call, struct survey *survey)
{
    TRY(call_unpack(call, "{}"));

    struct census *census = call->worker->gateway->census;
    struct inquiry inquiry = {call, survey, health_walk_new(&survey->up, &survey->trusted),
                              .stripes = STRIPE_TALLY_NONE};
    enum status status = call_read(call, count_and_read_status, &inquiry);

    if (status == STATUS_OK && is_counted(&inquiry)) {
        census_forget(census);
    } else if (status == STATUS_OK) {
        add_census(&inquiry, census_ask(census, &survey->up, &survey->trusted));
        status = call_read(call, read_status, &inquiry);
    }
    health_walk_free(&inquiry.walk);
    return status;
}

enum status admin_status(struct admin_call *call)
{
    return with_survey(call, show_status);
}
