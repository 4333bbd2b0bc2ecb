#include <inttypes.h>

#include "common/base/util.h"
#include "tests/volume/family.h"
#include "volume/format/objects.h"
#include "volume/log/manage.h"

enum {
    REST_PATIENCE_MS = 600000,

    /* The reserve, the head, the usage table and the least that is worth collecting. */
    FIXED_BYTES = 160 << 10
};

static struct error error;

static void must(enum status status)
{
    if (status != STATUS_OK)
        fail("without any fault: %s (%s)", error.message, status_text(status));
}

static void await_rest(struct session *session)
{
    uint64_t deadline_ms = fibers_now_ms() + REST_PATIENCE_MS;

    do {
        fiber_sleep_ms(2500);
        if (fibers_now_ms() > deadline_ms)
            fail("the collector never comes to rest");
    } while (!volume_gauges(session->volume).is_at_rest);
}

static void check_content(struct session *session)
{
    struct disk disk;

    must(disk_read_all(session->volume, &disk, &error));
    must(disk_check_extents(session->volume, &session->now, &error));
    if (memcmp(&disk, &session->now, sizeof disk) != 0)
        fail("the volume is not what was written");
}

static void check_space(const struct member *member, struct session *session)
{
    await_rest(session);
    uint64_t stored = store_bytes(volume_prefix(&member->name).chars);
    uint64_t live = volume_gauges(session->volume).mapped_bytes;
    if (stored > live * 3 / 2 + FIXED_BYTES)
        fail("%" PRIu64 " bytes are stored for %" PRIu64 " of data", stored, live);
    check_content(session);
}

static enum status write_window(struct session *session, size_t window)
{
    for (size_t i = 0; i < WINDOW_SECTORS; i += BLOCK_SECTORS)
        TRY(session_edit(session, window * WINDOW_SECTORS + i, BLOCK_SECTORS, false, &error));
    return STATUS_OK;
}

/* No write that was taken is lost to a full bucket, and trimming makes room again. */
static void check_full_bucket(struct session *session)
{
    for (size_t window = 0; window < WINDOWS - 1; window++)
        must(window < 3
                 ? write_window(session, window)
                 : session_edit(session, window * WINDOW_SECTORS, WINDOW_SECTORS, true, &error));
    await_rest(session);
    store_set_quota(store_bytes("") + roll(16 * KIB));

    enum status status = write_window(session, 3);
    if (status == STATUS_OK)
        status = write_window(session, 4);
    if (status != STATUS_NO_SPACE)
        fail("a write to a full bucket ends with: %s", status_text(status));
    must(session_flush(session, &error));
    must(session_edit(session, 0, (size_t)3 * WINDOW_SECTORS, true, &error));
    must(session_flush(session, &error));
    must(write_window(session, 4));
    must(session_flush(session, &error));
    store_set_quota(0);
    check_content(session);
}

/* Each block is right, or is an error that names the object. */
static void check_damage(const struct member *member, const struct disk *expected)
{
    struct client client = client_new(0);
    struct volume_options options = random_options(&member->name);
    struct volume *volume;
    struct disk seen = *expected;
    SCOPED_HEAD head = {0};

    must(head_read(&client.store, &member->name, &head, &(struct etag){0}, &error));
    expects_damage = true;
    struct store_path path = store_damage(home_prefix(&(struct home){member->name, head.id}).chars);
    must(volume_open(&client.store, &options, &volume, &error));
    volume_start(volume);
    for (size_t first = 0; first < SECTORS - WINDOW_SECTORS; first += BLOCK_SECTORS) {
        enum status status = disk_read(volume, first, BLOCK_SECTORS, &seen, &error);
        tallies[TALLY_DAMAGE_SEEN] += status != STATUS_OK;
        if (status != STATUS_OK && !(is_damage(status) && strstr(error.message, path.chars)))
            fail("%s was damaged, and a read says: %s", path.chars, error.message);
    }
    if (memcmp(&seen, expected, sizeof seen) != 0)
        fail("a read gives wrong data for the damaged %s", path.chars);
    must(volume_stop(volume, &error));
    volume_free(volume);
    expects_damage = false;
}

static bool damage_usage(const struct member *member)
{
    struct client client = client_new(0);
    SCOPED_HEAD head = {0};

    must(head_read(&client.store, &member->name, &head, &(struct etag){0}, &error));
    if (head.usage_count > 0)
        store_damage(
            numbered_path(&(struct home){member->name, head.id}, head.usage[0].object).chars);
    return head.usage_count > 0;
}

static void wind_up(struct member *member)
{
    struct client client = client_new(0);
    struct session *session = xmalloc(sizeof *session);

    /* The table that is rebuilt then has to keep the snapshots, and to free the rest. */
    expects_damage = chance(30) && damage_usage(member);
    must(session_open(session, &member->name, 0, &error));
    check_succession(&member->sessions[member->session_count - 1], &session->now);
    await_rest(session);
    for (size_t i = 0; i < member->snapshot_count; i++) {
        if (!member->snapshots[i].exists)
            continue;
        check_snapshot(member, &member->snapshots[i], 0);
        must(volume_delete_snapshot(&client.store, &member->name, member->snapshots[i].name,
                                    &error));
    }
    check_space(member, session);
    check_full_bucket(session);
    session_close(session);
    expects_damage = false;
    check_damage(member, &session->now);

    must(volume_delete(&client.store, &member->name, &(struct writer){0}, false, &error));
    history_free(&session->history);
    free(session);
}

void family_wind_up(struct family *family)
{
    struct client client = client_new(0);

    store_set_quota(0);
    store_settle();
    for (size_t i = 1; i < family->count; i++) {
        if (family->members[i].exists &&
            volume_delete(&client.store, &family->members[0].name, &(struct writer){0}, true,
                          &error) != STATUS_CONFLICT)
            fail("a volume was deleted under its clone");
    }
    for (size_t i = family->count; i > 0; i--) {
        struct member *member = &family->members[i - 1];
        if (member->exists)
            wind_up(member);
        while (member->session_count > 0)
            history_free(&member->sessions[--member->session_count].history);
    }
    if (store_bytes("") > 0)
        fail("%" PRIu64 " bytes are left when every volume is deleted", store_bytes(""));
}
