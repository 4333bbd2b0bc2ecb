/* Buckets, their settings, and how much they hold. */
#pragma once

#include "common/base/text.h"
#include "common/catalog/names/bucket_state.h"
#include "common/catalog/names/keys.h"
#include "proto/object.pb-c.h"

/* Stored numbers. */
enum versioning {
    VERSIONING_NEVER,
    VERSIONING_ENABLED,
    VERSIONING_SUSPENDED
};

/* Stored numbers. */
enum compression {
    COMPRESSION_OFF,
    COMPRESSION_ZSTD
};

struct bucket_lock {
    bool enabled;
    Object__LockMode mode; /* the default retention, for `days` or `years` */
    uint32_t days;
    uint32_t years;
};

struct bucket {
    int64_t id; /* never given to another */
    char name[BUCKET_NAME_SIZE];
    char owner[USER_NAME_SIZE];
    uint32_t layout;
    int64_t created_ms;
    enum versioning versioning;
    enum compression compression;
    int64_t saved_bytes; /* by compression, of `used` */
    struct bucket_lock lock;
    struct bucket_usage quota;
    uint64_t feed_kinds; /* of change that its subscribers want: see feed/feed.h */
    struct bucket_usage used;
    uint64_t changed_in; /* see bucket_note_change() */
};

/* Takes the name, the owner and the layout (0 for the cluster's default) from `bucket`, which is
 * otherwise zero, and fills in the rest. STATUS_INVALID for a bad name. With STATUS_EXISTS,
 * `bucket` becomes the one that has the name. */
enum status bucket_create(struct db *db, struct bucket *bucket);

/* These two give STATUS_NOT_FOUND. */
enum status bucket_find(struct db *db, const char *name, struct bucket *bucket);
enum status bucket_load(struct db *db, int64_t id, struct bucket *bucket);

/* Leaves `used`, `saved_bytes` and `changed_in` zero, so that the answer outlasts other writes to
 * the bucket. */
enum status bucket_load_rules(struct db *db, int64_t id, struct bucket *bucket);

/* For that and bucket_settings_load(); the second also for bucket_state.h. */
void bucket_prefetch_rules(struct db *db, int64_t id, unsigned settings);
void bucket_prefetch_for_write(struct db *db, int64_t id, unsigned settings);

/* Up to `limit` in order of name, from `first` on. `owner` is NULL for everyone's. The caller frees
 * `*buckets`. */
enum status buckets_list(struct db *db, const char *owner, const char *first, size_t limit,
                         struct bucket **buckets, size_t *count);

/* Appends each layout that a bucket has, or that a new one would get. */
enum status buckets_list_layouts(struct db *db, uint32_t **layouts, size_t *count);

/* How many buckets there are, and what they hold together. */
enum status buckets_sum(struct db *db, int64_t *count, struct bucket_usage *used);

/* Stores the layout, versioning, lock and quota of a bucket that this transaction has loaded. A new
 * layout applies to new writes; queueing the old stripes for rewriting is the caller's. */
enum status bucket_update(struct db *db, const struct bucket *bucket);

/* For new bodies. Having the stored ones compressed is the caller's. */
enum status bucket_set_compression(struct db *db, int64_t id, enum compression compression);

/* Its objects keep the owners that their records name. */
enum status bucket_set_owner(struct db *db, int64_t id, const char *owner);

bool bucket_has_versions(struct db *db, int64_t id);

/* STATUS_CONFLICT while it has versions or uploads. */
enum status bucket_delete(struct db *db, int64_t id);

/* Stored numbers. The catalog does not look into the values. */
enum bucket_setting {
    SETTING_ACL,
    SETTING_POLICY,
    SETTING_OWNERSHIP,
    SETTING_PUBLIC_ACCESS_BLOCK,
    SETTING_CORS,
    SETTING_LIFECYCLE,
    SETTING_TAGS,
    SETTING_ENCRYPTION,
    SETTING_ORIGINS, /* see origins_enable() */
    SETTING_REPLICATION,
    SETTING_WEBSITE,
    SETTING_COUNT
};

#define SETTING_BIT(setting) (1U << (setting))

/* Start from {0}. A setting that is not set, or was not asked for, has no length. */
struct bucket_settings {
    struct text values[SETTING_COUNT];
};

/* bucket_find() and, in the same statement, the settings whose SETTING_BIT is in `wanted`. */
enum status bucket_find_with_settings(struct db *db, const char *name, unsigned wanted,
                                      struct bucket *bucket, struct bucket_settings *settings);
void bucket_prefetch_with_settings(struct db *db, const char *name, unsigned wanted);
enum status bucket_settings_load(struct db *db, int64_t id, unsigned wanted,
                                 struct bucket_settings *settings);
void bucket_settings_free(struct bucket_settings *settings);

/* An empty value removes the setting. */
enum status bucket_setting_store(struct db *db, int64_t id, enum bucket_setting setting,
                                 struct bytes value);
