/* closed -> identifying -> identified -> loading -> serving -> closed
 *
 * A change queues steps on the bays, and waits until each bay is idle or hung. A bay that was left
 * hung keeps its stage, and a later probe goes on from there. */
#include "storaged/assembly.h"

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"

enum {
    /* Removed bays last until their disks answer, and each keeps a thread. */
    MAX_UNLISTED_BAYS = 64,
    MAX_POLL_MS = 20
};

/* The thread that makes changes reads without the lock, and takes it to write. */
struct assembly {
    struct id cluster;
    struct disk_options options;
    uint64_t timeout_ms;
    pthread_mutex_t mutex;
    TAILQ_HEAD(, bay) bays;
    size_t bay_count;
    atomic_size_t listed_count;
    struct watermark watermark;
};

static struct bay *bay_at(const struct assembly *assembly, const char *path)
{
    struct bay *bay;
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (bay->is_listed && strcmp(bay->path, path) == 0)
            return bay;
    return NULL;
}

/* Where the disk is served, or else where it last was. */
static struct bay *bay_of(const struct assembly *assembly, const struct id *id)
{
    struct bay *bay;
    struct bay *found = NULL;
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (bay->is_listed && !id_is_zero(id) && id_equal(&bay->last_served_id, id) &&
            (!found || bay->stage == BAY_SERVING))
            found = bay;
    return found;
}

/* Where the disk is served, or is about to be. */
static const struct bay *bay_holding(const struct assembly *assembly, const struct id *id)
{
    struct bay *bay;
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (bay->stage >= BAY_LOADING && id_equal(&bay->shown_id, id))
            return bay;
    return NULL;
}

static struct bay *add_bay(struct assembly *assembly, const char *path)
{
    struct bay *bay = bay_new(path);
    pthread_mutex_lock(&assembly->mutex);
    TAILQ_INSERT_TAIL(&assembly->bays, bay, link);
    assembly->bay_count++;
    pthread_mutex_unlock(&assembly->mutex);
    return bay;
}

static void set_listed(struct assembly *assembly, struct bay *bay, bool is_listed)
{
    pthread_mutex_lock(&assembly->mutex);
    assembly->listed_count += is_listed;
    assembly->listed_count -= bay->is_listed;
    bay->is_listed = is_listed;
    pthread_mutex_unlock(&assembly->mutex);
}

static void set_stage(struct assembly *assembly, struct bay *bay, enum bay_stage stage)
{
    pthread_mutex_lock(&assembly->mutex);
    bay->stage = stage;
    pthread_mutex_unlock(&assembly->mutex);
}

static void close_bay(struct assembly *assembly, struct bay *bay)
{
    if (bay->stage == BAY_CLOSED)
        return;
    set_stage(assembly, bay, BAY_CLOSED);
    bay_close(bay);
}

static enum status take_offline(struct assembly *assembly, struct bay *bay, struct id shown_id,
                                enum status status, const struct error *problem)
{
    if (bay->is_listed && strcmp(bay->problem.message, problem->message) != 0)
        log_warning("%s", problem->message);
    pthread_mutex_lock(&assembly->mutex);
    bay->stage = BAY_CLOSED;
    bay->shown_id = shown_id;
    bay->problem = *problem;
    pthread_mutex_unlock(&assembly->mutex);
    bay_close(bay);
    return status;
}

static void free_unlisted(struct assembly *assembly)
{
    for (struct bay *bay = TAILQ_FIRST(&assembly->bays), *next; bay; bay = next) {
        next = TAILQ_NEXT(bay, link);
        if (bay->is_listed || !bay_is_idle(bay))
            continue;
        pthread_mutex_lock(&assembly->mutex);
        TAILQ_REMOVE(&assembly->bays, bay, link);
        assembly->bay_count--;
        pthread_mutex_unlock(&assembly->mutex);
        bay_free(bay);
    }
}

bool assembly_watch(struct assembly *assembly)
{
    struct bay *bay;
    bool has_hung = false;
    pthread_mutex_lock(&assembly->mutex);
    TAILQ_FOREACH(bay, &assembly->bays, link) {
        bay_watch(bay, assembly->timeout_ms);
        has_hung |= bay->is_overdue;
    }
    pthread_mutex_unlock(&assembly->mutex);
    return has_hung;
}

bool assembly_is_busy(struct assembly *assembly)
{
    struct bay *bay;
    assembly_watch(assembly);
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (!bay_is_idle(bay) && !bay->is_overdue)
            return true;
    return false;
}

static void await_steps(struct assembly *assembly)
{
    for (uint64_t pause_ms = 1; assembly_is_busy(assembly); pause_ms += pause_ms < MAX_POLL_MS)
        clock_sleep_ms(pause_ms);
}

struct watermark assembly_raise_watermark(struct assembly *assembly, struct watermark told)
{
    struct bay *bay;
    pthread_mutex_lock(&assembly->mutex);
    if (watermark_before(assembly->watermark, told)) {
        assembly->watermark = told;
        TAILQ_FOREACH(bay, &assembly->bays, link)
            if (bay->stage == BAY_SERVING)
                disk_raise_watermark(bay->disk, told);
    }
    struct watermark highest = assembly->watermark;
    pthread_mutex_unlock(&assembly->mutex);
    return highest;
}

static void begin_identifying(struct assembly *assembly, struct bay *bay)
{
    set_stage(assembly, bay, BAY_IDENTIFYING);
    bay_identify(bay);
}

static enum status refuse_clone(struct assembly *assembly, struct bay *bay,
                                const struct bay *original)
{
    struct error problem;
    error_set(&problem, STATUS_EXISTS,
              "%s is a clone of disk %s at %s. Take it out of the config, or empty it and have "
              "storectl format it",
              bay->path, id_text(&disk_identity(bay->disk)->disk).chars, original->path);
    return take_offline(assembly, bay, (struct id){0}, STATUS_EXISTS, &problem);
}

/* The end_ functions take an idle bay. On a failure they close it, and `problem` says why. */
static enum status end_identifying(struct assembly *assembly, struct bay *bay)
{
    if (bay->status != STATUS_OK)
        return take_offline(assembly, bay, (struct id){0}, bay->status, &bay->failure);

    const struct superblock *identity = disk_identity(bay->disk);
    if (!id_equal(&identity->cluster, &assembly->cluster)) {
        struct error problem;
        error_set(&problem, STATUS_DENIED,
                  "%s is a foreign disk, of cluster %s. Give it back to that cluster, or empty it "
                  "and have storectl format it",
                  bay->path, id_text(&identity->cluster).chars);
        return take_offline(assembly, bay, identity->disk, STATUS_DENIED, &problem);
    }
    const struct bay *twin = bay_holding(assembly, &identity->disk);
    if (twin)
        return refuse_clone(assembly, bay, twin);
    set_stage(assembly, bay, BAY_IDENTIFIED);
    return STATUS_OK;
}

/* Of two directories with one UUID, the one that has seen more is the disk. */
static void settle_twins(struct assembly *assembly, struct bay *first, struct bay *second)
{
    if (first->stage != BAY_IDENTIFIED || second->stage != BAY_IDENTIFIED)
        return;
    const struct superblock *a = disk_identity(first->disk);
    const struct superblock *b = disk_identity(second->disk);
    if (!id_equal(&a->disk, &b->disk))
        return;
    if (a->events != b->events ? a->events < b->events : a->generation < b->generation)
        refuse_clone(assembly, first, second);
    else
        refuse_clone(assembly, second, first);
}

static void begin_loading(struct assembly *assembly, struct bay *bay)
{
    const struct superblock *identity = disk_identity(bay->disk);

    /* Now, so that it fences an old catalog even if the disk hangs while it is loaded. */
    assembly_raise_watermark(assembly, identity->watermark);
    pthread_mutex_lock(&assembly->mutex);
    bay->stage = BAY_LOADING;
    bay->shown_id = identity->disk;
    pthread_mutex_unlock(&assembly->mutex);
    bay_load(bay, &assembly->options);
}

static enum status end_loading(struct assembly *assembly, struct bay *bay)
{
    if (bay->status != STATUS_OK)
        return take_offline(assembly, bay, bay->shown_id, bay->status, &bay->failure);

    pthread_mutex_lock(&assembly->mutex);
    disk_raise_watermark(bay->disk, assembly->watermark);
    bay->stage = BAY_SERVING;
    bay->last_served_id = bay->shown_id;
    pthread_mutex_unlock(&assembly->mutex);
    log_info("serving disk %s at %s", id_text(&bay->shown_id).chars, bay->path);
    return STATUS_OK;
}

static bool is_idle_in(const struct bay *bay, enum bay_stage stage)
{
    return bay->is_listed && bay->stage == stage && bay_is_idle(bay);
}

/* Tries every offline bay, side by side. */
static void open_bays(struct assembly *assembly)
{
    struct bay *bay;
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (is_idle_in(bay, BAY_CLOSED))
            begin_identifying(assembly, bay);
    await_steps(assembly);

    TAILQ_FOREACH(bay, &assembly->bays, link) {
        if (is_idle_in(bay, BAY_IDENTIFYING))
            end_identifying(assembly, bay);
        for (struct bay *earlier = TAILQ_FIRST(&assembly->bays); earlier != bay;
             earlier = TAILQ_NEXT(earlier, link))
            settle_twins(assembly, earlier, bay);
    }
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (bay->stage == BAY_IDENTIFIED)
            begin_loading(assembly, bay);
    await_steps(assembly);

    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (is_idle_in(bay, BAY_LOADING))
            end_loading(assembly, bay);
}

struct assembly *assembly_new(const struct id *cluster, const struct disk_options *options,
                              uint64_t timeout_ms, const struct string_list *paths)
{
    struct assembly *assembly = xcalloc(1, sizeof *assembly);
    assembly->cluster = *cluster;
    assembly->options = *options;
    assembly->timeout_ms = timeout_ms;
    pthread_mutex_init(&assembly->mutex, NULL);
    TAILQ_INIT(&assembly->bays);
    for (size_t i = 0; i < paths->count; i++)
        set_listed(assembly, add_bay(assembly, paths->items[i]), true);
    open_bays(assembly);
    return assembly;
}

void assembly_wind_down(struct assembly *assembly)
{
    struct bay *bay;
    pthread_mutex_lock(&assembly->mutex);
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (bay->stage == BAY_SERVING)
            disk_wind_down(bay->disk);
    pthread_mutex_unlock(&assembly->mutex);
}

void assembly_close(struct assembly *assembly)
{
    struct bay *bay;
    TAILQ_FOREACH(bay, &assembly->bays, link) {
        close_bay(assembly, bay);
        set_listed(assembly, bay, false);
    }
}

bool assembly_free(struct assembly *assembly)
{
    struct bay *bay;
    free_unlisted(assembly);
    TAILQ_FOREACH(bay, &assembly->bays, link)
        log_warning("stopping without %s. The process ends when that disk answers", bay->path);
    if (assembly->bay_count > 0)
        return false;
    pthread_mutex_destroy(&assembly->mutex);
    free(assembly);
    return true;
}

static void close_vanished(struct assembly *assembly)
{
    struct bay *bay;
    TAILQ_FOREACH(bay, &assembly->bays, link) {
        struct disk_report report;
        if (bay->stage != BAY_SERVING)
            continue;
        disk_report(bay->disk, &report);
        if (report.vanished)
            take_offline(assembly, bay, (struct id){0}, STATUS_OFFLINE, &report.problem);
    }
}

/* A disk that vanished stays offline for a round, in case it is still being emptied or copied. */
void assembly_probe(struct assembly *assembly)
{
    open_bays(assembly);
    close_vanished(assembly);
    free_unlisted(assembly);
}

static enum status require_wanted(const struct new_disk *wanted, const struct id *found,
                                  struct error *error)
{
    if (id_equal(found, &wanted->id) || (wanted->adopt && id_is_zero(&wanted->id)))
        return STATUS_OK;
    return error_set(error, STATUS_EXISTS,
                     "%s is not blank: it is disk %s of this cluster. Adopt it, or empty it",
                     wanted->path, id_text(found).chars);
}

/* Fails if the bay hangs. */
static enum status await_bay(struct assembly *assembly, const struct bay *bay, struct error *error)
{
    await_steps(assembly);
    return bay_is_idle(bay) ? STATUS_OK : bay_describe_hang(bay, error);
}

static enum status format_wanted(struct assembly *assembly, struct bay *bay,
                                 const struct new_disk *wanted, struct error *error)
{
    const struct bay *twin = bay_holding(assembly, &wanted->id);
    if (twin)
        return error_set(error, STATUS_EXISTS, "disk %s is in service at %s. Give %s a new UUID",
                         id_text(&wanted->id).chars, twin->path, wanted->path);

    struct superblock superblock = {.cluster = assembly->cluster,
                                    .node = assembly->options.node,
                                    .disk = wanted->id,
                                    .capacity_bytes = wanted->capacity_bytes};
    string_copy(superblock.zone, sizeof superblock.zone, assembly->options.zone);
    bay_format(bay, &superblock);
    return await_bay(assembly, bay, error);
}

/* Passes on the result of an end_ function. */
static enum status explain(const struct bay *bay, enum status status, struct error *error)
{
    return status == STATUS_OK ? status : error_set(error, status, "%s", bay->problem.message);
}

static enum status open_wanted(struct assembly *assembly, struct bay *bay,
                               const struct new_disk *wanted, struct error *error)
{
    begin_identifying(assembly, bay);
    TRY(await_bay(assembly, bay, error));
    if (bay->status == STATUS_NOT_FOUND && !wanted->adopt)
        TRY(format_wanted(assembly, bay, wanted, error));
    TRY(explain(bay, end_identifying(assembly, bay), error));
    TRY(require_wanted(wanted, &disk_identity(bay->disk)->disk, error));
    begin_loading(assembly, bay);
    TRY(await_bay(assembly, bay, error));
    return explain(bay, end_loading(assembly, bay), error);
}

enum status assembly_add(struct assembly *assembly, const struct new_disk *wanted,
                         struct error *error)
{
    struct bay *bay;
    /* The drive may have been changed a moment ago, and not been missed yet. */
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (is_idle_in(bay, BAY_SERVING) && !bay_is_hung(bay))
            bay_check(bay);
    await_steps(assembly);
    close_vanished(assembly);
    await_steps(assembly);
    free_unlisted(assembly);

    bay = bay_at(assembly, wanted->path);
    if (bay && (bay_is_hung(bay) || !bay_is_idle(bay)))
        return bay_describe_hang(bay, error);
    if (bay && bay->stage == BAY_SERVING)
        return require_wanted(wanted, &bay->shown_id, error);
    if (!bay && assembly->bay_count - assembly->listed_count >= MAX_UNLISTED_BAYS)
        return error_set(error, STATUS_BUSY,
                         "the node still waits for %d hung directories. Restart it",
                         MAX_UNLISTED_BAYS);
    if (!bay)
        bay = add_bay(assembly, wanted->path);

    close_bay(assembly, bay);
    enum status status = open_wanted(assembly, bay, wanted, error);
    if (status == STATUS_OK)
        set_listed(assembly, bay, true);
    else
        close_bay(assembly, bay);
    await_steps(assembly);
    return status;
}

char *assembly_path_of(struct assembly *assembly, const struct id *id)
{
    struct bay *bay;
    const struct bay *found = bay_of(assembly, id);
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (!found && bay->is_listed && !id_is_zero(id) && id_equal(&bay->shown_id, id))
            found = bay;
    return found ? xstrdup(found->path) : NULL;
}

void assembly_remove(struct assembly *assembly, const char *path)
{
    struct bay *bay = bay_at(assembly, path);
    if (!bay)
        return;
    log_info("%s is being removed", path);
    set_listed(assembly, bay, false);
    close_bay(assembly, bay);
    await_steps(assembly);
    free_unlisted(assembly);
}

size_t assembly_disk_count(const struct assembly *assembly)
{
    return assembly->listed_count;
}

enum status assembly_acquire(struct assembly *assembly, const struct id *id, struct bay **acquired,
                             struct error *error)
{
    enum status status = STATUS_OK;

    pthread_mutex_lock(&assembly->mutex);
    struct bay *bay = bay_of(assembly, id);
    if (bay && bay_is_hung(bay)) {
        status = bay_describe_hang(bay, error);
    } else if (!bay || bay->stage != BAY_SERVING) {
        status = error_set(error, STATUS_OFFLINE, "disk %s is not in service on this node%s%s",
                           id_text(id).chars, bay ? ": " : "", bay ? bay->problem.message : "");
    } else {
        bay_acquire(bay);
        *acquired = bay;
    }
    pthread_mutex_unlock(&assembly->mutex);
    return status;
}

static void report_bay(const struct bay *bay, struct path_report *report)
{
    *report = (struct path_report){xstrdup(bay->path), bay->shown_id, .hung = bay_is_hung(bay),
                                   .disk.problem = bay->problem};
    if (report->hung)
        bay_describe_hang(bay, &report->disk.problem);
    if (report->hung || bay->stage != BAY_SERVING)
        return;
    disk_report(bay->disk, &report->disk);
    report->online = !report->disk.vanished;
    if (!report->online)
        *report = (struct path_report){report->path, .disk.problem = report->disk.problem};
}

size_t assembly_report(struct assembly *assembly, struct path_report **reports)
{
    struct bay *bay;
    size_t count = 0;

    pthread_mutex_lock(&assembly->mutex);
    *reports = xcalloc(assembly->bay_count + 1, sizeof **reports);
    TAILQ_FOREACH(bay, &assembly->bays, link)
        if (bay->is_listed)
            report_bay(bay, &(*reports)[count++]);
    pthread_mutex_unlock(&assembly->mutex);
    return count;
}

void path_reports_free(struct path_report *reports, size_t count)
{
    for (size_t i = 0; i < count; i++)
        free(reports[i].path);
    free(reports);
}
