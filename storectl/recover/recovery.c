#include "storectl/recover/recovery.h"

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/names/buckets.h"
#include "common/stripe/health/health.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"

enum {
    STEP_COUNT = 4,
    MAX_LISTED_LOSSES = 10000,
    JOURNAL_REDUNDANCY = 2 /* in a cluster of three disks or more */
};

void recovery_doubt(struct recovery *recovery, const char *format, ...)
{
    SCOPED_TEXT line = {0};
    SCOPED_TEXT printable = {0};
    va_list arguments;

    va_start(arguments, format);
    text_vprintf(&line, format, arguments);
    va_end(arguments);
    text_add_printable(&printable, line.data, line.length);
    json_array_append_new(member(recovery->report, "doubts"), json_string(printable.data));
}

void recovery_count(struct recovery *recovery, const char *name, int64_t more)
{
    set_number(recovery->report, name, member_number(recovery->report, name) + more);
}

void recovery_lose(struct recovery *recovery, const struct id *stripe, const char *bucket,
                   struct bytes key, const char *reason)
{
    json_t *list = member(recovery->report, "lost");
    SCOPED_STRING *name = bucket ? xstrndup((const char *)key.data, key.length) : NULL;

    recovery_count(recovery, "lost_count", 1);
    if (json_array_size(list) < MAX_LISTED_LOSSES)
        json_array_append_new(list, object_of("bucket", bucket, "key", name, "stripe",
                                              id_text(stripe).chars, "reason", reason, NULL));
}

enum status recovery_goes_on(struct recovery *recovery)
{
    if (interrupted())
        return error_set(recovery->error, STATUS_CANCELLED, "interrupted");
    if (recovery->access->has_stopped)
        return error_set(recovery->error, STATUS_UNAVAILABLE, "%s",
                         recovery->access->stop_cause.message);
    return STATUS_OK;
}

static enum status load_map(struct recovery *recovery)
{
    const struct node_access *access = recovery->access;
    struct cluster_map *map = &recovery->map;
    struct keyring keyring = {0};

    if (cluster_map_load(restore_db(recovery->restore), map) != STATUS_OK ||
        !id_equal(&map->head.cluster, &access->cluster_id))
        return error_set(recovery->error, STATUS_CORRUPT,
                         "the journal on the disks does not describe cluster %s",
                         id_text(&access->cluster_id).chars);

    for (size_t i = 0; i < access->keyring.count; i++)
        keyring_put(&keyring, &access->keyring.keys[i]);
    enum status status =
        keyring_match(&keyring, map->keys, map->key_count, access->key_file, recovery->error);
    keyring_free(&keyring);
    return status;
}

/* The journal survives a zone, or a node in a cluster of one zone, or else two disks. With more
 * than that missing, its end could be missing without a trace. */
static void judge_missing_disks(struct recovery *recovery)
{
    const struct cluster_map *map = &recovery->map;
    const struct map_node *first = NULL;
    bool one_node = true;
    bool one_zone = true;
    size_t missing = 0;
    size_t present = 0;

    for (size_t i = 0; i < map->disk_count; i++) {
        const struct map_disk *disk = &map->disks[i];
        const struct map_node *node = map_node_by_id(map, disk->node);
        if (disk->state == DISK_RETIRED || disk->state == DISK_SPARE)
            continue;
        if (node_access_has_disk(recovery->access, &disk->uuid)) {
            present++;
            continue;
        }
        json_array_append_new(
            member(recovery->report, "missing_disks"),
            object_of("node", node->name, "zone", node->zone, "path", disk->path, NULL));
        if (disk->state == DISK_ABSENT)
            continue;
        first = first ? first : node;
        one_node &= node == first;
        one_zone &= node->zone_id == first->zone_id;
        missing++;
    }
    for (size_t i = 0; first && i < map->disk_count; i++) {
        const struct map_node *node = map_node_by_id(map, map->disks[i].node);
        if (one_zone && node->zone_id != first->zone_id && map->disks[i].state == DISK_ACTIVE)
            return;
    }
    if (present == 0 || (!one_node && missing > JOURNAL_REDUNDANCY))
        recovery_doubt(recovery,
                       "%zu of %zu disks are missing, which is more than the journal is sure to "
                       "survive",
                       missing, missing + present);
}

/* Whatever only such a node has would be deleted later, although it is there to be read. */
static void doubt_slow_nodes(struct recovery *recovery)
{
    const struct node_access *access = recovery->access;

    for (size_t i = 0; i < access->node_count; i++) {
        const struct attendance *each = &access->nodes[i];
        if (each->presence == PRESENCE_SLOW)
            recovery_doubt(recovery,
                           "node %s is alive but slow (%s): give it a longer --timeout, or stop it",
                           each->node->identity.name, each->problem.message);
    }
}

static void doubt_slow_disks(struct recovery *recovery)
{
    const struct node_access *access = recovery->access;

    for (size_t i = 0; i < access->disk_count; i++) {
        if (access->disks[i].is_slow)
            recovery_doubt(recovery, "disk %s is in service, but did not list its copies in time",
                           id_text(&access->disks[i].uuid).chars);
    }
}

static bool lose_object(const struct stripe_object *object, void *arg)
{
    recovery_lose(arg, &object->stripe, object->bucket, object->key,
                  "it is listed, but the disks that answer cannot decode it");
    return true;
}

static enum status list_lost_objects(struct recovery *recovery)
{
    const struct cluster_map *map = &recovery->map;
    struct disk_set up = {xcalloc(map->disk_count + 1, sizeof(bool)), .limit = map->disk_count + 1};

    for (size_t i = 0; i < map->disk_count; i++)
        up.has[i + 1] = map->disks[i].state != DISK_RETIRED &&
                        node_access_has_disk(recovery->access, &map->disks[i].uuid);
    enum status status =
        health_each_lost_object(restore_db(recovery->restore), &up, lose_object, recovery);
    disk_set_free(&up);
    return status;
}

/* The new catalog does not name the old journal, so the sweep deletes it. Nothing is deleted
 * before there is a new checkpoint. */
static enum status give_up_old_journal(struct recovery *recovery)
{
    uint64_t last = 0;

    for (size_t i = 0; i < recovery->journal.copy_count; i++) {
        uint64_t lease = recovery->journal.copies[i].fragment.copy.lease;
        if (i == 0 || lease != last)
            TRY(restore_sweep_lease(recovery->restore, lease));
        last = lease;
    }
    return STATUS_OK;
}

struct lease_search {
    struct recovery *recovery;
    uint64_t last;
    enum status status;
};

static bool end_lease_if_unknown(const struct found_copy *copy, void *arg)
{
    struct lease_search *search = arg;
    struct restore *restore = search->recovery->restore;
    uint64_t lease = copy->fragment.copy.lease;

    if (lease != search->last && search->status == STATUS_OK &&
        !lease_exists(restore_db(restore), lease))
        search->status = restore_sweep_lease(restore, lease);
    search->last = lease;
    return false;
}

/* Nothing was acknowledged under a lease that the journal lacks. But the sweep passes over a lease
 * that it does not know, so its copies would stay on the disks for ever. */
static enum status give_up_unknown_leases(struct recovery *recovery)
{
    struct lease_search search = {.recovery = recovery};
    struct inventory none = {0};

    inventory_take(&none, recovery->access,
                   &(struct inventory_filter){.wants = end_lease_if_unknown, .arg = &search});
    inventory_free(&none);
    return search.status;
}

static enum status count_names(struct recovery *recovery)
{
    struct db *db = restore_db(recovery->restore);
    struct bucket_usage used = {0};
    int64_t buckets = 0;
    int64_t keys = 0;

    TRY(buckets_sum(db, &buckets, &used));
    TRY(access_keys_count(db, &keys));
    set_number(recovery->report, "buckets", buckets);
    set_number(recovery->report, "objects", used.objects);
    set_number(recovery->report, "bytes", used.bytes);
    set_number(recovery->report, "access_keys", keys);
    return STATUS_OK;
}

static enum status take_stock(struct recovery *recovery)
{
    TRY(give_up_unknown_leases(recovery));
    doubt_slow_disks(recovery);
    judge_missing_disks(recovery);
    TRY(list_lost_objects(recovery));
    TRY(count_names(recovery));
    return give_up_old_journal(recovery);
}

/* Only a terminal gets the bars, so a log has these lines. */
static void announce(int step, const char *what)
{
    complain("step %d of %d: %s", step, STEP_COUNT, what);
}

static enum status begin_epoch(struct recovery *recovery)
{
    struct watermark start = {
        .epoch = MAX(recovery->highest_epoch, recovery->access->watermark.epoch) + 1,
        .sequence = recovery->reached.sequence,
    };

    set_number(recovery->report, "epoch", (int64_t)start.epoch);
    return restore_begin_epoch(recovery->restore, start, recovery->error);
}

static enum status run_steps(struct recovery *recovery)
{
    announce(1, "replaying the journal");
    TRY(replay_journal(recovery));
    announce(2, "building the indexes");
    TRY(restore_end_journal(recovery->restore, recovery->error));
    TRY(load_map(recovery));
    TRY(begin_epoch(recovery));
    announce(3, "reading the stripes from after the journal's end");
    TRY(publish_unjournaled_stripes(recovery));

    announce(4, "checking the new catalog");
    enum status status = take_stock(recovery);
    if (status != STATUS_OK)
        return error_set(recovery->error, status, "cannot check the new catalog: %s",
                         status_text(status));

    return restore_finish(recovery->restore, recovery->error);
}

enum status recovery_run(struct recovery *recovery)
{
    recovery->report = json_pack("{s:[], s:[], s:[], s:i, s:i, s:i}", "doubts", "missing_disks",
                                 "lost", "lost_count", 0, "later_objects", 0, "later_parts", 0);
    doubt_slow_nodes(recovery);
    enum status status = run_steps(recovery);

    /* A step whose reads were cut short may have blamed the journal or the key. */
    enum status cut_short = recovery_goes_on(recovery);
    if (cut_short != STATUS_OK)
        status = cut_short;

    restore_close(recovery->restore);
    cluster_map_free(&recovery->map);
    inventory_free(&recovery->journal);
    return status;
}
