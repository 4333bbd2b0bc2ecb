/* `pod registrar`: listens for storage pods, and gives the cluster its layout and buckets. */
#include "storectl/pod/registrar.h"

#include <unistd.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/server/supervisor.h"

enum {
    MAX_VISITORS = 32,
    IDLE_MS = 60000,
    MIN_SECRET_BYTES = 16
};

static enum status take_own_key(struct invocation *run, struct registrar *registrar)
{
    struct access_key *key = &registrar->key;
    struct client *client;

    TRY(client_from_environment(&client, &run->error));
    client_free(client);
    if (!string_copy(key->id, sizeof key->id, getenv("AWS_ACCESS_KEY_ID")) ||
        !string_copy(key->secret, sizeof key->secret, getenv("AWS_SECRET_ACCESS_KEY")) ||
        strlen(key->secret) < MIN_SECRET_BYTES)
        return wrong_usage(run, "AWS_SECRET_ACCESS_KEY must have %d to %zu characters",
                           MIN_SECRET_BYTES, sizeof key->secret - 1);
    if (!registrar->pod.first_key.id[0] || strcmp(registrar->pod.first_key.id, key->id) == 0)
        return wrong_usage(run, "STRIPESTORE_ROOT_ACCESS_KEY must name the first key, which cannot "
                                "be the registrar's own");
    return STATUS_OK;
}

static enum status take_options(struct invocation *run, struct registrar *registrar)
{
    TRY(pod_open(run, (const char *[]){"listen", "catalog", "layout", "nodes", NULL},
                 &registrar->pod));
    TRY(pod_read_join_secret(run, &registrar->join_secret));
    TRY(option_number(run, "nodes", 1, UINT16_MAX, &registrar->node_count));
    TRY(option_number(run, "spare-from", 1, UINT16_MAX, &registrar->readiness.spare_from));
    registrar->readiness.upgrades_while_degraded = option_given(run, "upgrade-while-degraded");
    registrar->domain = option_text(run, "domain");
    registrar->zone_label = option_text(run, "zone-label");
    return take_own_key(run, registrar);
}

/* With a repaird's folder and those of the nodes, `storectl recover` can use the site. */
static enum status write_site(const struct server *pod)
{
    SCOPED_STRING *ca_certificate = site_path(&pod->site, "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(&pod->site, "ca/ca.key");
    SCOPED_STRING *certificate = site_path(&pod->site, "reception.crt");
    SCOPED_STRING *key = site_path(&pod->site, "reception.key");

    TRY(authority_issue_reception((struct key_files){ca_certificate, ca_key},
                                  (struct key_files){certificate, key}, pod->error));
    return site_write_repaird(&pod->site, "repaird", pod->error);
}

static enum status furnish(const struct server *pod, struct client *client)
{
    json_auto_t *current = NULL;
    json_auto_t *reply = NULL;

    TRY(client_admin(client, "GET", "layout", NULL, &current, pod->error));
    if (!member_is(current, "layout", pod->layout->name))
        TRY(client_admin(client, "POST", "layout", object_of("layout", pod->layout->name, NULL),
                         &reply, pod->error));
    for (size_t i = 0; i < pod->buckets.count; i++)
        TRY(bucket_make_if_missing(client, pod->buckets.items[i], pod->error));
    return STATUS_OK;
}

static _Noreturn void furnish_when_up(const struct server *pod)
{
    struct error last = {0};
    struct client *client;

    if (client_from_environment(&client, pod->error) != STATUS_OK)
        _exit(EXIT_FAILURE);
    while (furnish(pod, client) != STATUS_OK) {
        error_set(pod->error, STATUS_UNAVAILABLE, "cannot set the layout and the buckets yet: %s",
                  pod->error->message);
        pod_wait(pod->error, &last);
    }
    say("New buckets get %s, and the %zu that were named exist.", pod->layout->name,
        pod->buckets.count);
    _exit(EXIT_SUCCESS);
}

static enum status serve(struct registrar *registrar, struct supervisor *supervisor, int listener)
{
    pid_t pid = fork_dependent();
    if (pid == 0) {
        close(listener);
        furnish_when_up(&registrar->pod);
    }
    if (pid < 0)
        return error_errno(registrar->pod.error, "cannot fork");
    supervisor->other_children++;
    say("The registrar serves.");

    for (;;) {
        bool has_visitor;
        TRY(supervisor_wait(supervisor, supervisor->other_children < MAX_VISITORS ? listener : -1,
                            IDLE_MS, &has_visitor, registrar->pod.error));
        int fd = has_visitor ? accept4(listener, NULL, NULL, SOCK_CLOEXEC) : -1;
        if (fd < 0)
            continue;
        pid = fork_dependent();
        if (pid == 0) {
            close(listener);
            registrar_serve(registrar, fd);
            _exit(EXIT_SUCCESS);
        }
        close(fd);
        supervisor->other_children += pid > 0;
    }
}

static enum status run_registrar(struct invocation *run, struct registrar *registrar)
{
    struct supervisor supervisor;
    int listener;

    TRY(take_options(run, registrar));
    TRY(write_site(&registrar->pod));
    TRY(supervisor_open(&supervisor, &run->error));

    enum status status = address_listen(option_text(run, "listen"), &listener, &run->error);
    if (status == STATUS_OK) {
        status = serve(registrar, &supervisor, listener);
        close(listener);
    }
    supervisor_close(&supervisor);
    return status;
}

enum status run_pod_registrar(struct invocation *run)
{
    struct registrar registrar = {0};
    enum status status = run_registrar(run, &registrar);

    server_close(&registrar.pod);
    return status == STATUS_CANCELLED ? STATUS_OK : status;
}
