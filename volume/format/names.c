#include "volume/format/names.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/base/util.h"

#define ALPHANUMERIC "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"

static const char *const kind_names[8] = {"log",     "copies", "map", "usage",
                                          "reserve", "5",      "6",   "7"};

bool name_is_valid(const char *name)
{
    size_t length = strspn(name, ALPHANUMERIC "._-");
    return length > 0 && length < VOLUME_NAME_SIZE && !name[length] &&
           strchr(ALPHANUMERIC, name[0]);
}

enum status name_check(const char *name, const char *what, struct error *error)
{
    if (name_is_valid(name))
        return STATUS_OK;
    return error_set(error, STATUS_INVALID,
                     "'%.100s' cannot be a %s's name: use up to %d letters, digits, dots, dashes "
                     "and underscores, with a letter or a digit first",
                     name, what, VOLUME_NAME_SIZE - 1);
}

static enum status take_name(char out[VOLUME_NAME_SIZE], const char *text, size_t length,
                             const char *what, struct error *error)
{
    char *name = xstrndup(text, length);
    enum status status = name_check(name, what, error);
    string_copy(out, VOLUME_NAME_SIZE, name);
    free(name);
    return status;
}

enum status volume_name_parse(const char *text, struct volume_name *name,
                              char snapshot[VOLUME_NAME_SIZE], struct error *error)
{
    const char *bucket = text;
    string_take_prefix(&bucket, "s3://");
    const char *slash = strchr(bucket, '/');
    if (!slash)
        return error_set(error, STATUS_INVALID, "'%.200s' is not BUCKET/NAME", text);

    const char *at = strchrnul(slash, '@');
    *name = (struct volume_name){0};
    TRY(take_name(name->bucket, bucket, (size_t)(slash - bucket), "bucket", error));
    TRY(take_name(name->name, slash + 1, (size_t)(at - slash - 1), "volume", error));
    if (*at && !snapshot)
        return error_set(error, STATUS_INVALID,
                         "'%.200s' is a snapshot; give a volume, as BUCKET/NAME", text);
    if (snapshot)
        snapshot[0] = '\0';
    return *at ? take_name(snapshot, at + 1, strlen(at + 1), "snapshot", error) : STATUS_OK;
}

static struct store_path name_and(const struct volume_name *name, const char *rest)
{
    struct store_path path;
    snprintf(path.chars, sizeof path.chars, "%s/%s%s", name->bucket, name->name, rest);
    return path;
}

struct store_path volume_name_text(const struct volume_name *name)
{
    return name_and(name, "");
}

struct store_path volume_prefix(const struct volume_name *name)
{
    return name_and(name, "/");
}

struct store_path head_path(const struct volume_name *name)
{
    return name_and(name, "/volume");
}

static struct store_path home_and(const struct home *home, const char *rest)
{
    char id[2 * ID_SIZE + 1];
    char all[96];
    hex_encode(id, home->id.bytes, ID_SIZE);
    snprintf(all, sizeof all, "/%s/%s", id, rest);
    return name_and(&home->name, all);
}

struct store_path home_prefix(const struct home *home)
{
    return home_and(home, "");
}

struct store_path kind_prefix(const struct home *home, enum object_kind kind)
{
    char rest[16];
    snprintf(rest, sizeof rest, "%s/", kind_names[kind]);
    return home_and(home, rest);
}

struct store_path numbered_path(const struct home *home, uint64_t number)
{
    char rest[48];
    snprintf(rest, sizeof rest, "%s/%06" PRIx32 "-%010" PRIx64, kind_names[number_kind(number)],
             number_epoch(number), number_serial(number));
    return home_and(home, rest);
}

bool numbered_path_parse(const struct volume_name *name, const char *path, struct id *id,
                         uint64_t *number)
{
    struct home home = {.name = *name};
    const char *rest = path;
    if (!string_take_prefix(&rest, volume_prefix(name).chars) ||
        strlen(rest) <= (size_t)2 * ID_SIZE || !hex_decode(home.id.bytes, ID_SIZE, rest))
        return false;

    char *dash;
    uint32_t epoch = (uint32_t)strtoul(strrchr(path, '/') + 1, &dash, 16);
    uint64_t serial = *dash == '-' ? number_serial(strtoull(dash + 1, NULL, 16)) : 0;
    *id = home.id;
    for (enum object_kind kind = 0; kind < OBJECT_KIND_COUNT; kind++) {
        *number = object_number(epoch, kind, serial);
        if (strcmp(numbered_path(&home, *number).chars, path) == 0)
            return true;
    }
    return false;
}
