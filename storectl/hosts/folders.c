#include "storectl/hosts/folders.h"

#include "common/base/file.h"
#include "common/base/runtime/resolver.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/hosts/balancer.h"
#include "storectl/hosts/database.h"
#include "storectl/site/config_text.h"

enum {
    MAX_CONFIG_BYTES = 1 << 20
};

struct folder {
    const struct site *site;
    const struct cluster_file *file;
    const struct host *host;
    struct error *error;
};

/* The caller frees `*path`. */
static enum status make_place(const struct folder *folder, const char *directory, const char *name,
                              char **path)
{
    *path = site_path(folder->site, "hosts/%s/%s/%s", folder->host->name, directory, name);
    SCOPED_STRING *parent = xstrndup(*path, (size_t)(strrchr(*path, '/') - *path));
    return file_make_directories(parent, 0700, folder->error);
}

static enum status put(const struct folder *folder, const char *directory, const char *name,
                       const struct text *text)
{
    SCOPED_STRING *path = NULL;
    TRY(make_place(folder, directory, name, &path));
    return file_write(path, text->data, text->length, 0600, folder->error);
}

/* `source` is relative to the site. */
static enum status copy(const struct folder *folder, const char *source, const char *directory,
                        const char *name)
{
    SCOPED_STRING *from = site_path(folder->site, "%s", source);
    SCOPED_STRING *to = NULL;
    TRY(make_place(folder, directory, name, &to));
    return copy_file(from, to, folder->error);
}

/* `names` ends with NULL. */
static enum status copy_from_daemon(const struct folder *folder, enum service service,
                                    const char *directory, const char *const *names)
{
    SCOPED_STRING *daemon = host_daemon_name(folder->host, service);
    for (; *names; names++) {
        SCOPED_STRING *source = xasprintf("config/%s/%s", daemon, *names);
        TRY(copy(folder, source, directory, *names));
    }
    return STATUS_OK;
}

static enum status add_node(const struct folder *folder)
{
    static const char *const names[] = {CONFIG_FILE_NAME, "ca.crt",      "tls.crt",
                                        "tls.key",        FORMAT_SCRIPT, NULL};
    SCOPED_TEXT disks = {0};
    for (size_t i = 0; i < folder->host->disks.count; i++)
        text_printf(&disks, "%s\n", folder->host->disks.items[i]);
    TRY(put(folder, "config/storaged", "disks", &disks));
    return copy_from_daemon(folder, SERVICE_NODE, "config/storaged", names);
}

/* The site's own config has the URL for this machine. */
static enum status add_catalog_user(const struct folder *folder, enum service service,
                                    const char *directory)
{
    static const char *const names[] = {"ca.crt", "tls.crt", "tls.key", NULL};
    const struct cluster_file *file = folder->file;
    SCOPED_STRING *daemon = host_daemon_name(folder->host, service);
    SCOPED_STRING *path = site_path(folder->site, "config/%s/" CONFIG_FILE_NAME, daemon);
    SCOPED_STRING *url = file->catalog ? xstrdup(file->catalog) : database_url(file, HOST_ROOT);
    SCOPED_TEXT config = {0};

    TRY(file_read(path, MAX_CONFIG_BYTES, &config, folder->error));
    config_text_set(&config, "catalog.url", url);
    TRY(put(folder, directory, CONFIG_FILE_NAME, &config));
    TRY(copy_from_daemon(folder, service, directory, names));
    TRY(copy(folder, MASTER_KEY_FILE, ".", MASTER_KEY_FILE));
    if (file->catalog)
        return STATUS_OK;
    TRY(copy(folder, CATALOG_CA_FILE, ".", CATALOG_CA_FILE));
    return copy(folder, CATALOG_PASSWORD_FILE, ".", CATALOG_PASSWORD_FILE);
}

static enum status add_gateway(const struct folder *folder)
{
    static const char *const names[] = {"https.crt", "https.key", NULL};
    TRY(add_catalog_user(folder, SERVICE_GATEWAY, "config/gateway"));
    return copy_from_daemon(folder, SERVICE_GATEWAY, "config/gateway", names);
}

static enum status add_repaird(const struct folder *folder)
{
    return add_catalog_user(folder, SERVICE_REPAIRD, "config/repaird");
}

static enum status add_database(const struct folder *folder)
{
    static const char *const names[] = {"tls.crt", "tls.key", NULL};
    static const char *const directories[] = {"etcd", "patroni"}; /* each has a user of its own */
    SCOPED_TEXT etcd = {0};
    SCOPED_TEXT patroni = {0};
    SCOPED_TEXT sql = {0};

    for (size_t i = 0; i < ARRAY_SIZE(directories); i++) {
        TRY(copy(folder, DATABASE_CA_CERTIFICATE, directories[i], "ca.crt"));
        TRY(copy_from_daemon(folder, SERVICE_DATABASE, directories[i], names));
    }
    database_etcd_config(folder->site, folder->file, folder->host, &etcd);
    database_patroni_config(folder->file, folder->host, &patroni);
    TRY(database_first_sql(folder->site, &sql, folder->error));
    TRY(put(folder, "etcd", "etcd.env", &etcd));
    TRY(put(folder, "patroni", "patroni.yml", &patroni));
    return put(folder, "patroni", "create.sql", &sql);
}

static enum status add_balancer(const struct folder *folder)
{
    SCOPED_TEXT config = {0};
    TRY(balancer_config(folder->site, folder->file, folder->host, &config, folder->error));
    return put(folder, "balancer", "haproxy.cfg", &config);
}

/* For stripestore-setup, which checks where they lead on the host itself. */
static enum status add_names(const struct folder *folder)
{
    const struct string_list *addresses = &folder->host->addresses;
    SCOPED_TEXT names = {0};

    for (size_t i = 0; i < addresses->count; i++) {
        if (!host_is_numeric(addresses->items[i]))
            text_printf(&names, "%s\n", addresses->items[i]);
    }
    return names.length > 0 ? put(folder, ".", "names", &names) : STATUS_OK;
}

/* The name comes last, so a folder without one is not installed. */
static enum status write_folder(const struct folder *folder)
{
    static enum status (*const adders[SERVICE_COUNT])(const struct folder *folder) = {
        [SERVICE_NODE] = add_node,         [SERVICE_GATEWAY] = add_gateway,
        [SERVICE_REPAIRD] = add_repaird,   [SERVICE_DATABASE] = add_database,
        [SERVICE_BALANCER] = add_balancer,
    };
    for (enum service service = 0; service < SERVICE_COUNT; service++) {
        if (folder->host->runs[service])
            TRY(adders[service](folder));
    }
    TRY(add_names(folder));

    SCOPED_TEXT name = {0};
    text_printf(&name, "%s of %s\n", folder->host->name, id_text(&folder->site->cluster).chars);
    return put(folder, ".", "host", &name);
}

enum status host_folders_write(const struct site *site, const struct cluster_file *file,
                               struct error *error)
{
    SCOPED_STRING *hosts = site_path(site, "hosts");
    TRY(directory_blank(hosts, error));
    FOR_EACH_HOST(host, file)
        TRY(write_folder(&(struct folder){site, file, host, error}));
    return STATUS_OK;
}
