/* Links: the destinations of each bucket, and the passes over its keys.
 *
 * Each link subscribes to the bucket's feed, which brings the changes. A pass finds what the feed
 * cannot bring, such as what the bucket held before, and puts those keys in the feed too. */
#pragma once

#include "common/catalog/feed/subscriptions.h"
#include "common/catalog/names/remotes.h"
#include "common/catalog/replication/rules.h"

/* Stored numbers. */
enum pass_kind {
    PASS_NONE,
    PASS_COPY,   /* sends what the records do not show as sent */
    PASS_VERIFY, /* asks the destination about every version, and changes nothing */
    PASS_MEND    /* the same, and sends what is missing or different */
};

enum pass_stage {
    PASS_ENDED,
    PASS_LISTING,
    PASS_DRAINING /* its last page is in the feed */
};

/* "none", "copy", "verify" or "mend". */
const char *pass_kind_name(enum pass_kind kind);
bool pass_kind_parse(const char *name, enum pass_kind *kind);

/* Counts of versions. */
struct findings {
    int64_t differing;
    int64_t mended;
    int64_t refused; /* the destination can never take them */
    struct error last;
};

struct link {
    int64_t bucket;
    uint64_t id;
    int64_t subscription;
    char remote[REMOTE_NAME_SIZE];
    char remote_bucket[BUCKET_NAME_SIZE];

    struct link_pass {
        enum pass_kind kind;
        int64_t number;
        enum pass_stage stage;
        int64_t began_ms;
        int64_t ended_ms;
        char last_key[OBJECT_KEY_MAX_BYTES + 1]; /* that it has listed */
        uint64_t last_page_in;                   /* commits' sequence numbers */
        uint64_t earlier_page_in;
        int64_t listed_keys;
        int64_t dropped_seen; /* what the subscription had dropped when it began */
    } pass;
    struct findings findings;
};

/* Appends those of a bucket, or of all buckets for 0. The caller frees `*links`. */
enum status links_list(struct db *db, int64_t bucket, struct link **links, size_t *count);

/* Those whose pass is under way, or that need one because the feed has dropped records. */
enum status links_list_with_pass(struct db *db, struct link **links, size_t *count);

/* These two give STATUS_NOT_FOUND. */
enum status link_load(struct db *db, int64_t bucket, uint64_t id, struct link *link);
enum status link_find(struct db *db, int64_t bucket, const char *remote, const char *remote_bucket,
                      struct link *link);

/* Sets `id` and `subscription`. STATUS_CONFLICT comes with its cause. */
enum status link_add(struct db *db, struct link *link, struct error *error);
uint64_t link_of_subscription(const struct subscription *subscription);

/* Gives up what it has not sent. */
enum status link_remove(struct db *db, const struct link *link);

bool bucket_has_links(struct db *db, int64_t bucket);

/* Puts the name of a bucket that is replicated to the remote in `bucket`, if there is one. */
bool remote_has_link(struct db *db, const char *remote, char bucket[BUCKET_NAME_SIZE]);

/* Begins a pass in place of any other, and clears the findings. A mend that is under way begins
 * again, since it does all that the others do. */
enum status link_begin_pass(struct db *db, struct link *link, enum pass_kind kind);
enum status link_store_pass(struct db *db, const struct link *link);

/* Adds to the findings, unless `pass_number` is neither 0 nor the last pass's. */
enum status link_add_findings(struct db *db, int64_t bucket, uint64_t id, int64_t pass_number,
                              const struct findings *findings);

/* The sequence number that this write will have. It takes the writers' lock. */
uint64_t commit_sequence(struct db *db);
