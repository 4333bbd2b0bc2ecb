/* Finds stripes to rewrite, and says what is live in them. */
#pragma once

#include "common/catalog/data/contents.h"

/* A search gives each stripe under the first of these that applies. */
enum rewrite_reason {
    REWRITE_OUTDATED, /* it holds an extent of another class or layout, or its key retires */
    REWRITE_DEAD,     /* enough of it is dead; ranked by the percentage that is live */
    REWRITE_SMALL     /* it is narrow, or its fragments are tiny; ranked by width */
};

struct rewrite_filter {
    struct id newest;          /* leaves out higher ids, so that a pass ends under load */
    int64_t changed_before;    /* inclusive; an outdated stripe never waits */
    unsigned max_live_percent; /* for REWRITE_DEAD */
    bool retry_aside;          /* includes stripes whose back-off has not run out */
};

/* One rank of one reason, in order of id. */
struct rewrite_search {
    enum rewrite_reason reason;
    unsigned rank;
    uint32_t layout; /* for REWRITE_SMALL */
    struct id after;
};

/* Gives fewer than `limit` if they have thousands of extents between them. */
size_t rewrite_search_next(struct db *db, const struct rewrite_filter *filter,
                           const struct rewrite_search *search, struct id *stripes, size_t limit);

/* The lowest rank from `search->rank` up that has a stripe; false if there is none. */
bool rewrite_search_rank(struct db *db, const struct rewrite_search *search, unsigned *rank);

/* The next layout that has small stripes, or 0. */
uint32_t small_layout_after(struct db *db, uint32_t layout);

/* Leaves the journal's stripes out. Zero if there is none. */
struct id stripe_highest_id(struct db *db);

/* About how many stripes a pass will look at. */
enum status rewrite_estimate(struct db *db, const struct rewrite_filter *filter, int64_t *count);

/* A live range of a stripe, and one of the contents that share it. */
struct live_range {
    uint32_t offset;
    uint32_t length;
    size_t sharers;
    struct content_ref content;
    uint64_t content_offset;
    uint8_t *key;
    size_t key_length;
};

/* The ranges of one stripe that contents of one class and layout refer to, in order. */
struct rewrite_source {
    struct stripe_row stripe;
    uint32_t target_layout;
    enum storage_class target_class;
    bool sole; /* no content of another class or layout refers to the stripe */
    bool has_retiring_key;
    struct live_range *ranges;
    size_t range_count;
    uint64_t live_bytes;
    uint64_t key_bytes;
};

static inline bool rewrite_source_is_fit(const struct rewrite_source *source)
{
    return source->target_layout == source->stripe.layout &&
           source->target_class == source->stripe.storage_class;
}

/* Appends a source for each class and layout that refers to the stripe, so none if it is retired. A
 * content that has outlived its bucket counts under the stripe's own layout, and one that is being
 * assembled or destroyed under the stripe's own class. */
enum status rewrite_sources_load(struct db *db, const struct id *stripe,
                                 struct rewrite_source **sources, size_t *count);
void rewrite_sources_prefetch(struct db *db, const struct id *stripe);
void rewrite_source_free(struct rewrite_source *source);

/* Keeps a stripe out of searches, for twice as long each time. */
enum status stripe_set_aside(struct db *db, const struct id *stripe);
enum status stripe_take_back(struct db *db, const struct id *stripe);
