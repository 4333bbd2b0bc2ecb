/* A disk's life: opening, health, the superblock and closing. */
#include "storaged/disk/disk.h"

#include <assert.h>
#include <errno.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/log.h"
#include "storaged/disk/accounting.h"
#include "storaged/disk/superblock.h"
#include "storaged/io/io.h"

enum {
    SEGMENT_MIN_BYTES = 256 << 10,
    SEGMENT_MAX_BYTES = 256 << 20,
    SEGMENT_SHARE = 64, /* of the capacity, as 1 in N */
    /* A small reserve shrinks segments only so far, since each costs two files. */
    SEGMENT_FLOOR_FOR_RESERVE_BYTES = 16 << 20,
    MEND_AGAIN_MS = 10 * 60 * 1000 /* a superblock copy that writing did not cure */
};

void disk_refresh_space(struct disk *disk)
{
    struct statvfs space;
    if (fstatvfs(disk->directory_fd, &space) != 0)
        return;
    disk_lock(disk);
    disk->file_system_bytes = (uint64_t)space.f_blocks * space.f_frsize;
    disk->file_system_free_bytes = (uint64_t)space.f_bavail * space.f_frsize;
    disk_unlock(disk);
}

static struct disk *disk_new(const char *path, int directory_fd, const struct superblock *identity)
{
    struct disk *disk = xcalloc(1, sizeof *disk);
    disk->path = xstrdup(path);
    disk->directory_fd = directory_fd;
    disk->identity = disk->saved = *identity;
    disk->events = identity->events;
    disk->watermark = identity->watermark;
    disk->appender.disk = disk;
    disk->tombstones.fd = -1;
    fd_cache_init(&disk->fd_cache);
    fair_queue_init(&disk->client_jobs.queue);
    STAILQ_INIT(&disk->background_jobs);
    STAILQ_INIT(&disk->compact_jobs);

    pthread_mutex_init(&disk->append_mutex, NULL);
    pthread_mutex_init(&disk->tombstones.mutex, NULL);
    pthread_mutex_init(&disk->superblock_mutex, NULL);
    pthread_mutex_init(&disk->mutex, NULL);
    pthread_cond_init(&disk->writer_wake, NULL);
    pthread_cond_init(&disk->maintenance_wake, NULL);
    return disk;
}

enum status disk_identify(const char *path, bool read_only, struct disk **disk, struct error *error)
{
    int fd;
    struct superblock_survey survey;

    TRY(disk_directory_open(path, !read_only, &fd, error));
    enum status status = superblock_read(fd, path, &survey, error);
    if (status != STATUS_OK) {
        io_close(&fd);
        return status;
    }
    *disk = disk_new(path, fd, &survey.newest);
    (*disk)->read_only = read_only;
    disk_refresh_space(*disk);
    return STATUS_OK;
}

enum status disk_fail(struct disk *disk, struct error *error, const char *action,
                      const char *file_name)
{
    int number = errno;
    enum status status = STATUS_IO;
    if (number == ENOSPC || number == EDQUOT)
        status = STATUS_NO_SPACE;
    else if (io_is_shortage(number))
        status = STATUS_BUSY;

    struct error cause;
    error_set(&cause, status, "cannot %s %s/%s: %s", action, disk->path, file_name,
              strerror(number));
    if (error)
        *error = cause;
    if (status != STATUS_IO)
        return status;

    disk_lock(disk);
    bool is_news = !disk->suspect && !disk->vanished;
    if (is_news)
        error_set(
            &disk->problem, status,
            "%s. The disk serves only reads. Check the drive and restart the node, or replace "
            "the disk",
            cause.message);
    disk->suspect = true;
    disk->vanished |= number == ENOENT && disk->started;
    disk_unlock(disk);
    if (is_news)
        log_error("%s", cause.message);
    return status;
}

enum status disk_require_writable(struct disk *disk, struct error *error)
{
    enum status status = STATUS_OK;
    disk_lock(disk);
    if (disk->vanished || disk->suspect)
        status = error_set(error, disk->vanished ? STATUS_OFFLINE : STATUS_IO, "%s",
                           disk->problem.message);
    disk_unlock(disk);
    return status;
}

/* With the superblock's lock held. */
static enum status write_superblock(struct disk *disk, bool create, struct error *error)
{
    TRY(disk_require_writable(disk, error));

    struct superblock next = disk->saved;
    disk_lock(disk);
    next.events = disk->events;
    next.watermark = disk->watermark;
    disk_unlock(disk);

    assert(next.events >= disk->saved.events &&
           !watermark_before(next.watermark, disk->saved.watermark));
    bool written = superblock_write(disk->directory_fd, &next, create);
    disk->saved.generation = next.generation;
    if (!written)
        return disk_fail(disk, error, "write", "superblock.*");
    disk->saved = next;
    return STATUS_OK;
}

enum status disk_save_superblock(struct disk *disk, bool with_events, struct error *error)
{
    pthread_mutex_lock(&disk->superblock_mutex);
    disk_lock(disk);
    bool is_behind = watermark_before(disk->saved.watermark, disk->watermark) ||
                     (with_events && disk->saved.events < disk->events);
    disk_unlock(disk);
    enum status status = is_behind ? write_superblock(disk, false, error) : STATUS_OK;
    pthread_mutex_unlock(&disk->superblock_mutex);
    return status;
}

void disk_raise_watermark(struct disk *disk, struct watermark watermark)
{
    disk_lock(disk);
    if (watermark_before(disk->watermark, watermark))
        disk->watermark = watermark;
    disk_unlock(disk);
}

static bool path_leads_here(const struct disk *disk)
{
    struct stat named;
    struct stat opened;
    if (stat(disk->path, &named) != 0 || fstat(disk->directory_fd, &opened) != 0)
        return io_is_shortage(errno);
    return named.st_dev == opened.st_dev && named.st_ino == opened.st_ino;
}

/* A drive replaces a bad sector when that is written. */
static void mend_superblock(struct disk *disk)
{
    if (clock_now_ms() < disk->mend_superblock_at_ms ||
        write_superblock(disk, false, NULL) != STATUS_OK)
        return;
    disk->mend_superblock_at_ms = clock_now_ms() + MEND_AGAIN_MS;
    log_warning("mended a superblock copy of %s", disk->path);
}

/* With the superblock's lock held. Mends a damaged superblock from memory. */
static bool is_present(struct disk *disk)
{
    struct superblock_survey survey;

    if (!path_leads_here(disk))
        return false;
    enum status status = superblock_read(disk->directory_fd, disk->path, &survey, NULL);
    if (status == STATUS_BUSY)
        return true;
    if (survey.present < SUPERBLOCK_COPIES && !disk->lacks_superblock_copy)
        return false;
    if (status == STATUS_NOT_FOUND || status == STATUS_UNSUPPORTED)
        return false;
    if (status == STATUS_OK && (!id_equal(&survey.newest.disk, &disk->identity.disk) ||
                                survey.newest.events < disk->saved.events))
        return false;

    if (survey.sound < survey.present)
        mend_superblock(disk);
    else
        disk->mend_superblock_at_ms = 0;
    return true;
}

void disk_check(struct disk *disk)
{
    pthread_mutex_lock(&disk->superblock_mutex);
    bool present = is_present(disk);
    pthread_mutex_unlock(&disk->superblock_mutex);
    if (present) {
        disk_refresh_space(disk);
        return;
    }
    disk_lock(disk);
    disk->vanished = true;
    error_set(&disk->problem, STATUS_OFFLINE,
              "%s was unmounted, emptied or changed while in use. If it is not mounted, mount it",
              disk->path);
    disk_unlock(disk);
}

/* Compaction must be able to copy any one segment within the reserve. */
static uint64_t segment_limit(const struct disk *disk)
{
    uint64_t limit = MAX(accounting_reserve(disk) / 2, (uint64_t)SEGMENT_FLOOR_FOR_RESERVE_BYTES);
    limit = MIN(limit, accounting_capacity(disk) / SEGMENT_SHARE);
    return MAX(MIN(limit, (uint64_t)SEGMENT_MAX_BYTES), (uint64_t)SEGMENT_MIN_BYTES);
}

void disk_start(struct disk *disk, const struct disk_options *options)
{
    disk->configured_reserve_bytes = options->reserve_bytes;
    disk->heartbeats = options->heartbeats;
    disk->segment_limit_bytes = segment_limit(disk);
    disk_refresh_space(disk);

    /* This one write claims the disk for the node, mends either copy, and syncs a watermark that a
     * killed process left in the page cache. */
    disk->saved.node = options->node;
    string_copy(disk->saved.zone, sizeof disk->saved.zone, options->zone);
    disk->lacks_superblock_copy = write_superblock(disk, true, NULL) != STATUS_OK;

    disk->started = true;
    disk->writer = thread_start("writer", disk_run_writer, disk);
    disk->maintenance = thread_start("maintenance", disk_run_maintenance, disk);
}

void disk_wind_down(struct disk *disk)
{
    disk_lock(disk);
    disk->winding_down = true;
    disk_unlock(disk);
}

static void stop(struct disk *disk)
{
    disk_wind_down(disk);
    disk_lock(disk);
    disk->stopping = true;
    pthread_cond_signal(&disk->writer_wake);
    pthread_cond_signal(&disk->maintenance_wake);
    disk_unlock(disk);
    pthread_join(disk->writer, NULL);
    heartbeat();
    pthread_join(disk->maintenance, NULL);
    appender_seal(&disk->appender);
    disk_save_superblock(disk, true, NULL);
}

void disk_close(struct disk *disk)
{
    if (disk->started)
        stop(disk);
    assert(LIST_EMPTY(&disk->readings));
    fd_cache_destroy(disk);
    for (size_t i = 0; i < disk->segment_count; i++)
        segment_free(disk->segments[i]);
    free(disk->segments);
    index_free(&disk->index);
    io_close(&disk->tombstones.fd);
    io_close(&disk->directory_fd);

    pthread_mutex_destroy(&disk->append_mutex);
    pthread_mutex_destroy(&disk->tombstones.mutex);
    pthread_mutex_destroy(&disk->superblock_mutex);
    pthread_mutex_destroy(&disk->mutex);
    pthread_cond_destroy(&disk->writer_wake);
    pthread_cond_destroy(&disk->maintenance_wake);
    free(disk->path);
    free(disk);
}

const char *disk_path(const struct disk *disk)
{
    return disk->path;
}

const struct superblock *disk_identity(const struct disk *disk)
{
    return &disk->identity;
}

void disk_report(struct disk *disk, struct disk_report *report)
{
    disk_lock(disk);
    uint64_t free_bytes = accounting_room(disk, CLAIMANT_CLIENT);
    *report = (struct disk_report){
        .suspect = disk->suspect,
        .vanished = disk->vanished,
        .problem = disk->problem,
        .capacity_bytes = accounting_capacity(disk),
        .free_bytes = free_bytes,
        .reserve_bytes = accounting_room(disk, CLAIMANT_REWRITE) - free_bytes,
        .live_bytes = disk->live_bytes,
        .dead_bytes = disk->dead_bytes,
        .copies = disk->live_count,
        .events = disk->events,
        .read_bytes = disk->read_bytes,
        .written_bytes = disk->written_bytes,
        .syncs = disk->syncs,
        .bad_records = disk->bad_records,
    };
    disk_unlock(disk);
}

void disk_submit(struct disk *disk, struct job *job)
{
    bool is_compact = job->kind == JOB_COMPACT;

    disk_lock(disk);
    if (is_compact)
        STAILQ_INSERT_TAIL(&disk->compact_jobs, job, link);
    else if (job->background)
        STAILQ_INSERT_TAIL(&disk->background_jobs, job, link);
    else
        sender_queue_push(&disk->client_jobs, &job->turn, job->sender, job->put.payload.length);
    disk_unlock(disk);
    pthread_cond_signal(is_compact ? &disk->maintenance_wake : &disk->writer_wake);
}

void disk_cancel_jobs(struct disk *disk, const struct error *cause)
{
    struct job_queue jobs = STAILQ_HEAD_INITIALIZER(jobs);

    disk_lock(disk);
    for (struct fair_item *turn; (turn = fair_queue_first(&disk->client_jobs.queue));) {
        fair_queue_remove(&disk->client_jobs.queue, turn);
        STAILQ_INSERT_TAIL(&jobs, CONTAINER_OF(turn, struct job, turn), link);
    }
    STAILQ_CONCAT(&jobs, &disk->background_jobs);
    STAILQ_CONCAT(&jobs, &disk->compact_jobs);
    disk_unlock(disk);
    disk_finish_jobs(&jobs, STATUS_OFFLINE, cause);
}

void disk_finish_jobs(struct job_queue *jobs, enum status status, const struct error *error)
{
    for (struct job *job; (job = STAILQ_FIRST(jobs));) {
        STAILQ_REMOVE_HEAD(jobs, link);
        job->status = status;
        if (status != STATUS_OK)
            job->error = *error;
        job->done(job);
    }
}
