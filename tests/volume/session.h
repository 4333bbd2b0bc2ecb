/* One server of a volume, and a guest that uses it over several connections. */
#pragma once

#include "tests/volume/disk.h"
#include "tests/volume/fibers.h"
#include "tests/volume/store.h"

struct session {
    struct client client;
    struct volume *volume;
    struct history history;
    struct disk now;
    struct fiber *guest;
    bool is_ending;
    bool may_be_replaced;
};

enum tally {
    TALLY_EDITS,
    TALLY_FLUSHES,
    TALLY_CRASHES,
    TALLY_TAKEOVERS,
    TALLY_FENCED,
    TALLY_NO_SPACE,
    TALLY_SNAPSHOTS,
    TALLY_CLONES,
    TALLY_SHRINKS,
    TALLY_DAMAGE_SEEN,
    TALLY_COUNT
};

extern uint64_t tallies[TALLY_COUNT];

/* Small, and different for each call. */
struct volume_options random_options(const struct volume_name *name);

/* Fails the seed for any status but OK and those that the store's faults and quota explain. */
void expect_fault_at_most(enum status status, const struct error *error);

/* Takes the volume over, and reads it into `now` and the history's start. On failure the session
 * holds nothing. */
enum status session_open(struct session *session, const struct volume_name *name,
                         unsigned fault_percent, struct error *error);

/* One request, which the history records. */
enum status session_edit(struct session *session, size_t first, size_t count, bool is_trim,
                         struct error *error);
enum status session_flush(struct session *session, struct error *error);

void session_start_guest(struct session *session);

/* Ends the guest and the server. Only the history is left. */
void session_close(struct session *session);
