/* The names of volumes, and the numbers and paths of their objects. */
#pragma once

#include "common/base/id.h"
#include "volume/object_store.h"

enum {
    VOLUME_NAME_SIZE = 64, /* also of a bucket's and a snapshot's */
    MAX_EPOCH = (1 << 24) - 1
};

struct volume_name {
    char bucket[VOLUME_NAME_SIZE];
    char name[VOLUME_NAME_SIZE];
};

/* Letters, digits and ._- with a letter or a digit first. */
bool name_is_valid(const char *name);
enum status name_check(const char *name, const char *what, struct error *error);

/* BUCKET/NAME, perhaps after s3://. With `snapshot`, @SNAPSHOT may follow; without one it is "". */
enum status volume_name_parse(const char *text, struct volume_name *name,
                              char snapshot[VOLUME_NAME_SIZE], struct error *error);

/* Each `.chars` lives to the end of the enclosing expression. */
struct store_path volume_name_text(const struct volume_name *name);
struct store_path volume_prefix(const struct volume_name *name);
struct store_path head_path(const struct volume_name *name);

/* Where a volume's objects lie. The id tells it from an earlier volume of the same name. */
struct home {
    struct volume_name name;
    struct id id;
};

/* Stored numbers. */
enum object_kind {
    OBJECT_SEGMENT, /* the guest's writes and trims, in order */
    OBJECT_COPIES,  /* blocks that the collector has moved */
    OBJECT_PAGES,   /* pages of the map */
    OBJECT_USAGE,   /* how much of each object is live */
    OBJECT_RESERVE, /* filler, which holds room for a volume that runs out of it */
    OBJECT_KIND_COUNT
};

/* An object's number is its writer's epoch (24 bits), its kind (3) and a serial (37). Every writer
 * has an epoch of its own and uses a serial once, so a number names one byte string for ever. */
static inline uint64_t object_number(uint32_t epoch, enum object_kind kind, uint64_t serial)
{
    return (uint64_t)epoch << 40 | (uint64_t)kind << 37 | serial;
}

static inline uint32_t number_epoch(uint64_t number)
{
    return (uint32_t)(number >> 40);
}

static inline enum object_kind number_kind(uint64_t number)
{
    return (enum object_kind)(number >> 37 & 7);
}

static inline uint64_t number_serial(uint64_t number)
{
    return number & (((uint64_t)1 << 37) - 1);
}

/* BUCKET/NAME/ID/KIND/EPOCH-SERIAL, and its starts: up to the id, and up to the kind. */
struct store_path numbered_path(const struct home *home, uint64_t number);
struct store_path home_prefix(const struct home *home);
struct store_path kind_prefix(const struct home *home, enum object_kind kind);

/* False unless `path` is what numbered_path() gives for some volume of this name. */
bool numbered_path_parse(const struct volume_name *name, const char *path, struct id *id,
                         uint64_t *number);
