/* Whether a rewrite is worth doing, and safe now. Plain functions: no I/O and no clock. */
#pragma once

#include "common/base/config/config.h"
#include "common/catalog/jobs/rewrites.h"
#include "common/stripe/placement/placement.h"

/* The widest stripe that can be written now with all its parity and with `goal`; 0 if none. */
unsigned rewrite_reach(const struct layout *layout, const struct topology *topology,
                       enum survival goal);

/* What the sources of one new stripe add up to. Start from {0}. */
struct rewrite_sums {
    size_t sources;
    uint64_t live_bytes;
    uint64_t draft_bytes; /* with a guess at the manifest */
    uint64_t freed_bytes; /* of the fragments that become garbage */
    unsigned widest;      /* a source of another layout counts as full width */
    bool needed;          /* a source has dead bytes, another layout or class, or a retiring key */
};

void rewrite_sums_add(struct rewrite_sums *sums, const struct rewrite_source *source,
                      const struct layout *layout);

/* How many draft bytes to gather for one stripe. Half of that fills the layout's width, so that
 * what a rewrite writes does not ask for another. */
uint64_t rewrite_capacity(const struct layout *layout, const struct tuning *tuning);

struct reach {
    unsigned plain;
    unsigned with_reserve;
};

enum rewrite_decision {
    REWRITE_GO,
    REWRITE_POINTLESS, /* a lone stripe that would come out as it is */
    REWRITE_MUST_WAIT  /* it would come out narrower or less safe */
};

struct rewrite_plan {
    enum rewrite_decision decision;
    unsigned min_width;
    bool use_reserve;
};

/* `natural` is the width that the live bytes get when every disk is up. */
struct rewrite_plan rewrite_plan(const struct layout *layout, const struct rewrite_sums *sums,
                                 unsigned natural, struct reach reach);

/* The writer settles for less when a disk fails under it; a rewrite does not. */
bool rewrite_plan_is_met(const struct rewrite_plan *plan, const struct stripe_row *written);
