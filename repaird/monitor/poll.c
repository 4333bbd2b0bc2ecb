/* load the records -> ask the nodes -> decide each disk's state -> commit what changed
 *
 * The records are read first so that a prompt report is newer than they are: a counter that is
 * below its record has really gone back. */
#include "repaird/monitor/poll.h"

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/catalog/data/disk_records.h"
#include "repaird/monitor/disk_state.h"
#include "repaird/runtime/io.h"

enum {
    MAX_TRIES = 5,
    /* A call for a report that is under way may take 10 s, and so may the next. */
    PATIENCE_US = 25 * 1000 * 1000,
    START_GRACE_MS = 60000 /* for the nodes, when the whole cluster starts after a long stop */
};

/* `seen` and `decisions` are in step with the map's disks. */
struct disk_poll {
    struct cluster_map map;
    int64_t now;
    uint64_t loaded_us;
    bool has_late_node;
    struct disk_observation *seen;
    struct disk_observation **by_uuid;
    struct disk_decision *decisions;
};

static int compare_uuids(const void *a, const void *b)
{
    return id_compare(&(*(struct disk_observation *const *)a)->disk->uuid,
                      &(*(struct disk_observation *const *)b)->disk->uuid);
}

static enum status load_records(struct db *db, void *arg)
{
    struct disk_poll *poll = arg;

    TRY(cluster_map_load(db, &poll->map));
    size_t count = poll->map.disk_count;
    struct disk_record *records = disk_records_load(db, &poll->map);
    poll->now = db_now_ms(db);
    poll->seen = xcalloc(count + 1, sizeof *poll->seen);
    poll->by_uuid = xcalloc(count + 1, sizeof(struct disk_observation *));
    poll->decisions = xcalloc(count + 1, sizeof *poll->decisions);
    for (size_t i = 0; i < count; i++) {
        struct disk_observation *seen = poll->by_uuid[i] = &poll->seen[i];

        seen->disk = &poll->map.disks[i];
        seen->watch = records[i].watch;
        seen->fragments = (uint64_t)records[i].usage.fragments;
    }
    free(records);
    qsort(poll->by_uuid, count, sizeof(struct disk_observation *), compare_uuids);
    return STATUS_OK;
}

static void note_sighting(struct disk_poll *poll, const struct map_node *node,
                          const Node__DiskReport *report, bool is_late)
{
    bool suspect = report->state == NODE__DISK_REPORT__STATE__SUSPECT;
    struct map_disk disk;
    const struct disk_observation *key = &(struct disk_observation){.disk = &disk};

    if ((report->state != NODE__DISK_REPORT__STATE__ONLINE && !suspect) ||
        !id_from_bytes(&disk.uuid, report->id.data, report->id.len))
        return;
    struct disk_observation **found = bsearch(&key, poll->by_uuid, poll->map.disk_count,
                                              sizeof(struct disk_observation *), compare_uuids);
    if (!found)
        return;

    struct sighting *sighting =
        node->id == (*found)->disk->node ? &(*found)->home : &(*found)->away;
    if (sighting->node && sighting->events >= report->events)
        return;
    free(sighting->path);
    *sighting = (struct sighting){node,           xstrdup(report->path), suspect,
                                  report->events, report->bad_records,   report->copies,
                                  is_late};
}

static void find_late_node(struct store *store, void *arg)
{
    struct disk_poll *poll = arg;

    poll->has_late_node = false;
    for (size_t i = 0; i < poll->map.node_count; i++)
        poll->has_late_node |= store_node_is_late(store, poll->map.nodes[i].id, poll->loaded_us);
}

static void ask_nodes(struct job *job, struct disk_poll *poll, enum poll_pace pace)
{
    poll->loaded_us = clock_now_us();
    do {
        io_refresh(job);
        if (pace == POLL_PATIENT)
            io_on_loop(job, find_late_node, poll);
    } while (poll->has_late_node && !job_interrupted(job) &&
             clock_now_us() - poll->loaded_us < PATIENCE_US);
}

static void gather_sightings(struct store *store, void *arg)
{
    struct disk_poll *poll = arg;

    for (size_t i = 0; i < poll->map.node_count; i++) {
        const struct map_node *node = &poll->map.nodes[i];
        const Node__NodeReport *report = node->removed ? NULL : store_node_report(store, node->id);
        bool is_late = store_node_is_late(store, node->id, poll->loaded_us);

        for (size_t j = 0; report && j < report->n_disks; j++)
            note_sighting(poll, node, report->disks[j], is_late);
    }
    for (size_t i = 0; i < poll->map.disk_count; i++)
        poll->seen[i].node_is_up = store_node_report(store, poll->map.disks[i].node) != NULL;
}

/* When no disk at all answers, the fault is more likely this process's own. */
static uint64_t effective_delay_ms(struct job *job, const struct disk_poll *poll)
{
    uint64_t delay_ms = job_tuning(job).repair.delay_ms;

    if (job_uptime_ms(job) < MIN(delay_ms, START_GRACE_MS))
        return UINT64_MAX;
    for (size_t i = 0; i < poll->map.disk_count; i++) {
        if (poll->seen[i].home.node)
            return delay_ms;
    }
    return UINT64_MAX;
}

/* The nearest spare is the one that keeps the most stripes safe from the loss of a zone.
 * Within a zone, one with the same label keeps the most on the disks of their class. */
static void call_up_spare(struct disk_poll *poll, size_t leaving)
{
    const struct map_node *node = map_node_by_id(&poll->map, poll->map.disks[leaving].node);
    struct disk_decision *best = NULL;
    int best_nearness = -1;

    for (size_t i = 0; node && i < poll->map.disk_count; i++) {
        struct disk_decision *spare = &poll->decisions[i];

        if (spare->watch.state != DISK_SPARE || spare->watch.missing_since)
            continue;
        bool has_label = strcmp(poll->map.disks[i].label, poll->map.disks[leaving].label) == 0;
        int nearness = 4 * (spare->place->node->zone_id == node->zone_id) + 2 * has_label +
                       (spare->place->node == node);
        if (nearness > best_nearness) {
            best = spare;
            best_nearness = nearness;
        }
    }
    if (best) {
        best->watch.state = DISK_ACTIVE;
        poll->decisions[leaving].watch.replaced = true;
    }
}

static bool has_moved(const struct disk_observation *seen, const struct disk_decision *decision)
{
    return decision->place && (decision->place->node->id != seen->disk->node ||
                               strcmp(decision->place->path, seen->disk->path) != 0);
}

static bool has_changed(const struct disk_observation *seen, const struct disk_decision *decision)
{
    return !disk_watch_equal(&seen->watch, &decision->watch) || has_moved(seen, decision) ||
           decision->watch.state != seen->disk->state;
}

/* Returns whether there is anything to commit. */
static bool judge(struct disk_poll *poll, uint64_t delay_ms)
{
    size_t count = poll->map.disk_count;
    bool changed = false;

    for (size_t i = 0; i < count; i++)
        poll->decisions[i] = disk_decide(&poll->seen[i], poll->now, delay_ms);
    for (size_t i = 0; i < count; i++) {
        if (decision_needs_spare(&poll->decisions[i], &poll->seen[i]))
            call_up_spare(poll, i);
    }
    for (size_t i = 0; i < count; i++)
        changed |= has_changed(&poll->seen[i], &poll->decisions[i]);
    return changed;
}

static enum status commit_decision(struct db *db, const struct disk_observation *seen,
                                   const struct disk_decision *decision)
{
    const struct map_disk *disk = seen->disk;
    enum disk_state state = decision->watch.state;

    if (has_moved(seen, decision))
        TRY(disk_set_location(db, disk->id, decision->place->node->id, decision->place->path));
    if (state != disk->state)
        TRY(disk_store_state(db, disk->id, state));
    if (disk_is_given_up(state) && (state != seen->watch.state || state != disk->state))
        TRY(disk_walk_begin(db, disk->id, WALK_GIVE_UP));
    if (decision->inventory_cause)
        TRY(disk_walk_begin(db, disk->id, WALK_INVENTORY));
    return disk_watch_store(db, &decision->watch);
}

static enum status commit_verdicts(struct db *db, void *arg)
{
    const struct disk_poll *poll = arg;
    struct cluster_head head;

    TRY(cluster_head_load(db, &head));
    if (head.generation != poll->map.head.generation)
        return STATUS_CONFLICT;

    struct disk_record *records = disk_records_load(db, &poll->map);
    enum status status = STATUS_OK;
    for (size_t i = 0; i < poll->map.disk_count && status == STATUS_OK; i++) {
        if (!has_changed(&poll->seen[i], &poll->decisions[i]))
            continue;
        status = disk_watch_equal(&records[i].watch, &poll->seen[i].watch)
                     ? commit_decision(db, &poll->seen[i], &poll->decisions[i])
                     : STATUS_CONFLICT;
    }
    free(records);
    return status;
}

static void log_decision(const struct disk_observation *seen, const struct disk_decision *decision)
{
    const struct map_disk *disk = seen->disk;
    const struct disk_watch *watch = &decision->watch;

    if (has_moved(seen, decision))
        log_info("disk %u is now %s on %s", disk->id, decision->place->path,
                 decision->place->node->name);
    if (watch->state != disk->state)
        log_warning("disk %u (%s) was %s and is now %s", disk->id, disk->path,
                    disk_state_name(disk->state), disk_state_name(watch->state));
    if (decision->inventory_cause)
        log_warning("disk %u (%s) gets an inventory check: %s", disk->id, disk->path,
                    decision->inventory_cause);
    if (*watch->problem.message && strcmp(watch->problem.message, seen->watch.problem.message) != 0)
        log_warning("disk %u: %s", disk->id, watch->problem.message);
}

static enum status poll_once(struct job *job, struct disk_poll *poll, enum poll_pace pace,
                             size_t *awaited)
{
    TRY(job_read(job, load_records, poll));
    ask_nodes(job, poll, pace);
    io_on_loop(job, gather_sightings, poll);
    if (job_interrupted(job))
        return STATUS_CANCELLED;
    if (judge(poll, effective_delay_ms(job, poll))) {
        failpoint("monitor.judged");
        TRY(job_write(job, commit_verdicts, poll));
    }

    *awaited = 0;
    for (size_t i = 0; i < poll->map.disk_count; i++) {
        const struct disk_watch *watch = &poll->decisions[i].watch;

        log_decision(&poll->seen[i], &poll->decisions[i]);
        *awaited += disk_is_in_service(watch->state) && !poll->decisions[i].place &&
                    poll->seen[i].fragments > 0;
    }
    return poll->has_late_node ? STATUS_TIMEOUT : STATUS_OK;
}

static void poll_free(struct disk_poll *poll)
{
    for (size_t i = 0; poll->seen && i < poll->map.disk_count; i++) {
        free(poll->seen[i].home.path);
        free(poll->seen[i].away.path);
    }
    free(poll->seen);
    free(poll->by_uuid);
    free(poll->decisions);
    cluster_map_free(&poll->map);
}

enum status poll_disks(struct job *job, enum poll_pace pace, size_t *awaited)
{
    enum status status = STATUS_CONFLICT;

    for (int tries = 0; status == STATUS_CONFLICT && tries < MAX_TRIES; tries++) {
        struct disk_poll poll = {0};

        status = poll_once(job, &poll, pace, awaited);
        poll_free(&poll);
    }
    return status;
}
