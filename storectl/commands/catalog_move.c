/* `catalog move`. Each step can be done again, so after a crash the same command finishes it. */
#include <libgen.h>

#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/copy.h"
#include "storectl/commands.h"
#include "storectl/dev/dev.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/site/config_text.h"

enum {
    MAX_CONFIG_BYTES = 1 << 20
};

struct move {
    struct dev dev;
    char *to;
    char *from;
    struct string_list daemons; /* whose configs still name `from` */
};

static enum status take_target(struct invocation *run, struct move *move)
{
    const char *url = run->arguments[1];

    if (catalog_url_check(url, &run->error) != STATUS_OK)
        return wrong_usage(run, "%s", run->error.message);
    if (config_text_check("URL", url, NULL) != STATUS_OK)
        return wrong_usage(run, "a config file cannot hold this URL");

    SCOPED_STRING *path = catalog_url_path(url) ? absolute_path(catalog_url_path(url)) : NULL;
    move->to = path ? xasprintf(SQLITE_SCHEME "%s", path) : xstrdup(url);
    return STATUS_OK;
}

static enum status note_daemon(struct move *move, const char *name, const char *url,
                               struct error *error)
{
    if (!url || strcmp(url, move->to) == 0)
        return STATUS_OK;
    if (move->from && strcmp(url, move->from) != 0)
        return error_set(error, STATUS_CONFLICT, "the configs of %s and %s differ in catalog.url",
                         move->daemons.items[0], name);
    if (!move->from)
        move->from = xstrdup(url);
    string_list_add(&move->daemons, name);
    return STATUS_OK;
}

static enum status find_source(struct move *move, struct error *error)
{
    const struct site *site = &move->dev.site;
    SCOPED_STRING *configs = site_path(site, "config");
    SCOPED_LIST names = list_directory(configs);

    for (size_t i = 0; i < names.count; i++) {
        SCOPED_STRING *path = site_path(site, "config/%s/" CONFIG_FILE_NAME, names.items[i]);
        if (!path_exists(path))
            continue;
        struct config config;
        enum status status = site_load_config(site, names.items[i], &config, error);
        if (status == STATUS_OK)
            status = note_daemon(move, names.items[i], config.catalog.url, error);
        config_free(&config);
        TRY(status);
    }
    if (!move->from)
        return error_set(error, STATUS_NOT_FOUND, "no config in %s names another catalog than that",
                         configs);
    return STATUS_OK;
}

static enum status move_rows(const struct move *move, struct error *error)
{
    if (!catalog_url_path(move->to))
        return catalog_move(move->from, move->to, error);

    SCOPED_STRING *copy = xstrdup(catalog_url_path(move->to));
    const char *directory = dirname(copy);
    TRY(file_make_directories(directory, 0700, error));
    TRY(catalog_move(move->from, move->to, error));
    return file_sync_directory(directory, error);
}

static enum status repoint(const struct move *move, const char *name, struct error *error)
{
    SCOPED_STRING *path = site_path(&move->dev.site, "config/%s/" CONFIG_FILE_NAME, name);
    SCOPED_TEXT config = {0};

    TRY(file_read(path, MAX_CONFIG_BYTES, &config, error));
    config_text_set(&config, "catalog.url", move->to);
    return file_write(path, config.data, config.length, 0600,
                      error); /* a URL may hold a password */
}

static enum status move_catalog(struct invocation *run, struct move *move)
{
    struct dev *dev = &move->dev;

    TRY(take_target(run, move));
    TRY(dev_lock(run, dev));
    TRY(find_source(move, &run->error));
    TRY(move_rows(move, &run->error));
    if (dev->shape) {
        const char *path = catalog_url_path(move->to);
        set_text(dev->shape, "catalog", path ? path : move->to);
        TRY(dev_save_shape(dev));
    }
    for (size_t i = 0; i < move->daemons.count; i++)
        TRY(repoint(move, move->daemons.items[i], &run->error));

    SCOPED_STRING *from = catalog_url_describe(move->from);
    SCOPED_STRING *to = catalog_url_describe(move->to);
    say("The catalog is now at %s, and the configs in %s/config name it.", to, dev->site.dir);
    say("Copy them to their hosts, and start the gateways and repaird. No daemon will use %s "
        "again; it holds secret keys, so delete it.",
        from);
    return STATUS_OK;
}

enum status run_catalog_move(struct invocation *run)
{
    struct move move = {0};
    enum status status = move_catalog(run, &move);

    dev_close(&move.dev);
    free(move.to);
    free(move.from);
    string_list_free(&move.daemons);
    return status;
}
