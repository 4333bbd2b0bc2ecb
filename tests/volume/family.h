/* A volume and its clones, as one seed uses them. */
#pragma once

#include "tests/volume/session.h"

enum {
    MAX_MEMBERS = 4,
    MAX_SESSIONS = 6,
    MAX_KEPT_SNAPSHOTS = 12
};

struct kept_snapshot {
    char name[VOLUME_NAME_SIZE];
    struct disk disk;
    bool exists;
};

struct member {
    struct volume_name name;
    bool exists;
    struct fiber *life;

    /* The first stands for the volume as it was made. A shrink takes one too. */
    struct session sessions[2 * MAX_SESSIONS + 1];
    size_t session_count;

    struct kept_snapshot snapshots[MAX_KEPT_SNAPSHOTS];
    size_t snapshot_count;
    const struct kept_snapshot *origin;
};

struct family {
    unsigned fault_percent;
    struct member members[MAX_MEMBERS]; /* each after its parent */
    size_t count;
};

/* Serves, crashes, takes over, snapshots and clones, under faults. It checks every state it sees.
 */
void family_live(struct family *family);

/* Without faults: checks that all is still there, that space comes back, that a full bucket can be
 * left, that damage is an error, and that deleting everything leaves nothing. */
void family_wind_up(struct family *family);

/* Fails the seed unless a disk that was read after `session` is one that it could have left. */
void check_succession(const struct session *session, const struct disk *disk);

/* Fails the seed unless the snapshot is as it was, or a fault keeps it from being read. */
void check_snapshot(const struct member *member, const struct kept_snapshot *kept,
                    unsigned fault_percent);
