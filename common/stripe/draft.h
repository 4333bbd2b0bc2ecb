/* A stripe being put together: its data, and the manifest that says whose bytes they are. */
#pragma once

#include "common/base/buffer.h"
#include "common/base/text.h"
#include "common/catalog/data/contents.h"
#include "common/stripe/cluster/keyring.h"

/* Stored numbers. */
enum entry_kind {
    ENTRY_PUT = 1,
    ENTRY_PART = 2,
    ENTRY_REWRITE = 3,
    ENTRY_CONDITIONAL_PUT = 4 /* answered only once journaled, so recovery never publishes it */
};

/* What a manifest says of one extent. */
struct draft_entry {
    enum entry_kind kind;
    struct content_ref content;
    struct bytes key;
    uint64_t content_offset;

    /* Only in the entry that completes a PUT or a part: */
    bool last;
    struct bytes metadata; /* the S3 layer's record of the object, with its ETag */
    const struct extent *earlier;
    size_t earlier_count;
};

/* Start from {0}. */
struct draft {
    struct buffer *buffer;
    uint32_t data_bytes;
    uint32_t described_bytes; /* of the data, by the manifest */
    struct text manifest;
    enum storage_class storage_class; /* of all that it holds */
    bool journal;                     /* a part of the journal, which has no manifest */
};

/* Makes room for `data_bytes` in all. Appending does so too, a step at a time. */
void draft_reserve(struct draft *draft, size_t data_bytes);
void draft_append(struct draft *draft, const void *data, size_t length);

/* Describes the bytes appended since the last entry, and returns their offset in the stripe. */
uint32_t draft_describe(struct draft *draft, const struct draft_entry *entry);

/* Describes the draft as a new stripe: its id, lengths, flags and key. `master` is NULL for one
 * that is not encrypted. Returns the bytes to store, with zeros after them for any width, and frees
 * the draft. */
struct buffer *draft_seal(struct draft *draft, const struct master_key *master, unsigned max_width,
                          struct stripe_row *stripe);
void draft_free(struct draft *draft);
