/* Bugs that the model must catch. Each replaces one function of the engine. */
#pragma once

enum bug {
    BUG_NONE,
    BUG_SKIPS_FLUSH,       /* a flush does not wait for the segments */
    BUG_SKIPS_FENCE,       /* a flush does not ask whether the volume was taken over */
    BUG_IGNORES_SNAPSHOTS, /* the collector deletes what only they need */
    BUG_COUNT
};

extern enum bug planted_bug;
extern const char *const bug_names[BUG_COUNT];
