/* Compressing what is already stored: the walk over a bucket's versions, and the switch of each to
 * a new content.
 *
 * A content's bytes never change, so the version gets another, and the old one is released like
 * that of a deleted object. Reads in progress finish on it (invariant 6). */
#pragma once

#include "common/catalog/data/assembly.h"
#include "common/catalog/names/multipart.h"
#include "common/catalog/names/versions.h"

/* From the beginning, even if one is under way. */
enum status compression_walk_start(struct db *db, int64_t bucket);
enum status compression_walk_stop(struct db *db, int64_t bucket);
bool compression_walks_are_pending(struct db *db);

/* A version that is stored as it is, and could be compressed. */
struct plain_version {
    struct text key;
    struct version version;
};

/* Start from {0}, and pair with walk_page_free(). */
struct walk_page {
    struct bucket bucket;
    struct plain_version *versions;
    size_t count;

    /* Where the walk stands after this page. */
    int64_t began_in;
    int64_t hidden;
    struct text key;
    int64_t position;
    bool is_last;
};

/* The next page of the first walk whose bucket's id is above `after`, or STATUS_NOT_FOUND. It ends
 * with the version that brings it to `max_bytes`. */
enum status walk_page_load(struct db *db, int64_t after, uint64_t max_bytes,
                           struct walk_page *page);
void walk_page_free(struct walk_page *page);

/* Does nothing if the walk has been started again since. */
enum status walk_page_finish(struct db *db, const struct walk_page *page);

/* A compressed form of a version's bytes. */
struct replacement {
    const struct plain_version *old;
    struct content_ref content;
    uint64_t packed_size; /* these two as in its record */
    uint64_t bare_size;
    struct part *parts;
    size_t part_count;

    /* The switch sets these. */
    bool has_other_class;
    struct extent old_start; /* where the old content began */
    bool has_copies;         /* and whether others begin there too */
};

/* An id for the new content of a version, under which that keeps its version id. */
struct content_ref replacement_id(const struct content_ref *old);

/* Whether two contents' ids are of one version, before or after that. */
bool replacement_ids_match(const struct id *a, const struct id *b);

/* Call in the transaction that makes `replacement->content`, with its parts. STATUS_STALE if the
 * version has gone or changed its bytes or its class, or its bucket no longer compresses. */
enum status replacement_switch(struct db *db, struct replacement *replacement);

/* Switches the next of the copies that shared the old content, in a bucket that compresses, to
 * share the new one. Moves `after`, which starts as {0}, and gives STATUS_NOT_FOUND in the end. */
enum status replacement_switch_copy(struct db *db, const struct replacement *replacement,
                                    struct content_ref *after);
