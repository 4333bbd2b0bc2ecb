/* The change feed: a record of each change to an object, in the transaction that makes it, for as
 * long as a subscriber has yet to pass it. See docs/internals/feed.md. */
#pragma once

#include "common/catalog/feed/kinds.h"
#include "common/catalog/names/versions.h"
#include "proto/feed.pb-c.h"

/* As Feed__Cause. The strings are borrowed, and may be NULL. */
struct feed_cause {
    enum feed_kind kind;
    const char *principal;
    const char *address;
    const char *request_id;
    bool is_replica;
    const char *rule;
    const char *detail;
};

static inline bool feed_wants(const struct bucket *bucket, enum feed_kind kind)
{
    return bucket->feed_kinds & FEED_BIT(kind);
}

/* Call it after each change to a version, with a bucket that this transaction has loaded. It does
 * nothing unless feed_wants(), and then only stages rows. `record` is the version's, and may be
 * NULL for a delete marker. */
enum status feed_append(struct db *db, const struct bucket *bucket, struct bytes key,
                        const struct version *version, const Object__Record *record,
                        const struct feed_cause *cause);

/* For a PUT's manifest entry, from which recovery appends its record. The first replaces `packed`.
 * The second gives a plain PUT by nobody if `packed` is empty or unreadable. */
void feed_cause_pack(const struct feed_cause *cause, struct text *packed);
enum status feed_append_recovered(struct db *db, const struct bucket *bucket, struct bytes key,
                                  const struct version *version, const Object__Record *record,
                                  struct bytes packed);

struct feed_record {
    struct feed_position position;
    uint64_t epoch;
    int64_t time_ms;
    Feed__Change *change; /* has a cause. NULL if this version cannot read it */
    char *rule;           /* of its subscriber, that wanted it; or NULL */
};

static inline enum feed_kind feed_record_kind(const struct feed_record *record)
{
    return (enum feed_kind)record->change->cause->kind;
}

static inline struct bytes feed_record_key(const struct feed_record *record)
{
    return record_bytes(record->change->key);
}

/* Reads a row that begins with these. */
#define FEED_COLUMNS "sequence, ordinal, epoch, made_at, change"
void feed_record_read(struct query *query, struct feed_record *record);
void feed_record_free(struct feed_record *record);
void feed_records_free(struct feed_record *records, size_t count);

/* AWS's sequencer: hexadecimal, of one length, and greater for each later change to the bucket,
 * also after a recovery. `feed_sequencer(r).chars` lives to the end of the enclosing expression. */
struct feed_sequencer {
    char chars[49];
};
struct feed_sequencer feed_sequencer(const struct feed_record *record);

/* The last commit that the journal holds, or 0. No failover or recovery undoes a change up to it.
 */
uint64_t feed_horizon(struct db *db);

/* Appends up to `limit` records after `after`, as far as the horizon. Pair it with
 * feed_records_free(). */
enum status feed_read(struct db *db, int64_t bucket, struct feed_position after, size_t limit,
                      struct feed_record **records, size_t *count);
