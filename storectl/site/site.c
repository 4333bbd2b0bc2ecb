/* Makes and opens a site. */
#include "storectl/site/site.h"

#include <errno.h>
#include <libgen.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/cluster/cluster_map.h"
#include "common/catalog/names/keys.h"
#include "common/net/pki/authority.h"
#include "common/net/pki/certificate.h"
#include "common/stripe/cluster/keyring.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/site/env_file.h"
#include "storectl/site/site_kms.h"

#define FIRST_USER "admin"
#define UNFINISHED_NOTE "storectl was making a cluster here. Run it again to start over.\n"

static const char *const own_entries[] = {"ca/",    "keys/", "config/",   "catalog/",
                                          "hosts/", "env",   "unfinished"};

void site_free(struct site *site)
{
    free(site->dir);
    free(site->catalog);
    json_decref(site->settings);
}

char *site_path(const struct site *site, const char *format, ...)
{
    struct text path = {0};
    va_list arguments;
    text_printf(&path, "%s/", site->dir);
    va_start(arguments, format);
    text_vprintf(&path, format, arguments);
    va_end(arguments);
    return text_take(&path);
}

bool site_is_unfinished(const struct site *site)
{
    SCOPED_STRING *marker = site_path(site, "unfinished");
    SCOPED_TEXT found = {0};
    return file_read(marker, strlen(UNFINISHED_NOTE), &found, NULL) == STATUS_OK &&
           strcmp(found.data, UNFINISHED_NOTE) == 0;
}

/* The marker is written only once these are known to be blank, so under it they are ours. */
static enum status make_room(const struct site *site, struct error *error)
{
    bool unfinished = site_is_unfinished(site);
    for (size_t i = 0; i < ARRAY_SIZE(own_entries); i++) {
        SCOPED_STRING *path = site_path(site, "%s", own_entries[i]);
        bool is_directory = path[strlen(path) - 1] == '/';
        if (unfinished && is_directory)
            TRY(directory_blank(path, error));
        else if (!unfinished && (is_directory ? !directory_is_blank(path) : path_exists(path)))
            return error_set(error, STATUS_EXISTS,
                             "%s exists, and is not overwritten; choose another directory", path);
    }
    if (catalog_url_is_postgres(site->catalog))
        return site->awaits_database ? STATUS_OK : catalog_check_vacant(site->catalog, error);
    if (path_exists(site->catalog))
        return error_set(error, STATUS_EXISTS, "%s exists, and a new cluster needs a new catalog",
                         site->catalog);
    return STATUS_OK;
}

enum status site_begin(struct site *site, struct error *error)
{
    SCOPED_STRING *marker = site_path(site, "unfinished");
    SCOPED_STRING *ca = site_path(site, "ca");
    SCOPED_STRING *certificate = site_path(site, "ca/ca.crt");
    SCOPED_STRING *key = site_path(site, "ca/ca.key");

    if (!site->catalog)
        site->catalog = site_path(site, DEFAULT_CATALOG);
    TRY(make_room(site, error));
    TRY(file_write(marker, UNFINISHED_NOTE, strlen(UNFINISHED_NOTE), 0644, error));
    TRY(file_make_directories(ca, 0755, error));
    site->cluster = id_random();
    return authority_create((struct key_files){certificate, key}, &site->cluster, error);
}

enum status site_open(struct site *site, struct error *error)
{
    SCOPED_STRING *path = site_path(site, "ca/ca.crt");
    X509 *certificate;
    TRY(certificate_read(path, &certificate, error));

    /* Helm can give an authority nothing but a common name. */
    const X509_NAME *subject = X509_get_subject_name(certificate);
    char cluster[ID_TEXT_SIZE] = "";
    if (X509_NAME_get_text_by_NID(subject, NID_organizationName, cluster, sizeof cluster) < 0)
        X509_NAME_get_text_by_NID(subject, NID_commonName, cluster, sizeof cluster);
    X509_free(certificate);
    if (!id_parse(&site->cluster, cluster))
        return error_set(error, STATUS_INVALID, "%s is not a cluster's authority", path);
    return STATUS_OK;
}

enum status site_check_catalog(const struct site *site, struct error *error)
{
    struct config config;
    site_load_config(site, "gateway", &config, NULL);
    SCOPED_STRING *url = xstrdup(config.catalog.url ? config.catalog.url : "");
    config_free(&config);
    if (strncmp(url, SQLITE_SCHEME, strlen(SQLITE_SCHEME)) != 0)
        return STATUS_OK;

    const char *path = url + strlen(SQLITE_SCHEME);
    struct stat found;
    if (stat(path, &found) == 0 ? found.st_size > 0 : errno != ENOENT)
        return STATUS_OK;

    SCOPED_STRING *shape = site_path(site, "dev.json");
    SCOPED_TEXT command = {0};
    text_add(&command, "storectl recover");
    if (path_exists(shape)) {
        text_add(&command, " --dev ");
        text_add_shell_word(&command, site->dir);
    }
    return error_set(error, STATUS_NOT_FOUND,
                     "the catalog %s is missing or empty, so the cluster cannot run; nothing is "
                     "deleted. Put its newest copy back, or rebuild it from the disks: %s",
                     path, command.data);
}

static struct id uuid_of(const json_t *object)
{
    struct id uuid = {0};
    id_parse(&uuid, member_text(object, "uuid"));
    return uuid;
}

static enum status insert_node(struct db *db, const json_t *node)
{
    struct id uuid = uuid_of(node);
    uint32_t id;
    TRY(node_insert(db, &uuid, member_text(node, "name"), member_text(node, "zone"), &id));

    size_t i;
    const json_t *item;
    json_array_foreach(member(node, "paths"), i, item) {
        const struct map_path path = {(char *)member_text(item, "address"),
                                      (char *)member_text(item, "local"), 1};
        TRY(path_set(db, id, &path));
    }
    json_array_foreach(member(node, "disks"), i, item) {
        struct new_disk disk = {uuid_of(item), member_text(item, "path"), DISK_ACTIVE,
                                member_text(item, "label")};
        TRY(disks_insert(db, id, &disk, 1, &(uint32_t){0}));
    }
    return STATUS_OK;
}

struct founding {
    const struct site *site;
    const json_t *nodes;
    struct access_key key;
    struct master_key_row master_key;
};

/* An earlier try may have made the catalog, or filled it too. */
static enum status fill_catalog(struct db *db, void *arg)
{
    struct founding *founding = arg;
    struct cluster_head head;
    struct access_key found;
    TRY(cluster_head_load(db, &head));
    if (!id_equal(&head.cluster, &founding->site->cluster))
        return STATUS_EXISTS;
    if (access_key_find(db, founding->key.id, &found) == STATUS_OK)
        return STATUS_OK;

    for (size_t i = 0; i < json_array_size(founding->nodes); i++)
        TRY(insert_node(db, json_array_get(founding->nodes, i)));
    if (founding->site->default_ownership)
        TRY(setting_set(db, OWNERSHIP_KEY, founding->site->default_ownership));
    TRY(master_key_store(db, &founding->master_key));
    TRY(access_key_create(db, &founding->key));
    if (!founding->site->second_key)
        return STATUS_OK;

    struct access_key second = founding->key;
    string_copy(second.id, sizeof second.id, founding->site->second_key->id);
    string_copy(second.secret, sizeof second.secret, founding->site->second_key->secret);
    return access_key_create(db, &second);
}

static enum status read_first_key(const struct site *site, struct access_key *key,
                                  struct error *error)
{
    json_auto_t *variables = NULL;
    if (site->first_key)
        variables = object_of("AWS_ACCESS_KEY_ID", site->first_key->id, "AWS_SECRET_ACCESS_KEY",
                              site->first_key->secret, NULL);
    else
        TRY(env_file_read(site, &variables, error));
    string_copy(key->id, sizeof key->id, member_text(variables, "AWS_ACCESS_KEY_ID"));
    string_copy(key->secret, sizeof key->secret, member_text(variables, "AWS_SECRET_ACCESS_KEY"));
    return STATUS_OK;
}

static enum status read_secrets(struct founding *founding, struct error *error)
{
    TRY(read_first_key(founding->site, &founding->key, error));

    SCOPED_STRING *path = site_path(founding->site, MASTER_KEY_FILE);
    struct keyring keyring = {0};
    enum status status = keyring_load(path, &keyring, error);
    if (status == STATUS_OK && keyring.wrapped_count > 0) {
        SCOPED_KMS kms = {0};

        keyring_free(&keyring);
        TRY(site_kms_open(founding->site, NULL, &kms, error));
        status = keyring_load_unwrapped(path, kms.vault, &keyring, error);
    }
    if (status == STATUS_OK && keyring.count == 0)
        status = error_set(error, STATUS_INVALID, "%s holds no key", path);
    else if (status == STATUS_OK)
        founding->master_key = master_key_describe(&keyring.keys[0]);
    keyring_free(&keyring);
    return status;
}

static enum status create_at(const char *url, const struct layout *layout,
                             struct founding *founding, struct error *error)
{
    struct catalog *catalog;
    enum status status = catalog_create(url, &founding->site->cluster, layout->id, &catalog, error);
    if (status == STATUS_EXISTS)
        status = catalog_open(url, 1, &catalog, error);
    TRY(status);

    status = catalog_write_wait(catalog, fill_catalog, founding);
    catalog_close(catalog);
    if (status == STATUS_EXISTS)
        return error_set(error, status, "the database holds another cluster's catalog already");
    if (status != STATUS_OK)
        return error_set(error, status, "cannot fill the catalog: %s", status_text(status));
    return STATUS_OK;
}

enum status site_create_catalog(const struct site *site, const struct layout *layout,
                                const json_t *nodes, struct error *error)
{
    struct founding founding = {site, nodes, .key = {.user = FIRST_USER, .admin = true}};
    TRY(read_secrets(&founding, error));
    if (catalog_url_is_postgres(site->catalog))
        return create_at(site->catalog, layout, &founding, error);

    SCOPED_STRING *url = xasprintf(SQLITE_SCHEME "%s", site->catalog);
    SCOPED_STRING *copy = xstrdup(site->catalog);
    const char *directory = dirname(copy);
    TRY(file_make_directories(directory, 0700, error)); /* it holds the users' secrets */
    TRY(create_at(url, layout, &founding, error));
    return file_sync_directory(directory, error);
}

static enum status write_secrets(const struct site *site, struct error *error)
{
    SCOPED_STRING *directory = site_path(site, "keys");
    SCOPED_STRING *path = site_path(site, MASTER_KEY_FILE);
    struct master_key_row master_key;
    struct access_key key = {0};
    if (site->first_key)
        key = *site->first_key;
    else
        access_key_generate(&key);
    TRY(file_make_directories(directory, 0700, error));
    TRY(keyring_file_add(path, NULL, &master_key, error));
    return env_file_write(site, key.id, key.secret, error);
}

static enum status mark_whole(const struct site *site, struct error *error)
{
    SCOPED_STRING *marker = site_path(site, "unfinished");
    if (unlink(marker) != 0)
        return error_errno(error, "cannot remove %s", marker);
    return file_sync_directory(site->dir, error);
}

enum status site_finish(const struct site *site, const struct layout *layout, const json_t *nodes,
                        struct error *error)
{
    TRY(write_secrets(site, error));
    TRY(site_create_catalog(site, layout, nodes, error));
    return mark_whole(site, error);
}

enum status site_finish_without_catalog(const struct site *site, struct error *error)
{
    TRY(write_secrets(site, error));
    return mark_whole(site, error);
}
