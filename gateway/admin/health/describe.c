#include "gateway/admin/health/describe.h"

#include "common/base/util.h"
#include "common/catalog/jobs/backlog.h"

static const char *disk_condition(const Node__NodeReport *node, const Node__DiskReport *report)
{
    if (!node)
        return "unreachable";
    if (report && report->hung)
        return "hung";
    if (!report || report->state == NODE__DISK_REPORT__STATE__OFFLINE)
        return "offline";
    return report->state == NODE__DISK_REPORT__STATE__SUSPECT ? "suspect" : "online";
}

static void add_disk_figures(json_t *json, const Node__DiskReport *report)
{
    static const Node__DiskReport none = NODE__DISK_REPORT__INIT;
    if (!report)
        report = &none;

    const struct {
        const char *name;
        uint64_t value;
    } figures[] = {
        {"capacity_bytes", report->capacity_bytes},
        {"free_bytes", report->free_bytes},
        {"reserve_bytes", report->reserve_bytes},
        {"live_bytes", report->live_bytes},
        {"dead_bytes", report->dead_bytes},
        {"copies", report->copies},
        {"events", report->events},
        {"read_bytes", report->read_bytes},
        {"written_bytes", report->written_bytes},
        {"syncs", report->syncs},
        {"bad_records", report->bad_records},
    };
    for (size_t i = 0; i < ARRAY_SIZE(figures); i++)
        json_set_number(json, figures[i].name, (int64_t)figures[i].value);
}

static json_t *describe_disk(const struct disk_record *records, const struct survey *survey,
                             const struct map_disk *disk)
{
    const struct map_node *node = map_node_by_id(&survey->map, disk->node);
    const Node__NodeReport *node_report = survey_report(survey, node);
    const Node__DiskReport *report = survey_disk(survey, disk);
    const struct disk_record *record = &records[disk - survey->map.disks];

    const char *problem =
        report && report->problem[0] ? report->problem : record->watch.problem.message;
    if (!problem[0] && node_report && !report && disk->state != DISK_RETIRED)
        problem = "its node does not have it";
    if (!problem[0] && disk_set_has(&survey->up, disk->id) &&
        !disk_set_has(&survey->trusted, disk->id))
        problem = "it may lack fragments, and is not counted on until repaird has checked it";

    json_t *json = json_pack("{s:i, s:o, s:s, s:s}", "id", (int)disk->id, "uuid",
                             json_of_id(&disk->uuid), "node", node->name, "zone", node->zone);
    json_object_set_new(json, "path", json_of_text(report ? report->path : disk->path));
    json_object_set_new(json, "label", json_of_text(disk->label));
    json_object_set_new(json, "state", json_string(disk_state_name(disk->state)));
    json_object_set_new(json, "condition", json_string(disk_condition(node_report, report)));
    json_object_set_new(json, "problem", json_of_text(problem));
    json_set_number(json, "fragments", record->usage.fragments);
    json_set_number(json, "bytes", record->usage.bytes);
    add_disk_figures(json, report);
    return json;
}

json_t *describe_disks(struct db *db, const struct survey *survey, bool with_retired)
{
    struct disk_record *records = disk_records_load(db, &survey->map);
    json_t *disks = json_array();

    for (size_t i = 0; i < survey->map.disk_count; i++) {
        if (with_retired || survey->map.disks[i].state != DISK_RETIRED)
            json_array_append_new(disks, describe_disk(records, survey, &survey->map.disks[i]));
    }
    free(records);
    return disks;
}

static bool is_some_disk(const struct survey *survey, const struct map_node *node,
                         const Node__DiskReport *report)
{
    for (size_t i = 0; i < survey->map.disk_count; i++) {
        const struct map_disk *disk = &survey->map.disks[i];
        if (disk->node == node->id && survey_disk(survey, disk) == report)
            return true;
    }
    return false;
}

/* The directories that a node has, and the catalog does not place there. */
static json_t *describe_strays(const struct survey *survey, const struct map_node *node)
{
    const Node__NodeReport *report = survey_report(survey, node);
    json_t *strays = json_array();

    for (size_t i = 0; report && i < report->n_disks; i++) {
        const Node__DiskReport *found = report->disks[i];
        if (is_some_disk(survey, node, found))
            continue;
        const char *problem =
            found->problem[0] ? found->problem : "the catalog does not place this disk here";
        json_array_append_new(strays, json_pack("{s:o, s:o}", "path", json_of_text(found->path),
                                                "problem", json_of_text(problem)));
    }
    return strays;
}

static void add_disks(const struct disk_record *records, const struct survey *survey,
                      const struct map_node *node, json_t *json)
{
    json_t *disks = json_array();
    struct disk_usage sum = {0};
    size_t draining = 0;

    for (size_t i = 0; i < survey->map.disk_count; i++) {
        const struct map_disk *disk = &survey->map.disks[i];
        if (disk->node != node->id || disk->state == DISK_RETIRED)
            continue;
        json_t *described = describe_disk(records, survey, disk);
        sum.fragments += json_integer_value(json_object_get(described, "fragments"));
        sum.bytes += json_integer_value(json_object_get(described, "bytes"));
        draining += disk->state == DISK_DRAINING ||
                    (disk->state == DISK_ABSENT && records[i].watch.was_draining);
        json_array_append_new(disks, described);
    }
    json_set_number(json, "fragments", sum.fragments);
    json_set_number(json, "bytes", sum.bytes);
    json_set_number(json, "disk_count", (int64_t)json_array_size(disks));
    json_object_set_new(json, "draining",
                        json_boolean(draining > 0 && draining == json_array_size(disks)));
    json_object_set_new(json, "disks", disks);
}

static json_t *describe_node(const struct disk_record *records, const struct survey *survey,
                             const struct map_node *node)
{
    json_t *addresses = json_array();
    for (size_t i = 0; i < node->path_count; i++)
        json_array_append_new(addresses, json_of_text(node->paths[i].address));

    size_t paths_down = 0;
    const char *problem = "";
    for (size_t i = 0; i < survey->path_count; i++) {
        const struct rpc_path_report *path = &survey->paths[i];
        if (id_equal(&path->node, &node->uuid) && !path->up) {
            paths_down++;
            problem = path->problem;
        }
    }

    bool up = survey->users[node - survey->map.nodes] == survey->worker_count;
    json_t *json =
        json_pack("{s:s, s:o, s:s, s:s, s:o, s:o, s:b, s:o}", "name", node->name, "uuid",
                  json_of_id(&node->uuid), "zone", node->zone, "state", up ? "up" : "down",
                  "problem", json_of_text(problem), "addresses", addresses, "all_paths_up",
                  paths_down == 0, "strays", describe_strays(survey, node));
    add_disks(records, survey, node, json);
    return json;
}

json_t *describe_nodes(struct db *db, const struct survey *survey)
{
    struct disk_record *records = disk_records_load(db, &survey->map);
    json_t *nodes = json_array();
    for (size_t i = 0; i < survey->map.node_count; i++) {
        if (!survey->map.nodes[i].removed)
            json_array_append_new(nodes, describe_node(records, survey, &survey->map.nodes[i]));
    }
    free(records);
    return nodes;
}

/* A path is up when it is up for every worker. */
static struct rpc_path_report sum_path(const struct survey *survey, const struct map_node *node,
                                       const struct map_path *path)
{
    struct rpc_path_report sum = {0};
    size_t up = 0;
    for (size_t i = 0; i < survey->path_count; i++) {
        const struct rpc_path_report *one = &survey->paths[i];
        if (!id_equal(&one->node, &node->uuid) || strcmp(one->address, path->address) != 0)
            continue;
        up += one->up;
        if (!one->up)
            string_copy(sum.problem, sizeof sum.problem, one->problem);
        sum.read_bytes_per_s += one->read_bytes_per_s;
        sum.write_bytes_per_s += one->write_bytes_per_s;
        sum.latency_us = MAX(sum.latency_us, one->latency_us);
        sum.queued_requests += one->queued_requests;
        sum.queued_bytes += one->queued_bytes;
        sum.sent_bytes += one->sent_bytes;
        sum.received_bytes += one->received_bytes;
    }
    sum.up = up >= survey->worker_count;
    return sum;
}

static json_t *describe_path(const struct survey *survey, const struct map_node *node,
                             const struct map_path *path)
{
    struct rpc_path_report sum = sum_path(survey, node, path);
    json_t *json = json_pack("{s:s, s:o, s:o, s:s, s:o}", "node", node->name, "address",
                             json_of_text(path->address), "local", json_of_text(path->local),
                             "state", sum.up ? "up" : "down", "problem", json_of_text(sum.problem));
    json_set_number(json, "weight", path->weight);
    json_set_number(json, "read_bytes_per_s", (int64_t)sum.read_bytes_per_s);
    json_set_number(json, "write_bytes_per_s", (int64_t)sum.write_bytes_per_s);
    json_set_number(json, "latency_us", (int64_t)sum.latency_us);
    json_set_number(json, "queued_requests", (int64_t)sum.queued_requests);
    json_set_number(json, "queued_bytes", (int64_t)sum.queued_bytes);
    json_set_number(json, "sent_bytes", (int64_t)sum.sent_bytes);
    json_set_number(json, "received_bytes", (int64_t)sum.received_bytes);
    return json;
}

json_t *describe_paths(const struct survey *survey)
{
    json_t *paths = json_array();
    for (size_t i = 0; i < survey->map.node_count; i++) {
        const struct map_node *node = &survey->map.nodes[i];
        for (size_t path = 0; !node->removed && path < node->path_count; path++)
            json_array_append_new(paths, describe_path(survey, node, &node->paths[path]));
    }
    return paths;
}

json_t *describe_counts(const struct job_counts *counts)
{
    json_t *json = json_object();
    json_set_number(json, "stripes", counts->stripes);
    json_set_number(json, "fragments", counts->fragments);
    json_set_number(json, "read_bytes", counts->read_bytes);
    json_set_number(json, "written_bytes", counts->written_bytes);
    json_set_number(json, "damaged", counts->damaged);
    json_set_number(json, "orphans", counts->orphans);
    return json;
}

json_t *describe_job(struct db *db, enum job_kind kind)
{
    struct job_progress progress = {0};
    struct error hindrance = {0};
    job_progress_load(db, kind, &progress);
    hindrance_load(db, kind, &hindrance);

    json_t *json = json_pack("{s:b}", "active", progress.active);
    json_set_number(json, "done", progress.done);
    json_set_number(json, "total", progress.total);
    json_set_number(json, "left_ms", progress.left_ms);
    if (progress.rate.reason != RATE_UNKNOWN)
        json_object_set_new(json, "rate",
                            json_pack("{s:I, s:s}", "bytes_per_s",
                                      (json_int_t)progress.rate.bytes_per_s, "reason",
                                      rate_reason_name(progress.rate.reason)));
    json_set_number(json, "finished_at", progress.finished_at);
    json_object_set_new(json, "hindrance", json_of_text(hindrance.message));
    json_object_set_new(json, "counts", describe_counts(&progress.counts));
    return json;
}

json_t *describe_master_keys(struct db *db)
{
    static const char *const states[] = {"current", "readable", "retiring", "retired"};
    struct master_key_row *keys = NULL;
    size_t count = 0;
    master_keys_load(db, &keys, &count);

    json_t *list = json_array();
    for (size_t i = 0; i < count; i++) {
        const char *state = keys[i].state < ARRAY_SIZE(states) ? states[keys[i].state] : "unknown";
        json_array_append_new(list, json_pack("{s:I, s:s, s:o}", "version",
                                              (json_int_t)keys[i].version, "state", state,
                                              "fingerprint", json_of_id(&keys[i].fingerprint)));
    }
    free(keys);
    return list;
}
