#include "storaged/assembly.h"

#include "common/base/log.h"
#include "storaged/superblock.h"

enum {
    CLIENT_READERS = 8,
    BACKGROUND_READERS = 4,
    MAX_QUEUED_READS = 8192
};

/* A directory that the node looks at. */
struct bay {
    char *path;
    struct served_disk *served; /* NULL while offline */
    struct id shown_id;
    struct id last_served_id;
    struct error problem;
};

/* The thread that makes changes reads without the lock, and takes it to write. */
struct assembly {
    struct id cluster;
    struct disk_options options;
    pthread_mutex_t mutex;
    pthread_cond_t released;
    struct bay *bays;
    size_t bay_count;
    struct watermark watermark;
};

static struct bay *bay_at(const struct assembly *assembly, const char *path)
{
    for (size_t i = 0; i < assembly->bay_count; i++)
        if (strcmp(assembly->bays[i].path, path) == 0)
            return &assembly->bays[i];
    return NULL;
}

/* Where the disk is served, or else where it last was. */
static struct bay *bay_of(const struct assembly *assembly, const struct id *id)
{
    struct bay *found = NULL;
    for (size_t i = 0; i < assembly->bay_count && !id_is_zero(id); i++) {
        struct bay *bay = &assembly->bays[i];
        if (id_equal(&bay->last_served_id, id) && (!found || bay->served))
            found = bay;
    }
    return found;
}

static struct bay *add_bay(struct assembly *assembly, const char *path)
{
    pthread_mutex_lock(&assembly->mutex);
    assembly->bays = xreallocarray(assembly->bays, assembly->bay_count + 1, sizeof(struct bay));
    struct bay *bay = &assembly->bays[assembly->bay_count++];
    *bay = (struct bay){.path = xstrdup(path)};
    error_set(&bay->problem, STATUS_OFFLINE, "%s is being opened", path);
    pthread_mutex_unlock(&assembly->mutex);
    return bay;
}

static void set_offline(struct assembly *assembly, struct bay *bay, struct id shown_id,
                        const struct error *problem)
{
    if (strcmp(bay->problem.message, problem->message) != 0)
        log_warning("%s", problem->message);
    pthread_mutex_lock(&assembly->mutex);
    bay->shown_id = shown_id;
    bay->problem = *problem;
    pthread_mutex_unlock(&assembly->mutex);
}

struct watermark assembly_raise_watermark(struct assembly *assembly, struct watermark told)
{
    pthread_mutex_lock(&assembly->mutex);
    if (watermark_before(assembly->watermark, told)) {
        assembly->watermark = told;
        for (size_t i = 0; i < assembly->bay_count; i++)
            if (assembly->bays[i].served)
                disk_raise_watermark(assembly->bays[i].served->disk, told);
    }
    struct watermark highest = assembly->watermark;
    pthread_mutex_unlock(&assembly->mutex);
    return highest;
}

static void serve(struct assembly *assembly, struct bay *bay, struct disk *disk)
{
    struct served_disk *served = xcalloc(1, sizeof *served);
    served->disk = disk;
    served->client_readers = workers_new("reader", CLIENT_READERS, MAX_QUEUED_READS);
    fair_queue_init(&served->waiting_reads.queue);
    pthread_mutex_init(&served->waiting_lock, NULL);
    served->background_readers = workers_new("background", BACKGROUND_READERS, MAX_QUEUED_READS);
    assembly_raise_watermark(assembly, disk_identity(disk)->watermark);

    pthread_mutex_lock(&assembly->mutex);
    disk_raise_watermark(disk, assembly->watermark);
    bay->served = served;
    bay->shown_id = bay->last_served_id = disk_identity(disk)->disk;
    pthread_mutex_unlock(&assembly->mutex);
    log_info("serving disk %s at %s", id_text(&bay->shown_id).chars, bay->path);
}

static void stop_serving(struct assembly *assembly, struct bay *bay)
{
    struct served_disk *served = bay->served;
    if (!served)
        return;
    pthread_mutex_lock(&assembly->mutex);
    bay->served = NULL;
    disk_wind_down(served->disk);
    while (served->users > 0)
        pthread_cond_wait(&assembly->released, &assembly->mutex);
    pthread_mutex_unlock(&assembly->mutex);

    workers_free(served->client_readers);
    workers_free(served->background_readers);
    pthread_mutex_destroy(&served->waiting_lock);
    disk_close(served->disk);
    free(served);
}

/* A directory on its way into service. */
struct candidate {
    struct assembly *assembly;
    const char *path;
    struct disk *disk; /* NULL once refused */
    struct id shown_id;
    enum status status;
    struct error problem;
    pthread_t loader;
    bool is_loading;
};

static void refuse(struct candidate *candidate, enum status status)
{
    candidate->status = status;
    disk_close(candidate->disk);
    candidate->disk = NULL;
}

static void refuse_clone(struct candidate *candidate, const char *original_path)
{
    error_set(&candidate->problem, STATUS_EXISTS,
              "%s is a clone of disk %s at %s. Take it out of the config, or empty it and run: "
              "storectl disk add %s",
              candidate->path, id_text(&candidate->shown_id).chars, original_path, candidate->path);
    candidate->shown_id = (struct id){0};
    refuse(candidate, STATUS_EXISTS);
}

static void identify(struct assembly *assembly, const char *path, struct candidate *candidate)
{
    *candidate = (struct candidate){.assembly = assembly, .path = path};
    candidate->status = disk_identify(path, false, &candidate->disk, &candidate->problem);
    if (candidate->status != STATUS_OK)
        return;

    const struct superblock *identity = disk_identity(candidate->disk);
    const struct bay *twin = bay_of(assembly, &identity->disk);
    candidate->shown_id = identity->disk;
    if (!id_equal(&identity->cluster, &assembly->cluster))
        refuse(candidate, error_set(&candidate->problem, STATUS_DENIED,
                                    "%s is a foreign disk, of cluster %s. Give it back to that "
                                    "cluster, or empty it and run: storectl disk add %s",
                                    path, id_text(&identity->cluster).chars, path));
    else if (twin && twin->served)
        refuse_clone(candidate, twin->path);
}

static void *load(void *arg)
{
    struct candidate *candidate = arg;
    enum status status = disk_load(candidate->disk, &candidate->problem);
    if (status == STATUS_OK)
        disk_start(candidate->disk, &candidate->assembly->options);
    else
        refuse(candidate, status);
    return NULL;
}

/* Of two directories with one UUID, the one that has seen more is the disk. */
static void settle_twins(struct candidate *first, struct candidate *second)
{
    if (!first->disk || !second->disk || !id_equal(&first->shown_id, &second->shown_id))
        return;
    const struct superblock *a = disk_identity(first->disk);
    const struct superblock *b = disk_identity(second->disk);
    if (a->events != b->events ? a->events < b->events : a->generation < b->generation)
        refuse_clone(first, second->path);
    else
        refuse_clone(second, first->path);
}

/* Tries every offline bay, and loads the disks side by side. */
static void open_bays(struct assembly *assembly)
{
    size_t count = assembly->bay_count;
    struct candidate *candidates = xcalloc(count + 1, sizeof *candidates);

    for (size_t i = 0; i < count; i++) {
        if (!assembly->bays[i].served)
            identify(assembly, assembly->bays[i].path, &candidates[i]);
        for (size_t earlier = 0; earlier < i; earlier++)
            settle_twins(&candidates[earlier], &candidates[i]);
    }
    for (struct candidate *candidate = candidates; candidate < candidates + count; candidate++) {
        candidate->is_loading = candidate->disk != NULL;
        if (candidate->is_loading)
            candidate->loader = thread_start("loader", load, candidate);
    }
    for (size_t i = 0; i < count; i++) {
        struct candidate *candidate = &candidates[i];
        if (candidate->is_loading)
            pthread_join(candidate->loader, NULL);
        if (candidate->disk)
            serve(assembly, &assembly->bays[i], candidate->disk);
        else if (candidate->path)
            set_offline(assembly, &assembly->bays[i], candidate->shown_id, &candidate->problem);
    }
    free(candidates);
}

struct assembly *assembly_new(const struct id *cluster, const struct disk_options *options,
                              const struct string_list *paths)
{
    struct assembly *assembly = xcalloc(1, sizeof *assembly);
    assembly->cluster = *cluster;
    assembly->options = *options;
    pthread_mutex_init(&assembly->mutex, NULL);
    pthread_cond_init(&assembly->released, NULL);
    for (size_t i = 0; i < paths->count; i++)
        add_bay(assembly, paths->items[i]);
    open_bays(assembly);
    return assembly;
}

void assembly_wind_down(struct assembly *assembly)
{
    pthread_mutex_lock(&assembly->mutex);
    for (size_t i = 0; i < assembly->bay_count; i++)
        if (assembly->bays[i].served)
            disk_wind_down(assembly->bays[i].served->disk);
    pthread_mutex_unlock(&assembly->mutex);
}

void assembly_free(struct assembly *assembly)
{
    for (size_t i = 0; i < assembly->bay_count; i++) {
        stop_serving(assembly, &assembly->bays[i]);
        free(assembly->bays[i].path);
    }
    pthread_mutex_destroy(&assembly->mutex);
    pthread_cond_destroy(&assembly->released);
    free(assembly->bays);
    free(assembly);
}

static void close_if_vanished(struct assembly *assembly, struct bay *bay)
{
    struct disk_report report;
    if (!bay->served)
        return;
    disk_report(bay->served->disk, &report);
    if (report.vanished) {
        set_offline(assembly, bay, (struct id){0}, &report.problem);
        stop_serving(assembly, bay);
    }
}

/* A disk that vanished stays offline for a round, in case it is still being emptied or copied. */
void assembly_probe(struct assembly *assembly)
{
    open_bays(assembly);
    for (size_t i = 0; i < assembly->bay_count; i++)
        close_if_vanished(assembly, &assembly->bays[i]);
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

static enum status format_wanted(struct assembly *assembly, const struct new_disk *wanted,
                                 struct error *error)
{
    const struct bay *twin = bay_of(assembly, &wanted->id);
    if (twin && twin->served)
        return error_set(error, STATUS_EXISTS, "disk %s is in service at %s. Give %s a new UUID",
                         id_text(&wanted->id).chars, twin->path, wanted->path);

    struct superblock superblock = {.cluster = assembly->cluster,
                                    .node = assembly->options.node,
                                    .disk = wanted->id,
                                    .capacity_bytes = wanted->capacity_bytes};
    string_copy(superblock.zone, sizeof superblock.zone, assembly->options.zone);
    return disk_format(wanted->path, &superblock, error);
}

enum status assembly_add(struct assembly *assembly, const struct new_disk *wanted,
                         struct error *error)
{
    /* The drive may have been changed a moment ago, and not been missed yet. */
    for (size_t i = 0; i < assembly->bay_count; i++) {
        if (assembly->bays[i].served)
            disk_check(assembly->bays[i].served->disk);
        close_if_vanished(assembly, &assembly->bays[i]);
    }
    struct bay *bay = bay_at(assembly, wanted->path);
    if (bay && bay->served)
        return require_wanted(wanted, &bay->shown_id, error);

    struct candidate candidate;
    identify(assembly, wanted->path, &candidate);
    if (candidate.status == STATUS_NOT_FOUND && !wanted->adopt) {
        TRY(format_wanted(assembly, wanted, error));
        identify(assembly, wanted->path, &candidate);
    }
    if (candidate.disk && require_wanted(wanted, &candidate.shown_id, &candidate.problem))
        refuse(&candidate, STATUS_EXISTS);
    if (candidate.disk)
        load(&candidate);
    if (!candidate.disk)
        return error_set(error, candidate.status, "%s", candidate.problem.message);
    serve(assembly, bay ? bay : add_bay(assembly, wanted->path), candidate.disk);
    return STATUS_OK;
}

char *assembly_path_of(struct assembly *assembly, const struct id *id)
{
    const struct bay *bay = bay_of(assembly, id);
    for (size_t i = 0; i < assembly->bay_count && !bay && !id_is_zero(id); i++)
        if (id_equal(&assembly->bays[i].shown_id, id))
            bay = &assembly->bays[i];
    return bay ? xstrdup(bay->path) : NULL;
}

void assembly_remove(struct assembly *assembly, const char *path)
{
    struct bay *bay = bay_at(assembly, path);
    if (!bay)
        return;
    struct error problem;
    error_set(&problem, STATUS_OFFLINE, "%s is being removed", path);
    set_offline(assembly, bay, bay->shown_id, &problem);
    stop_serving(assembly, bay);

    pthread_mutex_lock(&assembly->mutex);
    free(bay->path);
    const struct bay *end = assembly->bays + --assembly->bay_count;
    memmove(bay, bay + 1, (size_t)(end - bay) * sizeof *bay);
    pthread_mutex_unlock(&assembly->mutex);
}

enum status assembly_acquire(struct assembly *assembly, const struct id *id,
                             struct served_disk **served, struct error *error)
{
    pthread_mutex_lock(&assembly->mutex);
    const struct bay *bay = bay_of(assembly, id);
    *served = bay ? bay->served : NULL;
    if (*served)
        (*served)->users++;
    else
        error_set(error, STATUS_OFFLINE, "disk %s is not in service on this node%s%s",
                  id_text(id).chars, bay ? ": " : "", bay ? bay->problem.message : "");
    pthread_mutex_unlock(&assembly->mutex);
    return *served ? STATUS_OK : STATUS_OFFLINE;
}

void assembly_release(struct assembly *assembly, struct served_disk *served)
{
    pthread_mutex_lock(&assembly->mutex);
    if (--served->users == 0)
        pthread_cond_signal(&assembly->released);
    pthread_mutex_unlock(&assembly->mutex);
}

static void report_bay(const struct bay *bay, struct path_report *report)
{
    *report = (struct path_report){xstrdup(bay->path), bay->shown_id, .disk.problem = bay->problem};
    if (!bay->served)
        return;
    disk_report(bay->served->disk, &report->disk);
    report->online = !report->disk.vanished;
    if (!report->online)
        *report = (struct path_report){report->path, .disk.problem = report->disk.problem};
}

size_t assembly_report(struct assembly *assembly, struct path_report **reports)
{
    pthread_mutex_lock(&assembly->mutex);
    size_t count = assembly->bay_count;
    *reports = xcalloc(count + 1, sizeof **reports);
    for (size_t i = 0; i < count; i++)
        report_bay(&assembly->bays[i], &(*reports)[i]);
    pthread_mutex_unlock(&assembly->mutex);
    return count;
}

void path_reports_free(struct path_report *reports, size_t count)
{
    for (size_t i = 0; i < count; i++)
        free(reports[i].path);
    free(reports);
}
