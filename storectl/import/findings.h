/* What an import could not carry, or carried with a difference. Any thread.
 *
 * Each finding is printed at once. For --json they wait in a temporary file, so that any number of
 * them takes no memory. */
#pragma once

#include "storectl/output.h"

struct findings;

enum finding_kind {
    FINDING_FAILED, /* it is not here, and the command exits with 1 */
    FINDING_NOTE    /* it differs here, or there is something to know of it */
};

/* What a finding is about. Any of these may be NULL. */
struct subject {
    const char *bucket;
    const char *key;
    const char *version;
    const char *name; /* "setting lifecycle", "user alice" */
};

enum status findings_new(struct invocation *run, struct findings **findings);

void findings_add(struct findings *findings, enum finding_kind kind, struct subject subject,
                  const char *format, ...) __attribute__((format(printf, 4, 5)));
int64_t findings_count(struct findings *findings, enum finding_kind kind);

/* With --json, prints `summary` with the findings as one more member. */
enum status findings_print(struct findings *findings, json_t *summary, struct error *error);
void findings_free(struct findings *findings);
