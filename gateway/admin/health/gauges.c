#include "gateway/admin/health/gauges.h"

#include <string.h>

#include "common/base/telemetry/metrics.h"

/* One figure of an object in the status. */
struct gauge {
    const char *name;
    const char *member; /* "stripes.lost" */
    const char *help;
    const char *one_if; /* for a text: the value that gives 1, where any other gives 0 */
    double scale;       /* 0 for none */
};

/* clang-format off */
static const struct gauge cluster_gauges[] = {
    {"cluster_healthy", "health", "Whether nothing needs the operator.", .one_if = "ok"},
    {"cluster_writable", "writable", .help = "Whether writes are taken."},
    {"cluster_can_lose_zones", "can_lose.zones", .help = "How many more zones can be lost."},
    {"cluster_can_lose_nodes", "can_lose.nodes", .help = "How many more nodes can be lost."},
    {"cluster_stripes", "stripes.total", .help = "Stripes of objects."},
    {"cluster_damaged_stripes", "stripes.damaged", .help = "Stripes that lack a fragment."},
    {"cluster_narrow_stripes", "stripes.narrow", .help = "Stripes below their layout's width."},
    {"cluster_lost_stripes", "stripes.lost", .help = "Stripes that cannot be decoded now."},
    {"cluster_census_complete", "census.stripes.complete", .help = "Whether all were counted."},
    {"cluster_census_age_seconds", "census.stripes.age_ms", "The age of that count.", .scale = 1e-3},
    {"cluster_logical_bytes", "bytes.logical", .help = "Bytes of objects and parts."},
    {"cluster_raw_bytes", "bytes.raw", .help = "Bytes of their fragments, with parity."},
    {"cluster_capacity_bytes", "bytes.capacity", .help = "Capacity of the active disks in reach."},
    {"cluster_free_bytes", "bytes.free", .help = "Free space of the active disks in reach."},
    {"cluster_repairds", "repairds", .help = "How many repaird are running."},
    {"catalog_fenced", "catalog.fenced", .help = "Whether the catalog is older than the nodes."},
    {"master_key_missing", "encryption.lacks_keys", .help = "Whether this gateway lacks one."},
    {"kms_failing", "encryption.kms.failing", .help = "Whether this gateway's KMS is in trouble."},
    {"journal_lag_seconds", "journal.lag_ms", "How far the journal is behind.", .scale = 1e-3},
    {0},
};

static const struct gauge class_gauges[] = {
    {"class_contents", "contents", .help = "Object versions and parts of a storage class."},
    {"class_logical_bytes", "bytes.logical", .help = "Their bytes."},
    {"class_raw_bytes", "bytes.raw", .help = "Bytes of the class's fragments, with parity."},
    {"class_capacity_bytes", "bytes.capacity", .help = "Capacity of its active disks in reach."},
    {"class_free_bytes", "bytes.free", .help = "Free space of its active disks in reach."},
    {"class_can_lose_zones", "can_lose.zones", .help = "How many more zones it can lose."},
    {"class_can_lose_nodes", "can_lose.nodes", .help = "How many more nodes it can lose."},
    {"class_stripes", "stripes.total", .help = "Its stripes."},
    {"class_damaged_stripes", "stripes.damaged", .help = "Those that lack a fragment."},
    {"class_lost_stripes", "stripes.lost", .help = "Those that cannot be decoded now."},
    {"class_fits_disks", "fits_disks", .help = "Whether its label has disks enough for its layout."},
    {0},
};

static const struct gauge zone_gauges[] = {
    {"zone_nodes", "nodes", .help = "A zone's nodes."},
    {"zone_nodes_up", "nodes_up", .help = "Those of them that answer."},
    {0},
};

static const struct gauge node_gauges[] = {
    {"node_up", "state", "Whether a node answers.", .one_if = "up"},
    {"node_all_paths_up", "all_paths_up", .help = "Whether every path to a node works."},
    {0},
};

static const struct gauge disk_gauges[] = {
    {"disk_online", "condition", "Whether a disk is in reach and sound.", .one_if = "online"},
    {"disk_hung", "condition", "Whether a disk has passed node.disk_timeout.", .one_if = "hung"},
    {"disk_capacity_bytes", "capacity_bytes", .help = "A disk's capacity; 0 while out of reach."},
    {"disk_free_bytes", "free_bytes", .help = "A disk's free space."},
    {"disk_fragments", "fragments", .help = "Fragments that the catalog places on a disk."},
    {"disk_bad_records", "bad_records", .help = "Damaged records that a disk has found."},
    {0},
};

static const struct gauge job_gauges[] = {
    {"job_active", "active", .help = "Whether a background job is at work."},
    {"job_finished_timestamp_seconds", "finished_at", "When it last finished.", .scale = 1e-3},
    {"job_read_bytes_total", "counts.read_bytes", .help = "Bytes that it has read."},
    {"job_written_bytes_total", "counts.written_bytes", .help = "Bytes that it has written."},
    {"job_damaged_fragments_total", "counts.damaged", .help = "Bad fragments that it has found."},
    {0},
};

static const struct gauge replication_gauges[] = {
    {"replication_backlog", "backlog", .help = "Changes that wait to go to a destination."},
    {"replication_lag_seconds", "lag_ms", "The age of the oldest of them.", .scale = 1e-3},
    {"replication_failing", "state", "Whether sends to it fail.", .one_if = "failing"},
    {"replication_incomplete", "state", "Whether it is known to lack something.", .one_if = "incomplete"},
    {"replication_sent_total", "sent", .help = "Changes that it has been sent."},
    {"replication_dropped_total", "dropped", .help = "Changes past feed.backlog_limit."},
    {0},
};

static const struct gauge target_gauges[] = {
    {"target_backlog", "backlog", .help = "Changes that wait for a target of events."},
    {"target_set_aside", "set_aside", .help = "Those of them whose keys have failed."},
    {"target_backlog_limit_ratio", "limit_used",
     .help = "How much of feed.backlog_limit its fullest bucket has used."},
    {"target_lag_seconds", "lag_ms", "The age of the oldest that waits.", .scale = 1e-3},
    {"target_failing_seconds", "trouble_ms", "For how long sends have failed.", .scale = 1e-3},
    {"target_sent_total", "sent", .help = "Events that it has taken."},
    {"target_dropped_total", "dropped", .help = "Events that were dropped at the limit."},
    {0},
};

static const struct gauge rate_gauges[] = {
    {"job_rate_limit_bytes_per_second", "rate.bytes_per_s",
     .help = "What each repaird may now read and write for a running job; 0 for no limit."},
    {0},
};
/* clang-format on */

static const json_t *find_member(const json_t *json, const char *path)
{
    const char *dot = strchr(path, '.');
    if (!dot)
        return json_object_get(json, path);
    return find_member(json_object_getn(json, path, (size_t)(dot - path)), dot + 1);
}

static const char *text_of(const json_t *object, const char *name)
{
    const char *text = json_string_value(find_member(object, name));
    return text ? text : "";
}

static double value_of(const struct gauge *gauge, const json_t *object)
{
    const json_t *value = find_member(object, gauge->member);
    if (gauge->one_if)
        return strcmp(text_of(object, gauge->member), gauge->one_if) == 0;
    if (json_is_boolean(value))
        return json_is_true(value);
    return json_number_value(value) * (gauge->scale ? gauge->scale : 1);
}

enum {
    MAX_LABELS = 3
};

/* `labels` pairs each label with the member that holds its value. */
static void write_gauges(struct text *out, const struct gauge *gauges, const json_t *objects,
                         const char *const labels[2 * MAX_LABELS + 1])
{
    for (const struct gauge *gauge = gauges; gauge->name; gauge++) {
        const char *type = strstr(gauge->name, "_total") ? "counter" : "gauge";
        metrics_write_heading(out, gauge->name, type, gauge->help);
        size_t i;
        const json_t *object;
        json_array_foreach(objects, i, object) {
            const char *values[2 * MAX_LABELS + 1] = {0};
            for (size_t at = 0; labels[at]; at += 2) {
                values[at] = labels[at];
                values[at + 1] = text_of(object, labels[at + 1]);
            }
            metrics_write_sample(out, gauge->name, values, value_of(gauge, object));
        }
    }
}

#define LABELS(...) ((const char *const[2 *MAX_LABELS + 1]){__VA_ARGS__})

/* A copy of `object` with the member "name". Takes the reference to `name`. */
static json_t *named(const json_t *object, json_t *name)
{
    json_t *copy = json_copy((json_t *)object);
    json_object_set_new(copy, "name", name);
    return copy;
}

static json_t *list_disks(const json_t *nodes)
{
    json_t *disks = json_array();
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        size_t at;
        const json_t *disk;
        json_array_foreach(json_object_get(json_array_get(nodes, i), "disks"), at, disk) {
            long long id = json_integer_value(json_object_get(disk, "id"));
            json_array_append_new(disks, named(disk, json_sprintf("%lld", id)));
        }
    }
    return disks;
}

/* Those that have `member`. */
static json_t *list_jobs(const json_t *status, const char *member)
{
    json_t *jobs = json_array();
    const char *name;
    const json_t *job;
    json_object_foreach(json_object_get(status, "jobs"), name, job) {
        if (json_object_get(job, member))
            json_array_append_new(jobs, named(job, json_string(name)));
    }
    return jobs;
}

static void write_earliest(struct text *out, const json_t *certificates, const char *member,
                           const char *name, const char *help)
{
    json_int_t first_ms = 0;

    size_t i;
    const json_t *certificate;
    json_array_foreach(certificates, i, certificate) {
        json_int_t time_ms = json_integer_value(json_object_get(certificate, member));
        if (i == 0 || time_ms < first_ms)
            first_ms = time_ms;
    }
    metrics_write_heading(out, name, "gauge", help);
    if (first_ms)
        metrics_write_sample(out, name, NULL, (double)first_ms / 1e3);
}

void gauges_write(struct text *out, const json_t *status)
{
    metrics_write_heading(out, "catalog_up", "gauge", "Whether the catalog answers.");
    metrics_write_sample(out, "catalog_up", NULL, status != NULL);
    if (!status)
        return;

    const json_t *nodes = json_object_get(status, "nodes");
    json_auto_t *cluster = json_pack("[O]", status);
    json_auto_t *disks = list_disks(nodes);
    json_auto_t *jobs = list_jobs(status, "active");
    json_auto_t *rates = list_jobs(status, "rate");
    write_gauges(out, cluster_gauges, cluster, LABELS(NULL));
    write_gauges(out, class_gauges, json_object_get(status, "classes"), LABELS("class", "name"));
    write_gauges(out, zone_gauges, json_object_get(status, "zones"), LABELS("zone", "name"));
    write_gauges(out, node_gauges, nodes, LABELS("zone", "zone", "node", "name"));
    write_gauges(out, disk_gauges, disks, LABELS("zone", "zone", "node", "node", "disk", "name"));
    write_gauges(out, target_gauges, json_object_get(status, "targets"), LABELS("target", "name"));
    write_gauges(out, job_gauges, jobs, LABELS("task", "name")); /* "job" is Prometheus's own */
    write_gauges(out, rate_gauges, rates, LABELS("task", "name", "reason", "rate.reason"));
    write_gauges(out, replication_gauges, json_object_get(status, "replication"),
                 LABELS("bucket", "bucket", "remote", "remote", "remote_bucket", "remote_bucket"));

    const json_t *certificates = json_object_get(status, "certificates");
    write_earliest(out, certificates, "due_ms", "cluster_certificate_due_timestamp_seconds",
                   "When the first renewal of any daemon's certificate is overdue.");
    write_earliest(out, certificates, "urgent_ms", "cluster_certificate_urgent_timestamp_seconds",
                   "When the first renewal of any daemon's certificate is urgent.");
    write_earliest(out, certificates, "expires_ms", "cluster_certificate_expiry_timestamp_seconds",
                   "When the first certificate of any daemon expires.");

    metrics_write_heading(out, "cluster_problems", "gauge", "Problems that status names.");
    metrics_write_sample(out, "cluster_problems", NULL,
                         (double)json_array_size(json_object_get(status, "problems")));
}
