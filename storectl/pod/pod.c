/* `pod gateway`, `pod repaird` and `pod run`, and what all pods share. */
#include "storectl/pod/pod.h"

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"
#include "storectl/server/supervisor.h"

enum {
    RETRY_MS = 1000,
    MIN_JOIN_SECRET_BYTES = 16,
    WATCH_INTERVAL_S = 2,
    MAX_CERTIFICATE_BYTES = 1 << 20,
    KILLED_STATUS = 128
};

enum status pod_open(struct invocation *run, const char *const *required, struct server *pod)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    TRY(server_take_options(run, pod));
    for (; *required; required++) {
        if (!option_given(run, *required))
            return wrong_usage(run, "--%s is missing", *required);
    }
    if (pod->site.catalog && !catalog_url_is_postgres(pod->site.catalog))
        return wrong_usage(run, "pods share no files, so the catalog must be postgresql://...");
    return site_open(&pod->site, &run->error);
}

enum status pod_read_join_secret(struct invocation *run, const char **secret)
{
    *secret = getenv(JOIN_SECRET_VARIABLE);
    if (!*secret || strlen(*secret) < MIN_JOIN_SECRET_BYTES)
        return wrong_usage(run, JOIN_SECRET_VARIABLE " must have at least %d characters",
                           MIN_JOIN_SECRET_BYTES);
    return STATUS_OK;
}

enum status pod_wait(const struct error *cause, struct error *last)
{
    if (strcmp(cause->message, last->message) != 0)
        complain("waiting: %s", cause->message);
    *last = *cause;
    clock_sleep_ms(RETRY_MS);
    return interrupted() ? STATUS_CANCELLED : STATUS_OK;
}

enum status pod_find_daemon(const struct site *site, char **name, struct error *error)
{
    SCOPED_STRING *configs = site_path(site, "config");
    SCOPED_LIST names = list_directory(configs);

    if (names.count != 1) {
        error_set(error, STATUS_NOT_FOUND,
                  "%s must hold one daemon. Run `storectl pod node`, `pod gateway` or `pod "
                  "repaird` first",
                  configs);
        return STATUS_NOT_FOUND;
    }
    *name = xstrdup(names.items[0]);
    return STATUS_OK;
}

/* A daemon would exit, and Kubernetes would put off its next start for minutes. */
static enum status await_catalog(const struct server *pod)
{
    struct error last = {0};
    enum status status;

    interrupt_defer();
    log_set_level(LOG_LEVEL_ERROR);
    while ((status = catalog_check_vacant(pod->site.catalog, pod->error)) != STATUS_EXISTS) {
        if (status == STATUS_OK)
            error_set(pod->error, status,
                      "the database is empty. The registrar makes the catalog once every storage "
                      "pod has shown blank disks. If it was lost, run `storectl recover` there");
        TRY(pod_wait(pod->error, &last));
    }
    return STATUS_OK;
}

/* A certificate's name ends with what tells one pod from another. */
static char *name_daemon(enum role role)
{
    char host[ADDRESS_HOST_SIZE] = "";

    gethostname(host, sizeof host - 1);
    const char *end = strrchr(host, '-') ? strrchr(host, '-') + 1 : host;
    return xasprintf("%s-%.32s", role_name(role), user_name_is_valid(end) ? end : "pod");
}

/* The same pod is set up again after its host has restarted. */
static enum status begin_daemon(struct invocation *run, const char *const *required,
                                struct server *pod)
{
    TRY(pod_open(run, required, pod));
    TRY(await_catalog(pod));

    SCOPED_STRING *configs = site_path(&pod->site, "config");
    return file_remove_tree(configs, pod->error);
}

enum status run_pod_gateway(struct invocation *run)
{
    SCOPED_SERVER pod = {0};
    SCOPED_STRING *name = name_daemon(ROLE_GATEWAY);

    TRY(begin_daemon(run, (const char *[]){"listen", "catalog", NULL}, &pod));
    const struct gateway_plan plan = {.name = name, .listen = option_text(run, "listen")};
    return site_write_gateway(&pod.site, &plan, pod.error);
}

enum status run_pod_repaird(struct invocation *run)
{
    SCOPED_SERVER pod = {0};
    SCOPED_STRING *name = name_daemon(ROLE_REPAIRD);

    TRY(begin_daemon(run, (const char *[]){"catalog", NULL}, &pod));
    return site_write_repaird(&pod.site, name, pod.error);
}

static enum role role_of(const char *name)
{
    if (!name_is_reserved(name))
        return ROLE_NODE;
    return strncmp(name, "gateway", strlen("gateway")) == 0 ? ROLE_GATEWAY : ROLE_REPAIRD;
}

/* Kubernetes swaps a Secret's files all at once, so the key has changed with it. */
static bool has_changed(const char *certificate, struct text *known)
{
    SCOPED_TEXT found = {0};

    if (!certificate || file_read(certificate, MAX_CERTIFICATE_BYTES, &found, NULL) != STATUS_OK ||
        strcmp(text_string(&found), text_string(known)) == 0)
        return false;
    text_truncate(known, 0);
    text_add(known, text_string(&found));
    return true;
}

/* Returns the daemon's exit status. As process 1, it would miss a SIGTERM during its start. */
static int attend(const char *config_path, enum role role, const char *certificate)
{
    static const int numbers[] = {SIGTERM, SIGINT, SIGHUP, SIGCHLD};
    SCOPED_TEXT known = {0};
    sigset_t signals;
    int ending = 0;

    sigemptyset(&signals);
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
        sigaddset(&signals, numbers[i]);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    signal(SIGCHLD, SIG_DFL);
    has_changed(certificate, &known);

    pid_t pid = daemon_launch(role, config_path);
    if (pid < 0)
        return EXIT_FAILURE;
    while (waitpid(pid, &ending, WNOHANG) == 0) {
        int number = sigtimedwait(&signals, NULL, &(struct timespec){.tv_sec = WATCH_INTERVAL_S});
        if (number > 0 && number != SIGCHLD)
            kill(pid, number);
        if (has_changed(certificate, &known))
            kill(pid, SIGHUP);
    }
    return WIFEXITED(ending) ? WEXITSTATUS(ending) : KILLED_STATUS + WTERMSIG(ending);
}

enum status run_pod_run(struct invocation *run)
{
    SCOPED_SITE site = {.dir = absolute_path(run->arguments[0])};
    SCOPED_STRING *name = NULL;
    TRY(pod_find_daemon(&site, &name, &run->error));

    SCOPED_STRING *path = site_path(&site, "config/%s/" CONFIG_FILE_NAME, name);
    struct config config;
    enum status status = site_load_config(&site, name, &config, &run->error);
    int ending = status == STATUS_OK ? attend(path, role_of(name), config.gateway.certificate) : 0;
    config_free(&config);
    if (ending != 0)
        return error_set(&run->error, STATUS_IO, "%s ended with status %d", name, ending);
    return status;
}
