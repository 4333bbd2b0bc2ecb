#include "common/base/runtime/daemon.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/codec/codec.h"
#include "common/crypto/gcm.h"
#include "common/net/exporter.h"
#include "common/net/pki/renewal.h"
#include "common/stripe/journal/shipper.h"
#include "repaird/events/events.h"
#include "repaird/monitor/monitor.h"
#include "repaird/repair/repair.h"
#include "repaird/replication/replication.h"
#include "repaird/runtime/runtime.h"
#include "repaird/scrub/scrub.h"
#include "repaird/space/jobs.h"

/* The store bounds only uploads and downloads with this. Each job bounds its own buffers. */
#define STORE_MEMORY_BYTES (64 * MIB)
#define JOURNAL_PATIENCE_MS 250

static const char help[] =
    "Keeps a stripestore cluster whole: it rebuilds what is lost, scrubs, and reclaims space.\n"
    "Several may run at once, and any may be stopped at any moment.";

static const struct job_spec *const jobs[] = {
    &monitor_job, &repair_job,  &scrub_job,  &deep_scrub_job,  &rewrite_job,
    &move_job,    &collect_job, &events_job, &replication_job,
};

int main(int argc, char **argv)
{
    struct config config;
    struct cluster *cluster;
    struct exporter *exporter;
    struct error error;

    daemon_init(argc, argv, help, gcm_print_backends, &config);
    if (codec_init(config.codec_kernel, &error) != STATUS_OK ||
        exporter_start(&config, exporter_write_process, NULL, &exporter, &error) != STATUS_OK ||
        cluster_open(&config, ROLE_REPAIRD, &cluster, &error) != STATUS_OK)
        daemon_fail(&error);

    struct loop *loop = loop_new();
    struct store *store = store_open(cluster, loop, STORE_MEMORY_BYTES);
    struct shipper *shipper = shipper_start(store, JOURNAL_PATIENCE_MS, JOURNAL_UNTIL_RECORDED);
    struct governor *governor = governor_start(store);
    struct worker *worker = worker_start(store, governor, jobs, ARRAY_SIZE(jobs));

    log_info("started");
    struct renewal *renewal = renewal_start(&config, cluster_tls(cluster), NULL);
    daemon_run(loop);
    catalog_set_failover_wait(cluster_catalog(cluster), 0);
    renewal_stop(renewal);

    /* The jobs need the loop until they have ended. */
    loop_start(loop, "io");
    worker_stop(worker);
    loop_join(loop);

    governor_stop(governor);
    shipper_stop(shipper);
    store_close(store);
    governor_free(governor);
    cluster_close(cluster);
    exporter_stop(exporter);
    loop_free(loop);
    config_free(&config);
    return EXIT_SUCCESS;
}
