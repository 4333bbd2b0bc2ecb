#include "storaged/tombstones.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "storaged/io.h"
#include "storaged/ledger.h"

/* A slot holds its tombstone twice: no other record of a delete exists to mend it from. */
enum {
    SLOT_BYTES = 2 * TOMBSTONE_BYTES,
    STEP_SLOTS = 256,
    SPARE_BYTES = 24 << 10,
    PRUNE_MIN_SLOTS = 256
};

static const char log_name[] = "tombstones";
static const char draft_name[] = "tombstones.new";

static bool write_slots(const struct disk *disk, int fd, uint64_t first_slot,
                        const struct tombstone *tombstones, size_t count)
{
    uint8_t *slots = xcalloc(count, SLOT_BYTES);
    for (size_t i = 0; i < 2 * count; i++)
        tombstone_encode(&tombstones[i / 2], &disk->identity.disk, slots + i * TOMBSTONE_BYTES);
    bool written = io_write(fd, slots, count * SLOT_BYTES, first_slot * SLOT_BYTES);
    free(slots);
    return written;
}

/* Tops up the zeros after `count` slots, if there is room, and returns the file's new size. */
static uint64_t add_spare(int fd, uint64_t count, uint64_t file_bytes)
{
    uint64_t end = count * SLOT_BYTES;
    file_bytes = MAX(file_bytes, end);
    if (file_bytes - end >= SPARE_BYTES / 2)
        return file_bytes;
    uint64_t wanted = round_up(end + SPARE_BYTES, PAGE_BYTES);
    return io_write_zeros(fd, wanted - file_bytes, file_bytes) ? wanted : file_bytes;
}

static void note_size(struct disk *disk, uint64_t file_bytes)
{
    disk_lock(disk);
    ledger_resize(disk, &disk->tombstones.file_bytes, file_bytes);
    disk_unlock(disk);
}

/* What one read of the log found. */
struct step {
    struct tombstone tombstones[STEP_SLOTS];
    size_t count;
    uint64_t used_end; /* the slot after the last that is not zero */
    size_t damaged;    /* slots that are neither zero nor twice the same tombstone */
};

static bool read_step(const struct disk *disk, uint64_t first, uint64_t end, struct step *step)
{
    uint8_t slots[STEP_SLOTS * SLOT_BYTES] = {0};
    size_t count = MIN(end - first, (uint64_t)STEP_SLOTS);
    if (io_read(disk->tombstones.fd, slots, count * SLOT_BYTES, first * SLOT_BYTES) < 0)
        return false;

    step->count = step->used_end = step->damaged = 0;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *slot = slots + i * SLOT_BYTES;
        if (is_all_zero(slot, SLOT_BYTES))
            continue;
        struct tombstone *tombstone = &step->tombstones[step->count];
        bool found = tombstone_decode(slot, &disk->identity.disk, tombstone) ||
                     tombstone_decode(slot + TOMBSTONE_BYTES, &disk->identity.disk, tombstone);
        step->count += found;
        step->damaged += !found || memcmp(slot, slot + TOMBSTONE_BYTES, TOMBSTONE_BYTES) != 0;
        step->used_end = first + i + 1;
    }
    return true;
}

static enum status replay(struct disk *disk, struct error *error)
{
    struct tombstone_log *log = &disk->tombstones;
    struct stat file;
    if (fstat(log->fd, &file) != 0)
        return error_errno(error, "cannot read %s/%s", disk->path, log_name);
    note_size(disk, (uint64_t)file.st_size);

    uint64_t end = divide_up(log->file_bytes, SLOT_BYTES);
    for (uint64_t first = 0; first < end; first += STEP_SLOTS) {
        struct step step;
        if (io_fails_at("storaged.load") || !read_step(disk, first, end, &step))
            return error_errno(error, "cannot read %s/%s", disk->path, log_name);
        for (size_t i = 0; i < step.count; i++)
            ledger_bury(disk, &step.tombstones[i]);
        log->count = MAX(log->count, step.used_end);
        log->damaged |= step.damaged > 0;
        disk->bad_records += step.damaged;
    }
    return STATUS_OK;
}

enum status tombstones_load(struct disk *disk, struct error *error)
{
    struct tombstone_log *log = &disk->tombstones;

    if (!disk->read_only) {
        unlinkat(disk->directory_fd, draft_name, 0);
        log->fd = openat(disk->directory_fd, log_name, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
        if (log->fd < 0)
            disk_fail(disk, NULL, "open", log_name);
    }
    bool writable = log->fd >= 0;
    if (!writable)
        log->fd = openat(disk->directory_fd, log_name, O_RDONLY | O_CLOEXEC);
    if (log->fd < 0 && errno == ENOENT)
        return STATUS_OK;
    if (log->fd < 0)
        return error_errno(error, "cannot open %s/%s", disk->path, log_name);

    TRY(replay(disk, error));
    if (writable) {
        /* A killed process may have left tombstones that are only in the page cache. */
        note_size(disk, add_spare(log->fd, log->count, log->file_bytes));
        if (!io_sync(log->fd))
            disk_fail(disk, NULL, "sync", log_name);
    }
    return STATUS_OK;
}

static enum status append_locked(struct disk *disk, const struct tombstone *tombstones,
                                 size_t count, struct error *error)
{
    struct tombstone_log *log = &disk->tombstones;

    TRY(disk_require_writable(disk, error));
    if (log->fd < 0)
        return error_set(error, STATUS_NO_SPACE, "%s has no room for its log of deletes",
                         disk->path);
    if (!write_slots(disk, log->fd, log->count, tombstones, count))
        return disk_fail(disk, error, "write", log_name);
    note_size(disk, add_spare(log->fd, log->count + count, log->file_bytes));
    disk->syncs++;
    if (!io_sync(log->fd))
        return disk_fail(disk, error, "sync", log_name);
    log->count += count;

    for (size_t i = 0; i < count; i++) {
        disk_lock(disk);
        ledger_bury(disk, &tombstones[i]);
        disk_unlock(disk);
    }
    return STATUS_OK;
}

enum status tombstones_append(struct disk *disk, const struct tombstone *tombstones, size_t count,
                              struct error *error)
{
    struct tombstone_log *log = &disk->tombstones;

    pthread_mutex_lock(&log->mutex);
    enum status status = append_locked(disk, tombstones, count, error);
    /* Those that fit in the spare slots may free the room that a retry needs. */
    uint64_t slots = log->file_bytes / SLOT_BYTES;
    if (status == STATUS_NO_SPACE && slots > log->count && slots - log->count < count)
        append_locked(disk, tombstones, slots - log->count, NULL);
    pthread_mutex_unlock(&log->mutex);
    return status;
}

struct draft {
    int fd;
    uint64_t count;
};

static bool copy_needed(struct disk *disk, uint64_t first, uint64_t end, struct draft *draft)
{
    for (; first < end; first += STEP_SLOTS) {
        struct step step;
        if (!read_step(disk, first, end, &step))
            return false;
        size_t kept = 0;
        disk_lock(disk);
        for (size_t i = 0; i < step.count; i++)
            if (ledger_needs(disk, &step.tombstones[i]))
                step.tombstones[kept++] = step.tombstones[i];
        disk_unlock(disk);
        if (kept > 0 && !write_slots(disk, draft->fd, draft->count, step.tombstones, kept))
            return false;
        draft->count += kept;
    }
    return true;
}

/* Runs with deletes held off, so it copies only those made since the bulk of the log was. */
static enum status finish_draft(struct disk *disk, uint64_t copied, struct draft *draft,
                                struct error *error)
{
    struct tombstone_log *log = &disk->tombstones;

    if (!copy_needed(disk, copied, log->count, draft))
        return disk_fail(disk, error, "write", draft_name);
    uint64_t file_bytes = add_spare(draft->fd, draft->count, 0);
    if (!io_sync(draft->fd))
        return disk_fail(disk, error, "sync", draft_name);
    TRY(disk_save_superblock(disk, true, error));
    if (io_fails_at("storaged.prune") ||
        renameat(disk->directory_fd, draft_name, disk->directory_fd, log_name) != 0)
        return disk_fail(disk, error, "rename", draft_name);

    io_close(&log->fd);
    log->fd = draft->fd;
    log->count = draft->count;
    log->damaged = false;
    draft->fd = -1;
    note_size(disk, file_bytes);
    if (!io_sync_directory(disk->directory_fd))
        return disk_fail(disk, error, "sync the directory entry of", log_name);
    return STATUS_OK;
}

enum status tombstones_prune(struct disk *disk, struct error *error)
{
    struct tombstone_log *log = &disk->tombstones;

    pthread_mutex_lock(&log->mutex);
    uint64_t count = log->count;
    pthread_mutex_unlock(&log->mutex);
    disk_lock(disk);
    bool is_due = count >= 2 * disk->dead_count + PRUNE_MIN_SLOTS;
    disk_unlock(disk);
    if (!is_due && !log->damaged && log->fd >= 0)
        return STATUS_OK;

    struct draft draft = {
        .fd = openat(disk->directory_fd, draft_name, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600)};
    enum status status;
    if (draft.fd < 0 || !copy_needed(disk, 0, count, &draft)) {
        status = disk_fail(disk, error, "write", draft_name);
    } else {
        pthread_mutex_lock(&log->mutex);
        status = finish_draft(disk, count, &draft, error);
        pthread_mutex_unlock(&log->mutex);
    }
    if (draft.fd >= 0)
        unlinkat(disk->directory_fd, draft_name, 0);
    io_close(&draft.fd);
    return status;
}
