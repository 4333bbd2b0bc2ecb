/* stripestore-gateway: serves S3 on a loop for each worker thread. */
#include <sched.h>

#include "common/base/clock.h"
#include "common/base/runtime/daemon.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/expiry.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/catalog/lookups.h"
#include "common/codec/codec.h"
#include "common/crypto/gcm.h"
#include "common/net/pki/renewal.h"
#include "common/stripe/journal/shipper.h"
#include "gateway/access_log.h"
#include "gateway/admin/admin.h"
#include "gateway/admin/api/traffic.h"
#include "gateway/admin/health/census.h"
#include "gateway/admin/minio.h"
#include "gateway/admin/scrape.h"
#include "gateway/console/sign_on.h"
#include "gateway/http/server.h"
#include "gateway/iam/iam.h"
#include "gateway/last_used.h"
#include "gateway/latency_report.h"
#include "gateway/qos/qos.h"
#include "gateway/qos/quotas.h"
#include "gateway/s3/s3.h"
#include "gateway/s3/sse/data_keys.h"
#include "gateway/sts/sts.h"

enum {
    MAX_DEFAULT_WORKERS = 8,
    JOURNAL_PATIENCE_MS = 500 /* longer than repaird's, which ships the journal when it runs */
};

enum {
    REMOTE_CALL_THREADS = 4,
    REMOTE_CALLS_QUEUED = 64
};

static const char help[] = "Serves the S3 API. docs/reference/configuration.md lists the keys.";

static const struct aws_service *const services[] = {&iam_service, &sts_service, NULL};

static size_t count_workers(const struct config *config)
{
    cpu_set_t cpus;

    if (config->gateway.workers)
        return config->gateway.workers;
    if (sched_getaffinity(0, sizeof cpus, &cpus) < 0)
        return 1;
    return MIN((size_t)CPU_COUNT(&cpus), MAX_DEFAULT_WORKERS);
}

/* No bucket's name starts with an underscore. */
static bool is_own_path(const char *path)
{
    static const char *const roots[] = {"/_admin", "/_console", "/_health", "/_metrics"};

    for (size_t i = 0; path[1] == '_' && i < ARRAY_SIZE(roots); i++) {
        size_t length = strlen(roots[i]);
        if (strncmp(path, roots[i], length) == 0 && (path[length] == '\0' || path[length] == '/'))
            return true;
    }
    return false;
}

static void handle(struct http_request *request, void *arg)
{
    struct worker *worker = arg;
    const struct http_head *head = http_head(request);

    if (s3_is_website(worker->gateway->config, head))
        s3_handle_visit(worker, request);
    else if (is_own_path(head->path) && !s3_is_virtual_host(worker->gateway->config, head))
        admin_handle(worker, request);
    else if (minio_is_own_request(head) && !s3_is_virtual_host(worker->gateway->config, head))
        minio_handle(worker, request);
    else if (aws_is_call(head) && !s3_is_virtual_host(worker->gateway->config, head))
        aws_handle(worker, request, services);
    else
        s3_handle(worker, request);
}

static struct shipper *start_workers(struct gateway *gateway)
{
    gateway->worker_count = count_workers(gateway->config);
    gateway->workers = xcalloc(gateway->worker_count, sizeof *gateway->workers);
    gateway->qos = qos_start(gateway->cluster, gateway->worker_count);
    gateway->quotas = quotas_start(gateway->cluster);

    for (size_t i = 0; i < gateway->worker_count; i++) {
        struct worker *worker = &gateway->workers[i];
        worker->gateway = gateway;
        worker->loop = loop_new();
        worker->store = store_open(gateway->cluster, worker->loop,
                                   gateway->config->gateway.memory_bytes / gateway->worker_count);
        if (i > 0)
            store_share_stripes(worker->store, gateway->workers[0].store);
        worker->lookups = lookups_new(gateway->catalog, worker->loop);
        worker->server = http_server_new(gateway->listener, worker->loop, handle, worker);
    }
    struct shipper *shipper =
        shipper_start(gateway->workers[0].store, JOURNAL_PATIENCE_MS, JOURNAL_UNTIL_STORED);
    latency_report_start(gateway->workers[0].store);
    for (size_t i = 0; i < gateway->worker_count; i++)
        loop_start(gateway->workers[i].loop, "worker");
    return shipper;
}

static enum status reload_https(const struct config *config, void *listener, struct error *error)
{
    TRY(http_listener_reload(listener, config, error));
    expiry_set(CERTIFICATE_HTTPS, http_listener_expiry(listener));
    return STATUS_OK;
}

static struct expiry expiry_of_https(void *listener)
{
    return http_listener_expiry(listener);
}

static struct renewal *start_renewal(const struct gateway *gateway)
{
    const struct config *config = gateway->config;
    const struct renewable https = {config->gateway.certificate, reload_https, expiry_of_https,
                                    gateway->listener};
    return renewal_start(config, cluster_tls(gateway->cluster),
                         http_config_has_https(config) ? &https : NULL);
}

static void drain_server(void *server)
{
    http_server_drain(server);
}

/* Serves on until a load balancer has seen /_health fail, so that it sends nobody to a closed port.
 */
static void let_clients_leave(const struct gateway *gateway)
{
    for (size_t i = 0; i < gateway->worker_count; i++)
        loop_call(gateway->workers[i].loop, drain_server, gateway->workers[i].server);
    clock_sleep_ms(gateway->config->gateway.drain_ms);
}

struct drain {
    struct loop *main_loop;
    struct worker *worker;
    atomic_size_t serving;
};

static void on_server_stopped(void *arg)
{
    struct drain *drain = arg;
    if (atomic_fetch_sub(&drain->serving, 1) == 1)
        loop_stop(drain->main_loop);
}

static void stop_server(void *arg)
{
    struct drain *drain = arg;
    uint64_t grace_ms = drain->worker->gateway->config->gateway.stop_grace_ms;
    http_server_stop(drain->worker->server, grace_ms, on_server_stopped, drain);
}

/* A request may visit any worker, so all of them run until the last request has ended. */
static void stop_workers(struct gateway *gateway, struct shipper *shipper, struct loop *main_loop)
{
    struct drain drain = {.main_loop = main_loop, .serving = gateway->worker_count};

    for (size_t i = 0; i < gateway->worker_count; i++) {
        drain.worker = &gateway->workers[i];
        loop_call(drain.worker->loop, stop_server, &drain);
    }
    loop_run(main_loop);

    for (size_t i = 0; i < gateway->worker_count; i++)
        loop_join(gateway->workers[i].loop);
    latency_report_stop();
    shipper_stop(shipper);
    for (size_t i = 0; i < gateway->worker_count; i++) {
        store_close(gateway->workers[i].store);
        http_server_free(gateway->workers[i].server);
        lookups_free(gateway->workers[i].lookups);
    }
}

int main(int argc, char **argv)
{
    struct config config;
    struct gateway gateway = {.config = &config};
    struct error error;

    daemon_init(argc, argv, help, gcm_print_backends, &config);
    if (codec_init(config.codec_kernel, &error) != STATUS_OK ||
        s3_check_domains(&config, &error) != STATUS_OK ||
        access_log_open(&config, &error) != STATUS_OK ||
        sign_on_start(&config, &gateway.sign_on, &error) != STATUS_OK ||
        console_sign_on_new(&config, &gateway.console_sign_on, &error) != STATUS_OK ||
        http_listener_open(&config, &gateway.listener, &error) != STATUS_OK)
        daemon_fail(&error);
    expiry_set(CERTIFICATE_HTTPS, http_listener_expiry(gateway.listener));
    if (cluster_open(&config, ROLE_GATEWAY, &gateway.cluster, &error) != STATUS_OK)
        daemon_fail(&error);
    gateway.catalog = cluster_catalog(gateway.cluster);
    gateway.census = census_start(gateway.catalog);
    gateway.data_keys = data_keys_new(&config, cluster_vault(gateway.cluster));
    gateway.remote_calls = workers_new("remote", REMOTE_CALL_THREADS, REMOTE_CALLS_QUEUED);
    last_used_start(&config, gateway.catalog);

    struct loop *main_loop = loop_new();
    struct shipper *shipper = start_workers(&gateway);
    struct exporter *exporter;
    if (exporter_start(&config, scrape_write, &gateway, &exporter, &error) != STATUS_OK)
        daemon_fail(&error);
    traffic_start(main_loop);
    struct lifecycle *lifecycle = lifecycle_start(&gateway);
    log_info("serving with %zu workers and the %s kernel", gateway.worker_count,
             codec_kernel_name());
    struct renewal *renewal = start_renewal(&gateway);
    daemon_run(main_loop);

    /* Whoever is held does better to try another gateway. */
    catalog_set_failover_wait(gateway.catalog, 0);
    let_clients_leave(&gateway);
    renewal_stop(renewal);
    exporter_stop(exporter);
    traffic_stop();
    lifecycle_stop(lifecycle);
    stop_workers(&gateway, shipper, main_loop);
    data_keys_free(gateway.data_keys);
    workers_free(gateway.remote_calls);
    last_used_stop();
    sign_on_stop(gateway.sign_on);
    console_sign_on_free(gateway.console_sign_on);
    census_stop(gateway.census);
    qos_free(gateway.qos);
    quotas_free(gateway.quotas);
    access_log_close();
    cluster_close(gateway.cluster);
    for (size_t i = 0; i < gateway.worker_count; i++)
        loop_free(gateway.workers[i].loop);
    free(gateway.workers);
    loop_free(main_loop);
    http_listener_free(gateway.listener);
    config_free(&config);
    return EXIT_SUCCESS;
}
