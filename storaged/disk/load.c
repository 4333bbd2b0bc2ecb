/* Builds a disk's index at start: each segment's cache, a scan of what the cache does not cover,
 * and then the tombstones.
 *
 * After SIGKILL the page cache still shows what was never synced. All that loading accepts is
 * therefore synced before the disk answers for it. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/telemetry/log.h"
#include "storaged/disk/accounting.h"
#include "storaged/disk/scan.h"
#include "storaged/io/io.h"

enum {
    CACHE_STEP_SLOTS = 512,
    STAT_BLOCK_BYTES = 512,
    /* What a file system may count against a file beyond its data. Less than any hole. */
    ALLOCATION_SLACK_BYTES = 16 << 10
};

struct loader {
    struct disk *disk;
    struct segment *segment;
    uint64_t file_bytes;
    uint64_t end;   /* of the last record admitted */
    uint32_t slots; /* of the cache, that were of use */
};

static void admit(struct loader *loader, const struct entry *entry)
{
    uint64_t gap = entry->offset - record_start(loader->end, entry->paged);
    accounting_add_dead(loader->disk, loader->segment, gap);
    accounting_admit(loader->disk, *entry);
    loader->end = entry_end(entry);
}

static bool admit_slot(struct loader *loader, const uint8_t *slot)
{
    struct entry entry;
    if (!index_slot_decode(slot, loader->segment->salt, loader->slots, &entry) ||
        entry.offset < record_start(loader->end, entry.paged))
        return false;
    if (entry_end(&entry) > loader->file_bytes) {
        loader->disk->bad_records++;
        return false;
    }
    entry.segment = loader->segment->number;
    admit(loader, &entry);
    loader->slots++;
    return true;
}

/* Takes slots up to the first that is damaged. STATUS_CORRUPT unless that was the whole cache. */
static enum status read_cache(struct loader *loader, struct error *error)
{
    uint8_t slots[CACHE_STEP_SLOTS * INDEX_SLOT_BYTES];
    int fd = segment_open(loader->segment, loader->disk->directory_fd, SEGMENT_CACHE, O_RDONLY);
    if (fd < 0 && io_is_shortage(errno))
        return io_shortage(error, loader->disk->path, errno);

    bool sound = fd >= 0;
    for (ssize_t length = sizeof slots; sound && length == sizeof slots;) {
        length = io_read(fd, slots, sizeof slots, (uint64_t)loader->slots * INDEX_SLOT_BYTES);
        sound = length >= 0 && !io_fails_at("storaged.load");
        for (ssize_t place = 0; sound && place < length; place += INDEX_SLOT_BYTES)
            sound = place + INDEX_SLOT_BYTES <= length && admit_slot(loader, slots + place);
    }
    io_close(&fd);
    return sound ? STATUS_OK : STATUS_CORRUPT;
}

/* Cutting a file within a page reads that page, so with bad sectors the tail is left for
 * compaction to drop. */
static void cut_tail(struct loader *loader, const struct scan *scan)
{
    struct disk *disk = loader->disk;
    struct segment *segment = loader->segment;

    if (scan->bad_pages > 0) {
        accounting_add_dead(disk, segment, loader->file_bytes - loader->end);
        return;
    }
    int fd = segment_open(segment, disk->directory_fd, SEGMENT_DATA, O_WRONLY);
    if (fd >= 0 && ftruncate(fd, (off_t)loader->end) == 0)
        loader->file_bytes = loader->end;
    else
        disk_fail(disk, NULL, "cut", segment_name(segment, SEGMENT_DATA).chars);
    io_close(&fd);
}

/* Cuts off a torn or preallocated tail, syncs what the scan found, and then caches that. */
static void mend_segment(struct loader *loader, const struct scan *scan)
{
    struct disk *disk = loader->disk;
    struct segment *segment = loader->segment;

    if (loader->end < loader->file_bytes)
        cut_tail(loader, scan);
    if (!io_sync(segment->fd)) {
        disk_fail(disk, NULL, "sync", segment_name(segment, SEGMENT_DATA).chars);
        return;
    }

    int fd = segment_open(segment, disk->directory_fd, SEGMENT_CACHE, O_WRONLY | O_CREAT);
    if (fd >= 0 && ftruncate(fd, (off_t)loader->slots * INDEX_SLOT_BYTES) == 0 &&
        segment_write_cache(segment, fd, loader->slots, scan->entries, scan->count))
        loader->slots += (uint32_t)scan->count;
    io_close(&fd);
}

static enum status scan_rest(struct loader *loader, struct error *error)
{
    struct disk *disk = loader->disk;
    struct file_name name = segment_name(loader->segment, SEGMENT_DATA);
    struct scan scan;

    if (scan_segment(disk->directory_fd, loader->segment, loader->end, loader->file_bytes, &scan) !=
        STATUS_OK) {
        free(scan.entries);
        return error_set(error, STATUS_UNSUPPORTED,
                         "%s/%s has a later format than this build reads. Upgrade it", disk->path,
                         name.chars);
    }
    for (size_t i = 0; i < scan.count; i++)
        admit(loader, &scan.entries[i]);
    disk->bad_records += scan.bad_records + scan.bad_pages + scan.unreadable;
    if (scan.bad_pages > 0)
        log_warning("%s/%s has bad sectors. Check the drive", disk->path, name.chars);
    if (scan.unreadable) {
        /* Nothing may be cut or reclaimed while records are out of sight. */
        errno = EIO;
        disk_fail(disk, NULL, "read", name.chars);
    } else if (!disk->read_only) {
        mend_segment(loader, &scan);
    }
    free(scan.entries);
    return STATUS_OK;
}

/* With the segment pinned. */
static enum status read_segment(struct disk *disk, struct segment *segment, struct error *error)
{
    struct stat file;
    if (fstat(segment->fd, &file) != 0)
        return error_errno(error, "cannot open %s/%s", disk->path,
                           segment_name(segment, SEGMENT_DATA).chars);

    struct loader loader = {disk, segment, .file_bytes = MIN((uint64_t)file.st_size, UINT32_MAX)};
    enum status cached = read_cache(&loader, error);
    if (cached == STATUS_BUSY)
        return cached;
    if (cached != STATUS_OK || loader.end < loader.file_bytes)
        TRY(scan_rest(&loader, error));
    accounting_resize(disk, &segment->file_bytes, loader.file_bytes);
    accounting_resize(disk, &segment->cache_bytes, (uint64_t)loader.slots * INDEX_SLOT_BYTES);
    return STATUS_OK;
}

static enum status load_segment(struct disk *disk, struct segment *segment, struct error *error)
{
    if (fd_cache_pin(disk, segment)) {
        enum status status = read_segment(disk, segment, error);
        fd_cache_unpin(disk, segment);
        return status;
    }
    if (errno != ENOENT)
        return disk_load_without(disk, segment_name(segment, SEGMENT_DATA).chars, error);

    /* Only its cache is left. The maintenance thread removes that, as it does any empty segment. */
    disk->bad_records++;
    return STATUS_OK;
}

enum status disk_load_without(struct disk *disk, const char *file_name, struct error *error)
{
    if (io_is_shortage(errno))
        return io_shortage(error, disk->path, errno);
    if (errno != EIO && errno != EUCLEAN && errno != EBADMSG)
        return error_errno(error, "cannot open %s/%s", disk->path, file_name);
    disk_fail(disk, NULL, "open", file_name);
    disk->bad_records++;
    return STATUS_OK;
}

/* Loading plans a hole for every large dead record. Usually all were punched long ago. */
static void settle_holes(struct disk *disk, struct segment *segment)
{
    uint64_t planned = 0;
    for (size_t i = 0; i < segment->hole_count; i++)
        planned += segment->holes[i].length;

    struct stat file;
    heartbeat();
    if (planned == 0 ||
        fstatat(disk->directory_fd, segment_name(segment, SEGMENT_DATA).chars, &file, 0) != 0 ||
        (uint64_t)file.st_blocks * STAT_BLOCK_BYTES + planned >
            segment->file_bytes + ALLOCATION_SLACK_BYTES)
        return;
    accounting_note_hole(disk, segment, planned);
    free(segment->holes);
    segment->holes = NULL;
    segment->hole_count = 0;
}

struct listed_file {
    uint32_t number;
    uint64_t salt;
};

struct listing {
    struct listed_file *files;
    size_t count;
};

static bool note_file(const char *name, void *arg)
{
    struct listing *listing = arg;
    struct listed_file listed;
    enum segment_file file;

    if (segment_parse_name(name, &listed.number, &listed.salt, &file))
        *ARRAY_PUSH(listing->files, listing->count) = listed;
    return true;
}

static int compare_numbers(const void *a, const void *b)
{
    uint32_t first = ((const struct listed_file *)a)->number;
    uint32_t second = ((const struct listed_file *)b)->number;
    return (first > second) - (first < second);
}

/* In order, so that adding a segment moves no other. */
static enum status add_segments(struct disk *disk, struct listing *listing, struct error *error)
{
    if (listing->count > 0)
        qsort(listing->files, listing->count, sizeof *listing->files, compare_numbers);
    for (size_t i = 0; i < listing->count; i++) {
        const struct listed_file *file = &listing->files[i];
        const struct segment *known = accounting_segment(disk, file->number);
        if (!known)
            accounting_add_segment(disk, segment_new(file->number, file->salt));
        else if (known->salt != file->salt)
            return error_set(
                error, STATUS_CORRUPT,
                "%s mixes the files of two disks. Restore it into an empty directory, or "
                "empty it and have storectl format it",
                disk->path);
    }
    return STATUS_OK;
}

static enum status find_segments(struct disk *disk, struct error *error)
{
    struct listing listing = {0};
    enum status status;

    if (io_list(disk->directory_fd, note_file, &listing))
        status = add_segments(disk, &listing, error);
    else if (io_is_shortage(errno))
        status = io_shortage(error, disk->path, errno);
    else
        status = error_errno(error, "cannot list %s", disk->path);
    free(listing.files);
    return status;
}

enum status disk_load(struct disk *disk, struct error *error)
{
    TRY(find_segments(disk, error));
    for (size_t i = 0; i < disk->segment_count; i++)
        TRY(load_segment(disk, disk->segments[i], error));
    TRY(tombstones_load(disk, error));
    for (size_t i = 0; i < disk->segment_count; i++)
        settle_holes(disk, disk->segments[i]);

    if (disk->read_only)
        return STATUS_OK;
    if (!io_sync_directory(disk->directory_fd))
        disk_fail(disk, NULL, "sync", ".");
    if (disk->bad_records > 0)
        log_warning("%s has %" PRIu64 " torn, damaged or missing records", disk->path,
                    disk->bad_records);
    return STATUS_OK;
}
