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

#include "common/base/log.h"
#include "storaged/io.h"
#include "storaged/ledger.h"
#include "storaged/scan.h"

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
    ledger_add_dead(loader->disk, loader->segment, gap);
    ledger_admit(loader->disk, *entry);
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

/* Takes slots up to the first that is damaged. Returns whether that was the whole cache. */
static bool read_cache(struct loader *loader)
{
    uint8_t slots[CACHE_STEP_SLOTS * INDEX_SLOT_BYTES];
    int fd = segment_open(loader->segment, loader->disk->directory_fd, SEGMENT_CACHE, O_RDONLY);
    bool sound = fd >= 0;

    for (ssize_t length = sizeof slots; sound && length == sizeof slots;) {
        length = io_read(fd, slots, sizeof slots, (uint64_t)loader->slots * INDEX_SLOT_BYTES);
        sound = length >= 0 && !io_fails_at("storaged.load");
        for (ssize_t place = 0; sound && place < length; place += INDEX_SLOT_BYTES)
            sound = place + INDEX_SLOT_BYTES <= length && admit_slot(loader, slots + place);
    }
    io_close(&fd);
    return sound;
}

/* Cuts off a torn or preallocated tail, syncs what the scan found, and then caches that. */
static void mend_segment(struct loader *loader, const struct scan *scan)
{
    struct disk *disk = loader->disk;
    struct segment *segment = loader->segment;

    int fd = segment_open(segment, disk->directory_fd, SEGMENT_DATA, O_WRONLY);
    if (fd >= 0 && ftruncate(fd, (off_t)loader->end) == 0)
        loader->file_bytes = loader->end;
    else
        disk_fail(disk, NULL, "cut", segment_name(segment, SEGMENT_DATA).chars);
    io_close(&fd);
    if (!io_sync(segment->fd)) {
        disk_fail(disk, NULL, "sync", segment_name(segment, SEGMENT_DATA).chars);
        return;
    }

    fd = segment_open(segment, disk->directory_fd, SEGMENT_CACHE, O_WRONLY | O_CREAT);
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

    if (scan_segment(loader->segment, loader->end, loader->file_bytes, &scan) != STATUS_OK) {
        free(scan.entries);
        return error_set(error, STATUS_UNSUPPORTED,
                         "%s/%s has a later format than this build reads. Upgrade it", disk->path,
                         name.chars);
    }
    for (size_t i = 0; i < scan.count; i++)
        admit(loader, &scan.entries[i]);
    disk->bad_records += scan.bad_records + scan.unreadable;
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

static enum status load_segment(struct disk *disk, struct segment *segment, struct error *error)
{
    struct stat file;
    segment->fd = segment_open(segment, disk->directory_fd, SEGMENT_DATA, O_RDONLY);
    if (segment->fd < 0 && errno == ENOENT) {
        /* Only its cache is left. The keeper removes that, as it does any empty segment. */
        disk->bad_records++;
        return STATUS_OK;
    }
    if (segment->fd < 0 || fstat(segment->fd, &file) != 0)
        return error_errno(error, "cannot open %s/%s", disk->path,
                           segment_name(segment, SEGMENT_DATA).chars);

    struct loader loader = {disk, segment, .file_bytes = MIN((uint64_t)file.st_size, UINT32_MAX)};
    if (!read_cache(&loader) || loader.end < loader.file_bytes)
        TRY(scan_rest(&loader, error));
    ledger_resize(disk, &segment->file_bytes, loader.file_bytes);
    ledger_resize(disk, &segment->cache_bytes, (uint64_t)loader.slots * INDEX_SLOT_BYTES);
    return STATUS_OK;
}

/* Loading plans a hole for every large dead record. Usually all were punched long ago. */
static void settle_holes(struct disk *disk, struct segment *segment)
{
    uint64_t planned = 0;
    for (size_t i = 0; i < segment->hole_count; i++)
        planned += segment->holes[i].length;

    struct stat file;
    if (planned == 0 || fstat(segment->fd, &file) != 0 ||
        (uint64_t)file.st_blocks * STAT_BLOCK_BYTES + planned >
            segment->file_bytes + ALLOCATION_SLACK_BYTES)
        return;
    ledger_note_hole(disk, segment, planned);
    free(segment->holes);
    segment->holes = NULL;
    segment->hole_count = 0;
}

struct listing {
    struct disk *disk;
    bool has_clash;
};

static bool note_file(const char *name, void *arg)
{
    struct listing *listing = arg;
    uint32_t number;
    uint64_t salt;
    enum segment_file file;

    if (!segment_parse_name(name, &number, &salt, &file))
        return true;
    const struct segment *known = ledger_segment(listing->disk, number);
    if (!known)
        ledger_add_segment(listing->disk, segment_new(number, salt));
    listing->has_clash = known && known->salt != salt;
    return !listing->has_clash;
}

enum status disk_load(struct disk *disk, struct error *error)
{
    struct listing listing = {.disk = disk};
    if (!io_list(disk->directory_fd, note_file, &listing))
        return error_errno(error, "cannot list %s", disk->path);
    if (listing.has_clash)
        return error_set(error, STATUS_CORRUPT,
                         "%s mixes the files of two disks. Restore it into an empty directory, or "
                         "empty it and run: storectl disk replace",
                         disk->path);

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
