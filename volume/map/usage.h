/* The usage table: how much of each of a volume's own objects the map points to, and which
 * checkpoints needed it. It decides what is worth collecting, and what may be deleted. */
#pragma once

#include "volume/format/objects.h"

enum {
    USAGE_ENTRY_BYTES = 24
};

struct usage_entry {
    uint64_t number;
    uint32_t size : 28;      /* 0 once the object is deleted */
    uint32_t is_dirty : 1;   /* the stored table lacks a change to it */
    uint32_t is_damaged : 1; /* the collector could not read it; not stored */
    uint32_t live;           /* bytes, with their records in the index */
    uint32_t born;           /* the generation of the first checkpoint after it */
    uint32_t died;           /* of the first that needs none of it; 0 while it is live */
};

/* Start from {0}. */
struct usage {
    struct usage_entry *entries; /* by number */
    size_t count;
};

void usage_free(struct usage *usage); /* leaves {0} */

/* Applies one stored part of a table. False if it is malformed. */
bool usage_decode(struct usage *usage, struct bytes part);

/* Reads the table that `head` names. */
enum status usage_load(struct usage *usage, const struct objects *objects, const struct head *head,
                       struct error *error);

/* All entries or the changed ones. Afterwards none counts as changed. */
void usage_encode(struct usage *usage, bool is_whole, struct text *out);
size_t usage_dirty_count(const struct usage *usage);

struct usage_entry *usage_find(const struct usage *usage, uint64_t number);

/* Adds objects, given in any order, of which nothing is live yet. */
void usage_add(struct usage *usage, const struct sized_object *objects, size_t count,
               uint32_t generation);

/* Counts what is at `location` as live, or no longer. False if the table contradicts that. */
bool usage_count(struct usage *usage, struct location location, bool is_live);

/* Notes the objects that have nothing live left. Returns the size of all that the table has. */
uint64_t usage_settle(struct usage *usage, uint32_t generation);

/* Whether one of the head's snapshots needs the object. */
bool usage_is_pinned(const struct usage_entry *entry, const struct head *head);

/* Deletes the objects that neither the map nor a snapshot needs, and adds their bytes to `*freed`.
 * `head` must be the one that names this table, or a later one. */
enum status usage_delete_dead(struct usage *usage, const struct objects *objects,
                              const struct head *head, uint64_t *freed, struct error *error);
