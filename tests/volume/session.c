#include "tests/volume/session.h"

#include "common/base/util.h"

uint64_t tallies[TALLY_COUNT];

struct volume_options random_options(const struct volume_name *name)
{
    size_t segment_bytes = 16 * KIB << roll(3);

    return (struct volume_options){
        .name = *name,
        .writer.token = 1 + roll(UINT64_MAX),
        .takes_over = true,
        .limits = {.segment_bytes = segment_bytes,
                   .uploaders = 1 + roll(6),
                   .pending_bytes = segment_bytes << roll(5),
                   .linger_ms = chance(50) ? 1000 : 100,
                   .cache_bytes = chance(50) ? 256 : 64 * KIB,
                   .checkpoint_bytes = 32 * KIB << roll(5),
                   .checkpoint_segments = 2 << roll(6),
                   .overlay_bytes = chance(30) ? 4 * KIB : MIB,
                   .checkpoint_ms = 3000,
                   .idle_ms = 500,
                   .collect_bytes = 64 * KIB << roll(5),
                   .small_objects = 4 + roll(8),
                   .reserve_unit_bytes = 16 * KIB,
                   .sweep_ms = 2000 + roll(10000)},
    };
}

void expect_fault_at_most(enum status status, const struct error *error)
{
    tallies[TALLY_NO_SPACE] += status == STATUS_NO_SPACE;
    if (status != STATUS_OK && status != STATUS_UNAVAILABLE && status != STATUS_NO_SPACE)
        fail("%s (%s)", error->message, status_text(status));
}

static void expect(const struct session *session, enum status status, const struct error *error)
{
    if (status == STATUS_REVOKED && session->may_be_replaced)
        tallies[TALLY_FENCED]++;
    else
        expect_fault_at_most(status, error);
}

enum status session_open(struct session *session, const struct volume_name *name,
                         unsigned fault_percent, struct error *error)
{
    const struct volume_options options = random_options(name);

    *session = (struct session){.client = client_new(fault_percent)};
    TRY(volume_open(&session->client.store, &options, &session->volume, error));
    if (session->client.has_doubtful_head)
        fail("the volume is served under a head that may not be durable");
    volume_start(session->volume);
    enum status status = disk_read_all(session->volume, &session->now, error);
    session->history.start = session->now;
    if (status != STATUS_OK) {
        session->client.is_dead = session->may_be_replaced = true;
        session_close(session);
    }
    return status;
}

static enum status send_edit(struct session *session, struct edit *edit, struct error *error)
{
    uint64_t offset = sector_offset(edit->first);
    uint64_t length = sector_offset(edit->first + edit->count - 1) + VOLUME_SECTOR_BYTES - offset;
    enum status status;

    if (edit->write) {
        uint8_t *bytes = xmalloc(length);
        sectors_fill(bytes, edit->first, edit->count, edit->write);
        status = volume_write(session->volume, bytes, offset, length, error);
        free(bytes);
    } else {
        status = volume_trim(session->volume, offset, (uint32_t)length, error);
    }
    trace("%s %u of sectors %zu+%zu: %s", edit->write ? "write" : "trim", edit->write, edit->first,
          edit->count, status_text(status));
    tallies[TALLY_EDITS] += status == STATUS_OK;
    edit->has_failed = status != STATUS_OK;
    edit_apply(edit, &session->now);
    return status;
}

static uint32_t new_write(void)
{
    return 1 + (uint32_t)roll(UINT32_MAX);
}

enum status session_edit(struct session *session, size_t first, size_t count, bool is_trim,
                         struct error *error)
{
    struct step *step = history_add(&session->history);

    step->edits[step->count++] =
        (struct edit){.first = first, .count = count, .write = is_trim ? 0 : new_write()};
    return send_edit(session, &step->edits[0], error);
}

static enum status flush_steps(struct session *session, size_t count, struct error *error)
{
    enum status status = volume_flush(session->volume, error);

    trace("flush: %s", status_text(status));
    tallies[TALLY_FLUSHES] += status == STATUS_OK;
    if (status == STATUS_OK)
        session->history.flushed_count = MAX(session->history.flushed_count, count);
    return status;
}

enum status session_flush(struct session *session, struct error *error)
{
    return flush_steps(session, session->history.count, error);
}

struct connection {
    struct session *session;
    struct edit range;
    struct edit *edit; /* NULL if it reads the range, or only flushes */
    bool flushes;
};

static void *run_connection(void *arg)
{
    const struct connection *connection = arg;
    struct session *session = connection->session;
    const struct edit *range = &connection->range;
    enum status status = STATUS_OK;
    struct error error;

    if (connection->edit) {
        status = send_edit(session, connection->edit, &error);
    } else if (!connection->flushes) {
        struct disk seen;
        status = disk_read(session->volume, range->first, range->count, &seen, &error);
        if (status == STATUS_OK &&
            memcmp(&seen.writes[range->first], &session->now.writes[range->first],
                   range->count * sizeof *seen.writes) != 0)
            fail("sectors %zu+%zu are not what was written", range->first, range->count);
    }
    if (status == STATUS_OK && connection->flushes) {
        status = flush_steps(session, session->history.count - 1, &error);
        if (status == STATUS_OK && connection->edit)
            connection->edit->is_flushed = true;
    }
    expect(session, status, &error);
    return NULL;
}

/* Often right after `neighbour`, so that requests under way together share a block. */
static struct edit random_range(size_t end, size_t neighbour, bool is_trim)
{
    size_t first = neighbour < end && chance(40) ? neighbour : roll(end);
    size_t count = 1 + roll(chance(85) ? 16 : WINDOW_SECTORS);
    size_t limit = MIN(round_up(first + 1, WINDOW_SECTORS), end);

    /* The first four windows lie within what one trim can cover. */
    if (is_trim && first < (size_t)4 * WINDOW_SECTORS && chance(10)) {
        limit = (size_t)4 * WINDOW_SECTORS;
        count = 1 + roll(limit);
    }
    if (chance(50)) {
        first -= first % BLOCK_SECTORS;
        count = round_up(count, BLOCK_SECTORS);
    }
    return (struct edit){
        .first = first, .count = MIN(count, limit - first), .write = is_trim ? 0 : new_write()};
}

static void run_step(struct session *session, unsigned flush_percent)
{
    const size_t end = sectors_within(volume_gauges(session->volume).size);
    struct step *step = history_add(&session->history);
    struct connection connections[CONNECTIONS];
    struct fiber *fibers[CONNECTIONS];
    size_t count = 0;

    for (size_t tries = 1 + roll(CONNECTIONS), neighbour = end; tries > 0; tries--) {
        bool edits = chance(70);
        struct edit range = random_range(end, neighbour, edits && chance(15));
        bool overlaps = false;

        for (size_t i = 0; i < count; i++)
            overlaps |= connections[i].range.first < range.first + range.count &&
                        range.first < connections[i].range.first + connections[i].range.count;
        if (overlaps)
            continue;
        neighbour = range.first + range.count;
        connections[count] = (struct connection){session, range, NULL, chance(flush_percent)};
        if (edits)
            *(connections[count].edit = &step->edits[step->count++]) = range;
        fibers[count] = fiber_start(run_connection, &connections[count]);
        count++;
    }
    while (count > 0)
        fiber_join(fibers[--count]);
}

static void *run_guest(void *arg)
{
    struct session *session = arg;
    unsigned flush_percent = chance(50) ? 3 : 30;
    struct error error;

    while (!session->is_ending) {
        run_step(session, flush_percent);
        if (chance(1))
            expect(session, disk_check_extents(session->volume, &session->now, &error), &error);
        fiber_sleep_ms(volume_gauges(session->volume).is_fenced ? 1000
                       : chance(1)                              ? roll(2000)
                                                                : roll(3));
    }
    return NULL;
}

void session_start_guest(struct session *session)
{
    session->guest = fiber_start(run_guest, session);
}

void session_close(struct session *session)
{
    struct error error;

    session->is_ending = true;
    fiber_join(session->guest);
    enum status status = volume_stop(session->volume, &error);
    if (status == STATUS_OK)
        session->history.flushed_count = session->history.count;
    if (!expects_damage)
        expect(session, status, &error);
    volume_free(session->volume);
    session->volume = NULL;
}
