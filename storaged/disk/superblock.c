#include "storaged/disk/superblock.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <sys/file.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "storaged/io/io.h"

/* A file takes a page whatever its size, so each repeats the superblock in every sector of one. */
enum {
    FILE_BYTES = PAGE_BYTES
};

static const char *const copy_names[SUPERBLOCK_COPIES] = {"superblock.0", "superblock.1"};
static const char draft_name[] = "superblock.new";

static void encode_file(const struct superblock *superblock, uint8_t out[FILE_BYTES])
{
    for (size_t offset = 0; offset < FILE_BYTES; offset += SUPERBLOCK_BYTES)
        superblock_encode(superblock, out + offset);
}

/* Returns 0 or an errno. What cannot be read stays zero. */
static int read_copy(int directory_fd, const char *name, uint8_t out[FILE_BYTES])
{
    memset(out, 0, FILE_BYTES);
    int fd = io_open(directory_fd, name, O_RDONLY);
    int failure = fd < 0 || io_read(fd, out, FILE_BYTES, 0) < 0 ? errno : 0;
    io_close(&fd);
    return failure;
}

bool superblock_is_readable(int directory_fd)
{
    _Alignas(PAGE_BYTES) uint8_t content[FILE_BYTES];
    bool readable = false;

    for (size_t i = 0; i < SUPERBLOCK_COPIES && !readable; i++) {
        int fd = io_open(directory_fd, copy_names[i], O_RDONLY | O_DIRECT);
        if (fd < 0 && errno == EINVAL)
            fd = io_open(directory_fd, copy_names[i], O_RDONLY);
        readable = fd >= 0 && io_read(fd, content, sizeof content, 0) >= 0;
        io_close(&fd);
    }
    return readable;
}

static enum status find_newest(const uint8_t *sectors, size_t length, struct superblock *newest)
{
    enum status result = STATUS_CORRUPT;
    for (size_t offset = 0; offset < length; offset += SUPERBLOCK_BYTES) {
        struct superblock candidate;
        enum status status = superblock_decode(sectors + offset, &candidate);
        if (status == STATUS_UNSUPPORTED)
            return status;
        if (status == STATUS_OK &&
            (result != STATUS_OK || candidate.generation > newest->generation)) {
            *newest = candidate;
            result = STATUS_OK;
        }
    }
    return result;
}

enum status superblock_read(int directory_fd, const char *path, struct superblock_survey *survey,
                            struct error *error)
{
    uint8_t files[SUPERBLOCK_COPIES * FILE_BYTES];
    int read_failure = 0;

    *survey = (struct superblock_survey){0};
    for (size_t i = 0; i < SUPERBLOCK_COPIES; i++) {
        int failure = read_copy(directory_fd, copy_names[i], files + i * FILE_BYTES);
        if (io_is_shortage(failure))
            return io_shortage(error, path, failure);
        if (failure != ENOENT) {
            survey->present++;
            read_failure = failure ? failure : read_failure;
        }
    }
    if (survey->present == 0)
        return error_set(error, STATUS_NOT_FOUND,
                         "%s has no superblock. If the disk is not mounted, mount it; if it is "
                         "blank, have storectl format it",
                         path);

    enum status status = find_newest(files, sizeof files, &survey->newest);
    if (status == STATUS_UNSUPPORTED)
        return error_set(error, status, "%s has a later format than this build reads. Upgrade it",
                         path);
    if (status != STATUS_OK && read_failure)
        return error_set(
            error, STATUS_IO,
            "cannot read the superblock of %s: %s. Check the drive and its permissions", path,
            strerror(read_failure));
    if (status != STATUS_OK)
        return error_set(error, status,
                         "both superblock copies of %s are damaged. Empty or change the drive, "
                         "and have storectl format it",
                         path);
    if (survey->newest.watermark_shard != 0)
        return error_set(error, STATUS_UNSUPPORTED,
                         "%s has a watermark of catalog shard %" PRIu32
                         ", and this build knows only shard 0. Upgrade it",
                         path, survey->newest.watermark_shard);

    uint8_t expected[FILE_BYTES];
    encode_file(&survey->newest, expected);
    for (size_t i = 0; i < SUPERBLOCK_COPIES; i++)
        survey->sound += memcmp(files + i * FILE_BYTES, expected, FILE_BYTES) == 0;
    return STATUS_OK;
}

static bool write_copy(int directory_fd, const char *name, int open_flags,
                       const struct superblock *superblock)
{
    uint8_t content[FILE_BYTES];
    encode_file(superblock, content);
    int fd = io_open(directory_fd, name, O_WRONLY | open_flags);
    bool written = fd >= 0 && io_write(fd, content, sizeof content, 0) && io_sync(fd);
    io_close(&fd);
    return written;
}

bool superblock_write(int directory_fd, struct superblock *superblock, bool create)
{
    superblock->generation++;
    superblock->updated_ms = clock_wall_ms();
    for (size_t i = 0; i < SUPERBLOCK_COPIES; i++)
        if (!write_copy(directory_fd, copy_names[i], create ? O_CREAT : 0, superblock))
            return false;
    return !create || io_sync_directory(directory_fd);
}

enum status disk_directory_open(const char *path, bool lock, int *fd, struct error *error)
{
    *fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (*fd < 0 && errno == ENOENT)
        return error_set(error, STATUS_NOT_FOUND,
                         "%s does not exist. If the disk is not mounted, mount it; if it is new, "
                         "have storectl format it",
                         path);
    if (*fd < 0 && io_is_shortage(errno))
        return io_shortage(error, path, errno);
    if (*fd < 0)
        return error_set(error, STATUS_IO,
                         "cannot open %s: %s. Check the path, the drive and its permissions", path,
                         strerror(errno));
    if (!lock || flock(*fd, LOCK_EX | LOCK_NB) == 0)
        return STATUS_OK;

    io_close(fd);
    if (errno != EWOULDBLOCK)
        return error_errno(error, "cannot lock %s", path);
    return error_set(error, STATUS_BUSY,
                     "%s is in use by another process, or under another path. Stop that process, "
                     "or take the disk out of one config",
                     path);
}

/* A draft is all that an interrupted format leaves. */
static bool note_stranger(const char *name, void *stranger)
{
    if (strcmp(name, "lost+found") == 0 || strcmp(name, draft_name) == 0)
        return true;
    string_copy(stranger, NAME_MAX + 1, name);
    return false;
}

static enum status require_blank(int directory_fd, const char *path, struct error *error)
{
    struct superblock_survey survey;
    if (superblock_read(directory_fd, path, &survey, NULL) == STATUS_OK)
        return error_set(error, STATUS_EXISTS,
                         "%s is not blank: it is disk %s of cluster %s. Only an empty directory "
                         "is formatted",
                         path, id_text(&survey.newest.disk).chars,
                         id_text(&survey.newest.cluster).chars);

    char stranger[NAME_MAX + 1] = "";
    if (!io_list(directory_fd, note_stranger, stranger))
        return error_errno(error, "cannot list %s", path);
    if (stranger[0])
        return error_set(error, STATUS_EXISTS,
                         "%s is not blank: it holds %s. Only an empty directory is formatted", path,
                         stranger);
    return STATUS_OK;
}

/* The rename makes the directory a disk, in one step. */
static enum status write_first(int directory_fd, const char *path, struct superblock superblock,
                               struct error *error)
{
    TRY(require_blank(directory_fd, path, error));
    if (!write_copy(directory_fd, draft_name, O_CREAT | O_TRUNC, &superblock) ||
        renameat(directory_fd, draft_name, directory_fd, copy_names[0]) != 0 ||
        !superblock_write(directory_fd, &superblock, true))
        return error_errno(error, "cannot write the superblock of %s", path);
    return STATUS_OK;
}

enum status disk_format(const char *path, const struct superblock *superblock, struct error *error)
{
    int fd;
    TRY(file_make_directories(path, 0700, error));
    TRY(disk_directory_open(path, true, &fd, error));
    enum status status = write_first(fd, path, *superblock, error);
    io_close(&fd);
    return status;
}
