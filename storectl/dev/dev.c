/* Opens a dev cluster, and knows its daemons by name. */
#include "storectl/dev/dev.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/dev/process.h"
#include "storectl/files.h"
#include "storectl/site/env_file.h"

enum {
    SHAPE_VERSION = 1
};

static void forget_daemons(struct dev *dev)
{
    FOR_EACH_DAEMON(daemon, dev)
        free(daemon->name);
    free(dev->daemons);
    dev->daemons = NULL;
    dev->daemon_count = 0;
}

void dev_close(struct dev *dev)
{
    forget_daemons(dev);
    json_decref(dev->shape);
    site_free(&dev->site);
    if (dev->lock > 0)
        close(dev->lock);
}

static enum status load_shape(struct dev *dev)
{
    SCOPED_STRING *path = site_path(&dev->site, "dev.json");
    if (!path_exists(path) || site_is_unfinished(&dev->site))
        return STATUS_OK;

    TRY(json_file_read(path, &dev->shape, dev->error));
    if (member_number(dev->shape, "version") != SHAPE_VERSION ||
        member_number(dev->shape, "features") != 0)
        return error_set(dev->error, STATUS_UNSUPPORTED, "%s is of another version of storectl",
                         path);
    return STATUS_OK;
}

enum status dev_save_shape(const struct dev *dev)
{
    set_number(dev->shape, "version", SHAPE_VERSION);
    set_number(dev->shape, "features", 0);
    SCOPED_STRING *path = site_path(&dev->site, "dev.json");
    return json_file_write(path, dev->shape, dev->error);
}

enum status dev_lock(struct invocation *run, struct dev *dev)
{
    dev->error = &run->error;
    dev->site.dir = absolute_path(run->arguments[0]);

    /* A child that formats a disk inherits the lock, and holds it if storectl is killed. */
    dev->lock = open(dev->site.dir, O_RDONLY | O_DIRECTORY);
    if (dev->lock < 0 || flock(dev->lock, LOCK_EX) != 0)
        return error_errno(dev->error, "cannot open the cluster in %s", dev->site.dir);
    return load_shape(dev);
}

static bool is_numbered(const char *name, const char *stem)
{
    size_t length = strlen(stem);
    return strncmp(name, stem, length) == 0 &&
           name[length + strspn(name + length, "0123456789")] == '\0';
}

static bool find_role(const char *name, enum role *role)
{
    const char *after_zone = name + 1 + strspn(name + 1, "0123456789");
    if (is_numbered(name, "gateway"))
        *role = ROLE_GATEWAY;
    else if (is_numbered(name, "repaird"))
        *role = ROLE_REPAIRD;
    else if (name[0] == 'z' && is_numbered(after_zone, "n"))
        *role = ROLE_NODE;
    else
        return false;
    return true;
}

void dev_find_daemons(struct dev *dev)
{
    SCOPED_STRING *configs = site_path(&dev->site, "config");
    SCOPED_LIST names = list_directory(configs);

    forget_daemons(dev);
    for (size_t i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        SCOPED_STRING *config = xasprintf("%s/%s/" CONFIG_FILE_NAME, configs, name);
        enum role role;
        if (find_role(name, &role) &&
            (path_exists(config) || process_state(&dev->site, name) != PROCESS_GONE))
            *ARRAY_PUSH(dev->daemons, dev->daemon_count) =
                (struct daemon){.name = xstrdup(name), .role = role};
    }
}

enum status dev_open(struct invocation *run, struct dev *dev)
{
    TRY(dev_lock(run, dev));
    if (!dev->shape)
        return error_set(dev->error, STATUS_NOT_FOUND,
                         "there is no dev cluster in %s; `storectl dev up` makes one",
                         dev->site.dir);
    dev_find_daemons(dev);
    return STATUS_OK;
}

enum status dev_choose(struct dev *dev, const char *name)
{
    SCOPED_STRING *in_zone = xasprintf("%sn", name);
    const char *exact = strcmp(name, "gateway1") == 0 ? "gateway" : name;
    SCOPED_TEXT names = {0};
    bool found = false;

    FOR_EACH_DAEMON(daemon, dev) {
        daemon->chosen = strcmp(name, "all") == 0 || strcmp(exact, daemon->name) == 0 ||
                         (daemon->role == ROLE_NODE && is_numbered(daemon->name, in_zone));
        found |= daemon->chosen;
        text_printf(&names, "%s, ", daemon->name);
    }
    if (!found)
        return error_set(dev->error, STATUS_NOT_FOUND,
                         "nothing is called '%s'; there are %stheir zones, and all", name,
                         text_string(&names));
    return STATUS_OK;
}

static enum status add_endpoint(const struct dev *dev, const struct daemon *gateway,
                                struct text *endpoints)
{
    struct config config;
    enum status status = site_load_config(&dev->site, gateway->name, &config, dev->error);
    if (status == STATUS_OK)
        status = config_require(&config, (const char *[]){"gateway.listen", NULL}, dev->error);
    if (status == STATUS_OK) {
        SCOPED_STRING *url = listener_url("http", config.gateway.listen.items[0]);
        text_printf(endpoints, "%s,", url);
    }
    config_free(&config);
    return status;
}

enum status dev_connect(const struct dev *dev, const struct daemon *gateway, struct client **client)
{
    SCOPED_TEXT endpoints = {0};
    FOR_EACH_DAEMON(daemon, dev) {
        if (gateway ? daemon == gateway
                    : daemon->role == ROLE_GATEWAY &&
                          process_state(&dev->site, daemon->name) == PROCESS_RUNNING)
            TRY(add_endpoint(dev, daemon, &endpoints));
    }
    if (endpoints.length == 0)
        return error_set(dev->error, STATUS_UNREACHABLE,
                         "this needs a gateway: run `storectl dev start %s gateway`",
                         dev->site.dir);

    json_auto_t *variables = NULL;
    TRY(env_file_read(&dev->site, &variables, dev->error));
    const struct signer signer = {member_text(variables, "AWS_ACCESS_KEY_ID"),
                                  member_text(variables, "AWS_SECRET_ACCESS_KEY"), "us-east-1",
                                  NULL};
    return client_new(endpoints.data, &signer, NULL, client, dev->error);
}

enum status dev_refresh_env(const struct dev *dev)
{
    json_auto_t *variables = NULL;
    TRY(env_file_read(&dev->site, &variables, dev->error));
    return env_file_write(&dev->site, member_text(variables, "AWS_ACCESS_KEY_ID"),
                          member_text(variables, "AWS_SECRET_ACCESS_KEY"), dev->error);
}
