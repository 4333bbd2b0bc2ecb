/* A progress bar on standard error, drawn only if that is a terminal. One thread at a time. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct progress {
    const char *label;
    bool visible;
    uint64_t started_ms;
    uint64_t drawn_ms;
};

struct progress progress_start(const char *label);

/* `total` is 0 if it is unknown. Rate and time left come from the time since the start. */
void progress_bytes(struct progress *progress, uint64_t done, uint64_t total);

/* For work that knows its own time left; that is -1 if it does not. */
void progress_steps(struct progress *progress, uint64_t done, uint64_t total, int64_t left_ms);

/* Takes the bar away. */
void progress_end(struct progress *progress);
