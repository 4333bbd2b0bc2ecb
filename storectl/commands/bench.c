/* `bench`: puts objects in a bucket of its own for a while, reads them for as long, and removes
 * them. Each connection is a thread that sends one request after another. */
#include <inttypes.h>
#include <stdatomic.h>

#include "common/base/clock.h"
#include "common/base/id.h"
#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/interrupt.h"

enum {
    DEFAULT_SECONDS = 5,
    MAX_SECONDS = 3600,
    MAX_CONNECTIONS = 1000,
    MAX_OBJECT_BYTES = 1 << 30,
    NOISE_SHIFTS = 65521, /* each object's bytes start somewhere else in the noise */
    MAX_SAMPLES = 1 << 14 /* of latency, for each connection */
};

struct shape {
    uint64_t object_bytes;
    uint64_t connections;
};

static const struct shape usual_shapes[] = {{4 * KIB, 1}, {4 * KIB, 64}, {MIB, 16}, {64 * MIB, 4}};

enum phase {
    PHASE_PUT,
    PHASE_GET,
    PHASE_DELETE
};

static const char *const methods[] = {"PUT", "GET", "DELETE"};

struct load {
    const char *bucket;
    struct shape shape;
    uint64_t seconds;
    uint8_t *noise;
    enum phase phase;
    uint64_t deadline_us;
    atomic_uint_fast64_t object_count; /* that may exist, numbered from 0 */
    atomic_uint_fast64_t deleted_count;
    atomic_bool has_failed;
};

struct connection {
    struct load *load;
    struct client *client;
    pthread_t thread;
    uint64_t random;
    uint64_t request_count;
    uint64_t latencies_us[MAX_SAMPLES];
    enum status status;
    struct error error;
};

static bool compare_reply(void *arg, const struct response *response, struct bytes data)
{
    (void)response;
    struct bytes *unread = arg;

    if (data.length > unread->length || memcmp(data.data, unread->data, data.length) != 0)
        return false;
    *unread = bytes_of(unread->data + data.length, unread->length - data.length);
    return true;
}

static enum status send_request(struct connection *connection, uint64_t number)
{
    const struct load *load = connection->load;
    SCOPED_STRING *path = xasprintf("/%s/%" PRIu64, load->bucket, number);
    struct bytes object = bytes_of(load->noise + number % NOISE_SHIFTS, load->shape.object_bytes);
    struct bytes unread = load->phase == PHASE_GET ? object : (struct bytes){0};
    struct request request = {methods[load->phase],
                              path,
                              .ignores_interrupt = true,
                              .body = load->phase == PHASE_PUT ? object : (struct bytes){0},
                              .sink = load->phase == PHASE_GET ? compare_reply : NULL,
                              .arg = &unread};
    struct response response = {0};

    enum status status = client_send(connection->client, &request, &response, &connection->error);
    text_free(&response.body);
    if (status == STATUS_CANCELLED || (status == STATUS_OK && unread.length > 0))
        return error_set(&connection->error, STATUS_CORRUPT, "%s came back changed", path + 1);
    return status;
}

/* False when the phase is over. */
static bool next_object(struct connection *connection, uint64_t *number)
{
    struct load *load = connection->load;

    if (load->phase == PHASE_DELETE) {
        *number = load->deleted_count++;
        return *number < load->object_count;
    }
    bool is_late = connection->request_count > 0 && clock_now_us() >= load->deadline_us;
    if (is_late || load->has_failed || interrupted())
        return false;
    *number = load->phase == PHASE_PUT ? load->object_count++
                                       : random_next(&connection->random) % load->object_count;
    return true;
}

static void *run_connection(void *arg)
{
    struct connection *connection = arg;

    for (uint64_t number; connection->status == STATUS_OK && next_object(connection, &number);) {
        uint64_t started_us = clock_now_us();
        connection->status = send_request(connection, number);

        /* Past the limit, every request has the same chance to be among the samples. */
        uint64_t slot = connection->request_count++;
        if (slot >= MAX_SAMPLES)
            slot = random_next(&connection->random) % connection->request_count;
        if (slot < MAX_SAMPLES)
            connection->latencies_us[slot] = clock_now_us() - started_us;
    }
    if (connection->status != STATUS_OK)
        connection->load->has_failed = true;
    return NULL;
}

static int compare_numbers(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left;
    uint64_t b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static json_t *summarize(const struct load *load, const struct connection *connections,
                         uint64_t elapsed_us)
{
    uint64_t *samples = xcalloc(load->shape.connections * MAX_SAMPLES, sizeof *samples);
    uint64_t requests = 0;
    size_t count = 0;

    for (size_t i = 0; i < load->shape.connections; i++) {
        size_t own = MIN(connections[i].request_count, MAX_SAMPLES);
        memcpy(samples + count, connections[i].latencies_us, own * sizeof *samples);
        count += own;
        requests += connections[i].request_count;
    }
    qsort(samples, count, sizeof *samples, compare_numbers);

    double rate = (double)requests * 1e6 / (double)elapsed_us;
    json_t *row = object_of("method", methods[load->phase], NULL);
    set_number(row, "size", (int64_t)load->shape.object_bytes);
    set_number(row, "connections", (int64_t)load->shape.connections);
    set_number(row, "requests", (int64_t)requests);
    set_number(row, "requests_per_s", (int64_t)(rate + 0.5));
    set_number(row, "bytes_per_s", (int64_t)(rate * (double)load->shape.object_bytes));
    set_number(row, "median_us", (int64_t)samples[count / 2]);
    set_number(row, "p99_us", (int64_t)samples[count * 99 / 100]);
    free(samples);
    return row;
}

/* Adds a row to `rows`, unless that is NULL. `error` may be NULL too. */
static enum status run_phase(struct load *load, enum phase phase, const struct client *client,
                             json_t *rows, struct error *error)
{
    struct connection *connections = xcalloc(load->shape.connections, sizeof *connections);
    uint64_t started_us = clock_now_us();
    enum status status = STATUS_OK;

    load->phase = phase;
    load->deadline_us = started_us + load->seconds * 1000000;
    for (size_t i = 0; i < load->shape.connections; i++) {
        struct connection *connection = &connections[i];
        connection->load = load;
        connection->client = client_copy(client);
        connection->random = random_u64();
        connection->thread = thread_start("bench", run_connection, connection);
    }
    for (size_t i = 0; i < load->shape.connections; i++) {
        pthread_join(connections[i].thread, NULL);
        client_free(connections[i].client);
        if (status == STATUS_OK && connections[i].status != STATUS_OK)
            status = error_set(error, connections[i].status, "%s", connections[i].error.message);
    }
    if (status == STATUS_OK && rows && interrupted())
        status = error_set(error, STATUS_CANCELLED, "interrupted");
    if (status == STATUS_OK && rows)
        json_array_append_new(rows, summarize(load, connections, clock_now_us() - started_us));
    free(connections);
    return status;
}

static enum status measure(struct invocation *run, struct load *load, json_t *rows)
{
    load->noise = xmalloc(load->shape.object_bytes + NOISE_SHIFTS);
    random_bytes(load->noise, load->shape.object_bytes + NOISE_SHIFTS);

    enum status status = run_phase(load, PHASE_PUT, run->client, rows, &run->error);
    if (status == STATUS_OK)
        status = run_phase(load, PHASE_GET, run->client, rows, &run->error);

    /* What this leaves behind makes the removal of the bucket fail, which is reported. */
    run_phase(load, PHASE_DELETE, run->client, NULL, NULL);
    free(load->noise);
    return status;
}

static enum status create_bucket(struct invocation *run, const char *bucket, const char *path)
{
    const char *layout = option_text(run, "layout");
    json_auto_t *made = NULL;

    if (layout)
        return admin_post(run, "buckets", object_of("name", bucket, "layout", layout, NULL), &made);
    return client_ask(run->client, &(struct request){"PUT", path, .at_most_once = true}, NULL,
                      &run->error);
}

static void remove_bucket(struct invocation *run, const char *path)
{
    struct error error;
    struct request request = {"DELETE", path, .ignores_interrupt = true};

    if (client_ask(run->client, &request, NULL, &error) != STATUS_OK)
        complain("cannot remove the bucket %s: %s", path + 1, error.message);
}

enum status run_bench(struct invocation *run)
{
    static const struct column columns[] = {{"METHOD", "method", COLUMN_TEXT},
                                            {"SIZE", "size", COLUMN_SIZE},
                                            {"CONNECTIONS", "connections", COLUMN_NUMBER},
                                            {"PER SECOND", "requests_per_s", COLUMN_NUMBER},
                                            {"RATE", "bytes_per_s", COLUMN_RATE},
                                            {"MEDIAN", "median_us", COLUMN_MICROSECONDS},
                                            {"P99", "p99_us", COLUMN_MICROSECONDS},
                                            {0}};
    bool is_custom = option_given(run, "size") || option_given(run, "connections");
    struct shape custom = {MIB, 16};
    uint64_t seconds = DEFAULT_SECONDS;

    TRY(option_size(run, "size", &custom.object_bytes));
    TRY(option_number(run, "connections", 1, MAX_CONNECTIONS, &custom.connections));
    TRY(option_number(run, "seconds", 1, MAX_SECONDS, &seconds));
    if (custom.object_bytes > MAX_OBJECT_BYTES)
        return wrong_usage(run, "--size is at most %s", format_size(MAX_OBJECT_BYTES).chars);
    TRY(remote_connect(run));

    SCOPED_STRING *path = xasprintf("/bench-%016" PRIx64, random_u64());
    interrupt_defer();
    TRY(create_bucket(run, path + 1, path));

    json_auto_t *rows = json_array();
    enum status status = STATUS_OK;
    for (size_t i = 0; status == STATUS_OK && i < (is_custom ? 1 : ARRAY_SIZE(usual_shapes)); i++) {
        struct load load = {path + 1, is_custom ? custom : usual_shapes[i], .seconds = seconds};
        status = measure(run, &load, rows);
    }
    remove_bucket(run, path);
    if (status == STATUS_OK)
        report_table(run, rows, columns);
    return status;
}
