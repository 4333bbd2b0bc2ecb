#include <stdio.h>

#include "common/base/util.h"
#include "tests/volume/family.h"
#include "volume/log/manage.h"

struct life {
    struct family *family;
    struct member *member;
    bool is_over;
};

static void *run_life(void *arg);

void check_succession(const struct session *session, const struct disk *disk)
{
    if (!history_has(&session->history, session->history.flushed_count, true, disk))
        fail("the volume %s", history_has(&session->history, 0, false, disk)
                                  ? "has lost writes that were flushed"
                                  : "is in a state that it never had");
}

static struct member *add_member(struct family *family, const struct kept_snapshot *origin)
{
    struct member *member = &family->members[family->count];

    snprintf(member->name.bucket, VOLUME_NAME_SIZE, "bucket%zu", family->count % 2);
    snprintf(member->name.name, VOLUME_NAME_SIZE, "volume%zu", family->count++);
    member->session_count = 1;
    member->origin = origin;
    if (origin)
        member->sessions[0].history.start = origin->disk;
    return member;
}

static void start_life(struct family *family, struct member *member)
{
    member->exists = true;
    member->life =
        fiber_start(run_life, xmemdup(&(struct life){family, member, false}, sizeof(struct life)));
}

static enum status read_snapshot(const struct member *member, const char *name,
                                 unsigned fault_percent, struct disk *disk, struct error *error)
{
    struct client client = client_new(fault_percent);
    struct volume_options options = random_options(&member->name);
    struct volume *volume;

    options.snapshot = name;
    TRY(volume_open(&client.store, &options, &volume, error));
    enum status status = disk_read_all(volume, disk, error);
    if (status == STATUS_OK)
        status = disk_check_extents(volume, disk, error);
    volume_free(volume);
    return status;
}

void check_snapshot(const struct member *member, const struct kept_snapshot *kept,
                    unsigned fault_percent)
{
    struct disk disk;
    struct error error;
    enum status status = read_snapshot(member, kept->name, fault_percent, &disk, &error);

    expect_fault_at_most(status, &error);
    if (status == STATUS_OK && memcmp(&disk, &kept->disk, sizeof disk) != 0)
        fail("the snapshot %s has changed", kept->name);
}

/* A command that failed may still take effect, so this waits that out and then looks. */
static enum status settle(enum status status, const struct error *error)
{
    expect_fault_at_most(status, error);
    if (status != STATUS_OK)
        store_settle();
    return status;
}

static void take_snapshot(const struct life *life, struct client *client)
{
    struct member *member = life->member;
    struct kept_snapshot *kept = &member->snapshots[member->snapshot_count];
    size_t first_session = member->session_count - 1;
    size_t flushed_count = member->sessions[first_session].history.flushed_count;
    struct error error;

    snprintf(kept->name, sizeof kept->name, "snapshot%zu", member->snapshot_count++);
    enum status made =
        settle(volume_snapshot(&client->store, &member->name, kept->name, &error), &error);
    enum status status = read_snapshot(member, kept->name, 0, &kept->disk, &error);
    if (made != STATUS_OK && status == STATUS_NOT_FOUND && strstr(error.message, "no snapshot"))
        return;
    if (status != STATUS_OK)
        fail("%s", error.message);

    for (size_t i = first_session; i < member->session_count; i++)
        kept->exists |= history_has(&member->sessions[i].history,
                                    i == first_session ? flushed_count : 0, false, &kept->disk);
    if (!kept->exists)
        fail("the snapshot %s is no state that the volume had since its last flush", kept->name);
    tallies[TALLY_SNAPSHOTS]++;
}

struct cloning {
    const struct life *life;
    const struct kept_snapshot *kept;
    bool has_worked;
};

static void *make_clone(void *arg)
{
    struct cloning *cloning = arg;
    struct family *family = cloning->life->family;
    struct client client = client_new(family->fault_percent);
    struct error error;

    fiber_sleep_ms(roll(20));
    if (family->count == MAX_MEMBERS)
        return NULL;
    struct member *clone = add_member(family, cloning->kept);
    enum status status = volume_clone(&client.store, &cloning->life->member->name,
                                      cloning->kept->name, &clone->name, &error);
    cloning->has_worked = status == STATUS_OK;
    if (cloning->has_worked) {
        tallies[TALLY_CLONES]++;
        start_life(family, clone);
        return NULL;
    }
    if (status != STATUS_NOT_FOUND)
        settle(status, &error);
    client.fault_percent = 0;
    volume_delete(&client.store, &clone->name, &(struct writer){0}, false, &error);
    return NULL;
}

/* Sometimes a clone is made at the same time. Only one of the two may succeed. */
static void delete_snapshot(const struct life *life, struct client *client,
                            struct kept_snapshot *kept)
{
    struct cloning cloning = {life, kept, false};
    struct fiber *rival = chance(30) ? fiber_start(make_clone, &cloning) : NULL;
    struct disk disk;
    struct error error;

    fiber_sleep_ms(roll(20));
    enum status status =
        volume_delete_snapshot(&client->store, &life->member->name, kept->name, &error);
    if (status != STATUS_CONFLICT)
        settle(status, &error);
    fiber_join(rival);
    kept->exists = read_snapshot(life->member, kept->name, 0, &disk, &error) == STATUS_OK;
    if (kept->exists ? status == STATUS_OK : !strstr(error.message, "no snapshot"))
        fail("the snapshot %s is not as its deletion said: %s", kept->name, error.message);
    for (size_t i = 0; i < life->family->count; i++) {
        if (life->family->members[i].exists && life->family->members[i].origin == kept &&
            !kept->exists)
            fail("the snapshot %s was deleted under its clone", kept->name);
    }
}

static void *run_operator(void *arg)
{
    const struct life *life = arg;
    struct member *member = life->member;
    struct client client = client_new(life->family->fault_percent);
    unsigned snapshot_percent = (unsigned)roll(4) * 15;
    struct error error;

    while (fiber_sleep_ms(roll(600)), !life->is_over) {
        struct kept_snapshot *kept =
            &member->snapshots[roll(member->snapshot_count + !member->snapshot_count)];

        if (chance(snapshot_percent) && member->snapshot_count < MAX_KEPT_SNAPSHOTS) {
            take_snapshot(life, &client);
        } else if (kept->exists && chance(50)) {
            delete_snapshot(life, &client, kept);
        } else if (kept->exists && chance(10)) {
            make_clone(&(struct cloning){life, kept, false});
        } else if (kept->exists && chance(30)) {
            check_snapshot(member, kept, client.fault_percent);
        } else if (chance(10)) {
            enum status status = volume_grow(&client.store, &member->name, random_size(), &error);
            expect_fault_at_most(status == STATUS_CONFLICT ? STATUS_OK : status, &error);
        } else if (chance(10)) {
            store_set_quota(chance(40) ? store_bytes("") + roll(256 * KIB) : 0);
        }
    }
    return NULL;
}

/* A second server that tries to take over at the same time, and writes nothing. */
static void *run_rival(void *arg)
{
    const struct life *life = arg;
    struct session *session = xmalloc(sizeof *session);
    struct error error;

    fiber_sleep_ms(roll(10));
    enum status status =
        session_open(session, &life->member->name, life->family->fault_percent, &error);
    session->may_be_replaced = true;
    if (status == STATUS_OK)
        session_close(session);
    else if (status != STATUS_REVOKED)
        expect_fault_at_most(status, &error);
    free(session);
    return NULL;
}

static struct session *open_next(const struct life *life)
{
    struct member *member = life->member;
    struct session *session = &member->sessions[member->session_count];
    struct fiber *rival = chance(15) ? fiber_start(run_rival, (void *)life) : NULL;
    struct error error;

    for (enum status status;
         (status = session_open(session, &member->name, life->family->fault_percent, &error)) !=
         STATUS_OK;) {
        if (status != STATUS_REVOKED)
            expect_fault_at_most(status, &error);
        store_set_quota(0);
    }
    member->session_count++;
    session->may_be_replaced = rival != NULL;
    fiber_join(rival);
    return session;
}

/* As a session of its own, which trims the end. */
static void shrink(const struct life *life)
{
    struct member *member = life->member;
    struct session *last = &member->sessions[member->session_count - 1];
    struct session *session = &member->sessions[member->session_count];
    struct volume_options options = random_options(&member->name);
    struct client client = client_new(0);
    uint64_t size = random_size();
    struct error error;

    if (last->history.flushed_count < last->history.count)
        return;
    member->session_count++;
    session->history.start = last->now;
    struct step *step = history_add(&session->history);
    step->edits[step->count++] =
        (struct edit){.first = sectors_within(size), .count = SECTORS - sectors_within(size)};

    enum status status = volume_shrink(&client.store, &options, size, &error);
    session->history.flushed_count = status == STATUS_OK;
    tallies[TALLY_SHRINKS] += status == STATUS_OK;
    if (status != STATUS_BUSY && status != STATUS_CONFLICT)
        expect_fault_at_most(status, &error);
}

/* The old server goes on, or wakes up, beside its successor. Whatever it is told is flushed, the
 * successor must have had from its start. */
static void *run_life(void *arg)
{
    struct life *life = arg;
    struct member *member = life->member;
    struct fiber *operator= fiber_start(run_operator, life);

    for (size_t left = 2 + roll(MAX_SESSIONS - 1); left > 0; left--) {
        struct session *last = &member->sessions[member->session_count - 1];
        struct session *session = open_next(life);

        session_start_guest(session);
        fiber_sleep_ms(roll(chance(50) ? 300 : 2500));
        if (last->volume) {
            last->client.frozen_until_ms = 0;
            fiber_sleep_ms(roll(500));
            session_close(last);
        }
        check_succession(last, &session->history.start);

        uint64_t ending = roll(left > 1 ? 4 : 2);
        if (ending >= 2) {
            session->may_be_replaced = true;
            session->client.frozen_until_ms = ending == 3 ? UINT64_MAX : 0;
            tallies[TALLY_TAKEOVERS]++;
            continue;
        }
        session->client.is_dead = ending == 0;
        tallies[TALLY_CRASHES] += session->client.is_dead;
        session_close(session);
        if (chance(30))
            shrink(life);
    }
    life->is_over = true;
    fiber_join(operator);
    free(life);
    return NULL;
}

void family_live(struct family *family)
{
    struct member *first = add_member(family, NULL);
    struct client client = client_new(0);
    struct error error;

    if (volume_create(&client.store, &first->name, random_size(), &error) != STATUS_OK)
        fail("%s", error.message);
    start_life(family, first);
    for (size_t i = 0; i < family->count; i++)
        fiber_join(family->members[i].life);
}
