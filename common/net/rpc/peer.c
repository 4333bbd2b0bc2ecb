#include "common/net/rpc/peer.h"

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/multipath/damping.h"
#include "common/net/multipath/local.h"

enum {
    /* A host takes connections however busy its node is. So a longer wait for one would only keep a
     * path from its name's other addresses. */
    MAX_CONNECT_MS = 3000
};

/* down -> connecting (it has a link) -> up (the link has joined the session) -> down
 *
 * A path with a host name connects to the name's last known address, and has it looked up again for
 * the next attempt. Only its first attempt waits for a lookup. */
struct path {
    struct peer *peer;
    struct rpc_path_spec spec;
    struct link *link;
    bool awaits_lookup;
    size_t choice; /* among the name's addresses */
    char problem[CONNECTION_PROBLEM_SIZE];
    bool problem_is_logged;
    bool tried; /* it has failed since peer_reach() */
    struct damping damping;
    uint64_t next_ms; /* of the next probe, or while it is down the next attempt */
    uint64_t up_since_ms;

    bool awaiting_pong;
    uint64_t quiet_ms; /* spent waiting for an answer, with nothing heard */
    uint64_t hello_sent_us;
    uint64_t bytes_at_ping;

    uint64_t latency_us;
    uint64_t read_bytes_per_s;
    uint64_t read_queued_bytes;
    uint64_t earlier_sent_bytes; /* on its earlier links */
    uint64_t earlier_received_bytes;
};

struct peer {
    const struct peer_context *context;
    void *arg;
    struct id node;
    struct path *paths[RPC_MAX_PATHS];
    size_t path_count;
    uint32_t last_number;
    bool reaching;

    struct session *session; /* NULL unless a path is up */
    struct id session_id;
    uint64_t instance;
    uint64_t lost_ms; /* when the last session ended */
    size_t held_bytes;
};

static bool is_up(const struct path *path)
{
    return path->link && path->link->session;
}

struct rpc_path_spec rpc_path_spec_of(const char *remote, const char *local, uint32_t weight)
{
    struct rpc_path_spec spec = {.weight = weight};
    string_copy(spec.remote_text, sizeof spec.remote_text, remote);
    string_copy(spec.local_text, sizeof spec.local_text, local);
    return spec;
}

static void spell(const char *text, const struct address *address, char out[ADDRESS_TEXT_SIZE])
{
    if (text[0])
        string_copy(out, ADDRESS_TEXT_SIZE, text);
    else
        address_format(address, out);
}

static void log_path(const struct path *path, enum log_level level, const char *news)
{
    char address[ADDRESS_TEXT_SIZE];
    spell(path->spec.remote_text, &path->spec.remote, address);
    log_write(level, "path %s to node %s is %s%s", address, id_text(&path->peer->node).chars, news,
              path->problem);
}

/* Probes */

static void send_ping(struct path *path)
{
    const struct peer *peer = path->peer;
    const struct tuning *tuning = &peer->context->tuning;
    uint32_t numbers[RPC_MAX_PATHS];
    Rpc__Ping ping = RPC__PING__INIT;

    ping.sent_us = clock_now_us();
    ping.selector = (uint32_t)tuning->multipath.selector;
    ping.window = (uint32_t)tuning->multipath.window;
    ping.interval_ms = (uint32_t)MIN(tuning->multipath.probe_interval_ms, UINT32_MAX);
    ping.weight = path->link->weight = path->spec.weight;
    ping.round_trip_us = (uint32_t)MIN(path->link->round_trip_us, UINT32_MAX);
    ping.last_connection = peer->last_number;
    ping.connections = numbers;
    for (size_t i = 0; i < peer->path_count; i++) {
        if (peer->paths[i]->link)
            numbers[ping.n_connections++] = peer->paths[i]->link->number;
    }
    link_send_control(path->link, FRAME_PING, &ping.base);

    path->awaiting_pong = true;
    path->bytes_at_ping = path->link->sent_bytes + path->link->received_bytes;
    path->next_ms = ping.sent_us / 1000 + tuning->multipath.probe_interval_ms;
}

void peer_tune(struct peer *peer)
{
    if (!peer->session)
        return;
    peer->session->selector = (enum selector_id)peer->context->tuning.multipath.selector;
    peer->session->window = peer->context->tuning.multipath.window;
    for (size_t i = 0; i < peer->path_count; i++) {
        if (is_up(peer->paths[i]))
            send_ping(peer->paths[i]);
    }
}

static bool on_pong(struct path *path, struct bytes body)
{
    Rpc__Pong *pong = rpc__pong__unpack(NULL, body.length, body.data);
    if (!pong)
        return false;

    struct link *link = path->link;
    uint64_t now_us = clock_now_us();
    path->awaiting_pong = false;
    path->latency_us = now_us - MIN(pong->sent_us, now_us);
    path->read_bytes_per_s = pong->bytes_per_s;
    path->read_queued_bytes = pong->queued_bytes;
    rpc__pong__free_unpacked(pong, NULL);

    /* A probe that queued behind our own pieces must not widen the window that let them in. */
    bool idle = link->out.piece_count == 0 &&
                link->sent_bytes + link->received_bytes == path->bytes_at_ping;
    if (path->latency_us < link->round_trip_us)
        link->round_trip_us = path->latency_us;
    else if (idle)
        link->round_trip_us = MIN(path->latency_us, link->round_trip_us * 5 / 4 + 1);
    return true;
}

/* Silence is counted in ticks, and the socket has the last word, so a process that was starved or
 * stopped does not blame its paths. */
static void check_silence(struct path *path)
{
    struct link *link = path->link;
    uint64_t limit_ms = path->peer->context->tuning.multipath.silence_ms;
    bool waiting = !is_up(path) || path->awaiting_pong || link->out.piece_count > 0;

    if (!connection_is_accepted(link->connection))
        limit_ms = MIN(limit_ms, MAX_CONNECT_MS);
    path->quiet_ms = waiting && !link->heard ? path->quiet_ms + PEER_TICK_MS : 0;
    link->heard = false;
    if (path->quiet_ms > limit_ms && !connection_has_news(link->connection))
        connection_fail(link->connection, "no answer for %s", format_duration(limit_ms).chars);
}

/* Coming up */

static void on_secured(struct link *link)
{
    struct path *path = link->owner;
    const struct identity *identity = connection_peer(link->connection);

    if (!id_equal(&identity->id, &path->peer->node)) {
        connection_fail(link->connection, "it answers as another node: %s (%s)", identity->name,
                        id_text(&identity->id).chars);
        return;
    }
    Rpc__Hello hello = hello_make();
    hello.session = (ProtobufCBinaryData){ID_SIZE, path->peer->session_id.bytes};
    hello.connection = link->number;
    path->hello_sent_us = clock_now_us();
    link_send_control(link, FRAME_HELLO, &hello.base);
}

static void bring_up(struct path *path, uint64_t instance)
{
    struct peer *peer = path->peer;
    const struct peer_context *context = peer->context;
    bool first = !peer->session;

    if (first) {
        peer->session =
            session_new(context->loop, &peer->held_bytes, &context->handlers->inbox, peer->arg);
        peer->instance = instance;
        peer->reaching = false;
    }
    session_join(peer->session, path->link);
    path->link->round_trip_us = path->latency_us = clock_now_us() - path->hello_sent_us;
    path->up_since_ms = clock_now_ms();
    path->problem[0] = '\0';
    log_path(path, path->problem_is_logged ? LOG_LEVEL_INFO : LOG_LEVEL_DEBUG, "up");
    path->problem_is_logged = false;
    peer_tune(peer);
    if (first)
        context->handlers->connected(peer->session, peer->arg);
}

static bool on_hello(struct path *path, struct bytes body)
{
    Rpc__Hello *hello = rpc__hello__unpack(NULL, body.length, body.data);
    if (!hello)
        return false;

    struct peer *peer = path->peer;
    struct error error;
    if (hello->refusal[0]) {
        connection_fail(path->link->connection, "the node refuses: %s", hello->refusal);
    } else if (hello_check(hello, &error) != STATUS_OK) {
        connection_fail(path->link->connection, "%s", error.message);
    } else if (peer->session && hello->instance != peer->instance) {
        /* The node has forgotten the session, so the paths that seem up are dead. */
        for (size_t i = 0; i < peer->path_count; i++) {
            if (peer->paths[i]->link)
                connection_fail(peer->paths[i]->link->connection, "the node lost the session");
        }
    } else {
        bring_up(path, hello->instance);
    }
    rpc__hello__free_unpacked(hello, NULL);
    return true;
}

static bool on_control(struct link *link, enum frame_type type, struct bytes body)
{
    if (type == FRAME_HELLO)
        return on_hello(link->owner, body);
    return type == FRAME_PONG && on_pong(link->owner, body);
}

static void on_failed(struct link *link, const char *problem);

static void note_failure(struct path *path, const char *problem)
{
    string_copy(path->problem, sizeof path->problem, problem);
    if (!path->problem_is_logged)
        log_path(path, LOG_LEVEL_WARNING, "down: ");
    path->problem_is_logged = true;
    path->tried = true;
}

static enum status find_addresses(const struct path *path, struct address *remote,
                                  struct address *local, struct error *error)
{
    const struct rpc_path_spec *spec = &path->spec;

    *remote = spec->remote;
    *local = spec->local;
    if (spec->remote_text[0])
        TRY(address_resolve(spec->remote_text, 0, path->choice, remote, error));
    return spec->local_text[0] ? address_resolve(spec->local_text, 0, 0, local, error) : STATUS_OK;
}

static const struct link_handlers link_handlers = {on_secured, on_control, on_failed};

static struct link *open_remote_link(struct path *path)
{
    const struct peer_context *context = path->peer->context;
    struct address remote;
    struct address local;
    struct error error;

    enum status status = find_addresses(path, &remote, &local, &error);
    path->awaits_lookup = status == STATUS_BUSY && !path->problem_is_logged &&
                          path->quiet_ms <= context->tuning.multipath.silence_ms;
    if (status == STATUS_OK)
        return link_open(context->loop, context->tls, &remote, &local, &link_handlers, path);
    if (!path->awaits_lookup)
        note_failure(path, error.message);
    return NULL;
}

/* If the path has no address, it has failed on return: call check_reach(). */
static void open_link(struct path *path)
{
    const struct peer_context *context = path->peer->context;
    int fd = local_connect(context->tls, &path->peer->node);

    path->link = fd >= 0 ? link_adopt(context->loop, context->tls, fd, &link_handlers, path)
                         : open_remote_link(path);
    if (!path->link)
        return;
    path->link->number = ++path->peer->last_number;
    path->awaits_lookup = false;
    path->quiet_ms = 0;
}

static void connect_path(struct path *path)
{
    if (path->awaits_lookup)
        return;
    address_refresh(path->spec.remote_text);
    address_refresh(path->spec.local_text);
    path->hello_sent_us = 0;
    path->next_ms = clock_now_ms() + path->peer->context->tuning.multipath.probe_interval_ms;
    open_link(path);
}

/* Going down */

static void disconnect_path(struct path *path)
{
    if (!path->link)
        return;
    path->earlier_sent_bytes += path->link->sent_bytes;
    path->earlier_received_bytes += path->link->received_bytes;
    link_free(path->link);
    path->link = NULL;
}

static void check_reach(struct peer *peer)
{
    if (!peer->reaching)
        return;
    for (size_t i = 0; i < peer->path_count; i++) {
        if (!peer->paths[i]->tried)
            return;
    }
    peer->reaching = false;
    peer->context->handlers->unreachable(peer->arg);
}

void peer_reach(struct peer *peer)
{
    if (peer->session || peer->reaching)
        return;
    peer->reaching = true;
    for (size_t i = 0; i < peer->path_count; i++) {
        peer->paths[i]->tried = false;
        if (!peer->paths[i]->link)
            connect_path(peer->paths[i]);
    }
    check_reach(peer);
}

static void end_session(struct peer *peer)
{
    peer->context->handlers->disconnected(peer->arg);
    session_free(peer->session);
    peer->session = NULL;
    peer->session_id = id_random();
}

/* Losing every path says nothing against any one of them, so none is held back. */
static void lose_session(struct peer *peer)
{
    uint64_t now_ms = clock_now_ms();
    uint64_t interval_ms = peer->context->tuning.multipath.probe_interval_ms;
    bool lost_recently = peer->lost_ms > 0 && now_ms - peer->lost_ms < interval_ms;

    end_session(peer);
    peer->lost_ms = now_ms;
    for (size_t i = 0; i < peer->path_count; i++) {
        struct path *path = peer->paths[i];
        if (path->hello_sent_us > 0)
            disconnect_path(path); /* its hello named the old session */
        path->damping = (struct damping){0};
        path->next_ms = now_ms;
    }
    /* A request that ends each session it is sent on must not go round for ever. */
    if (lost_recently)
        peer->context->handlers->unreachable(peer->arg);
    else
        peer_reach(peer);
}

/* Call after disconnecting or changing paths. */
static void review(struct peer *peer)
{
    if (!peer->session)
        check_reach(peer);
    else if (peer->session->link_count == 0)
        lose_session(peer);
    else
        peer_tune(peer);
}

static void on_failed(struct link *link, const char *problem)
{
    struct path *path = link->owner;
    uint64_t now_ms = clock_now_ms();
    uint64_t interval_ms = path->peer->context->tuning.multipath.probe_interval_ms;

    note_failure(path, problem);
    if (is_up(path))
        path->next_ms =
            now_ms + damping_on_failure(&path->damping, now_ms - path->up_since_ms, interval_ms);
    else
        path->choice++;
    disconnect_path(path);
    review(path->peer);
}

void peer_tick(struct peer *peer, uint64_t now_ms)
{
    for (size_t i = 0; i < peer->path_count; i++) {
        struct path *path = peer->paths[i];
        bool due = now_ms + PEER_TICK_MS / 2 >= path->next_ms;
        if (path->link)
            check_silence(path);
        if (path->awaits_lookup) {
            path->quiet_ms += PEER_TICK_MS;
            open_link(path);
        } else if (due && is_up(path)) {
            send_ping(path);
        } else if (due && !path->link) {
            connect_path(path);
        }
    }
    check_reach(peer);
}

/* The set of paths */

static bool is_same_route(const struct rpc_path_spec *a, const struct rpc_path_spec *b)
{
    return address_equal(&a->remote, &b->remote) && address_equal(&a->local, &b->local) &&
           strcmp(a->remote_text, b->remote_text) == 0 && strcmp(a->local_text, b->local_text) == 0;
}

static size_t find_path(struct path *const *paths, size_t count, const struct rpc_path_spec *spec)
{
    size_t index = 0;
    while (index < count && !is_same_route(&paths[index]->spec, spec))
        index++;
    return index;
}

static void free_paths(struct path **paths, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        disconnect_path(paths[i]);
        free(paths[i]);
    }
}

void peer_set_paths(struct peer *peer, const struct rpc_path_spec *specs, size_t count)
{
    struct path *old[RPC_MAX_PATHS];
    size_t old_count = peer->path_count;
    bool changed = false;

    memcpy(old, peer->paths, sizeof old);
    peer->path_count = 0;
    for (size_t i = 0; i < count && peer->path_count < RPC_MAX_PATHS; i++) {
        size_t index = find_path(old, old_count, &specs[i]);
        struct path *path;
        if (index < old_count) {
            path = old[index];
            old[index] = old[--old_count];
            changed |= path->spec.weight != specs[i].weight;
            path->spec = specs[i];
        } else {
            path = xmalloc(sizeof *path);
            *path = (struct path){.peer = peer, .spec = specs[i], .problem = "connecting"};
            connect_path(path);
        }
        peer->paths[peer->path_count++] = path;
    }
    free_paths(old, old_count);
    if (changed || old_count > 0)
        review(peer);
}

struct peer *peer_new(const struct peer_context *context, const struct id *node, void *arg)
{
    struct peer *peer = xmalloc(sizeof *peer);
    *peer = (struct peer){.context = context, .arg = arg, .node = *node, .session_id = id_random()};
    return peer;
}

void peer_free(struct peer *peer)
{
    free_paths(peer->paths, peer->path_count);
    if (peer->session)
        end_session(peer);
    free(peer);
}

bool peer_is_local(const struct peer *peer)
{
    for (size_t i = 0; i < peer->path_count; i++) {
        if (is_up(peer->paths[i]) && connection_is_local(peer->paths[i]->link->connection))
            return true;
    }
    return false;
}

void peer_report(const struct peer *peer, struct rpc_path_report **reports, size_t *count)
{
    for (size_t i = 0; i < peer->path_count; i++) {
        const struct path *path = peer->paths[i];
        struct rpc_path_report *report = ARRAY_PUSH(*reports, *count);

        report->node = peer->node;
        spell(path->spec.remote_text, &path->spec.remote, report->address);
        spell(path->spec.local_text, &path->spec.local, report->local);
        string_copy(report->problem, sizeof report->problem, path->problem);
        report->connected = path->link && connection_is_accepted(path->link->connection);
        report->sent_bytes = path->earlier_sent_bytes;
        report->received_bytes = path->earlier_received_bytes;
        if (!is_up(path))
            continue;
        report->up = true;
        report->read_bytes_per_s = path->read_bytes_per_s;
        report->write_bytes_per_s = meter_bytes_per_s(&path->link->out.meter, 0);
        report->latency_us = path->latency_us;
        report->queued_requests = path->link->out.piece_count;
        report->queued_bytes = link_queued_bytes(path->link) + path->read_queued_bytes;
        report->sent_bytes += path->link->sent_bytes;
        report->received_bytes += path->link->received_bytes;
    }
}
