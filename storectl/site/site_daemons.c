/* A daemon's folder in a site: its certificate and its config. */
#include <openssl/x509v3.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "common/net/pki/authority.h"
#include "common/net/pki/certificate.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/site/config_text.h"
#include "storectl/site/site.h"

json_t *node_plan_new(const char *name, const char *zone)
{
    struct id uuid = id_random();
    json_t *node = object_of("name", name, "zone", zone, "uuid", id_text(&uuid).chars, NULL);
    json_object_set_new(node, "paths", json_array());
    json_object_set_new(node, "disks", json_array());
    return node;
}

void node_plan_add_path(json_t *node, const char *address, const char *local)
{
    json_array_append_new(member(node, "paths"),
                          object_of("address", address, "local", local, NULL));
}

void node_plan_add_disk(json_t *node, const char *path)
{
    struct id uuid = id_random();
    json_array_append_new(member(node, "disks"),
                          object_of("uuid", id_text(&uuid).chars, "path", path, NULL));
}

struct string_list node_format_arguments(const json_t *node, const json_t *disk)
{
    const char *const words[] = {
        "format", member_text(disk, "path"), "--cluster", member_text(node, "cluster"),
        "--node", member_text(node, "uuid"), "--zone",    member_text(node, "zone"),
        "--disk", member_text(disk, "uuid"),
    };
    struct string_list arguments = {0};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        string_list_add(&arguments, words[i]);
    return arguments;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

bool name_is_reserved(const char *name)
{
    return starts_with(name, "gateway") || starts_with(name, "repaird") ||
           starts_with(name, "database-");
}

static bool concerns(const char *name, enum role role)
{
    if (starts_with(name, "node."))
        return role == ROLE_NODE;
    if (starts_with(name, "gateway."))
        return role == ROLE_GATEWAY;
    return role != ROLE_NODE || starts_with(name, "log.") || starts_with(name, "codec.") ||
           starts_with(name, "multipath.") || starts_with(name, "metrics.");
}

const char *site_setting(const struct site *site, const char *name)
{
    const char *value = NULL;
    size_t i;
    const json_t *pair;
    json_array_foreach(site->settings, i, pair) {
        if (strcmp(json_string_value(json_array_get(pair, 0)), name) == 0)
            value = json_string_value(json_array_get(pair, 1));
    }
    return value;
}

void site_apply_settings(const struct site *site, enum role role, struct text *config)
{
    size_t i;
    const json_t *setting;
    json_array_foreach(site->settings, i, setting) {
        const char *name = json_string_value(json_array_get(setting, 0));
        const char *value = json_string_value(json_array_get(setting, 1));
        if (name && value && config_find_key(name) && concerns(name, role))
            config_text_set(config, name, value);
    }
}

/* A path inside the site is written relative to config/NAME/, so that the site can be moved. */
static void set_path(const struct site *site, struct text *config, const char *name,
                     const char *scheme, const char *path)
{
    size_t length = strlen(site->dir);
    bool inside = starts_with(path, site->dir) && path[length] == '/';
    SCOPED_STRING *value =
        xasprintf("%s%s%s", scheme, inside ? "../.." : "", inside ? path + length : path);
    config_text_set(config, name, value);
}

/* Issues the certificate, and starts the config. */
static enum status begin_daemon(const struct site *site, const char *name, enum role role,
                                struct id id, struct text *config, struct error *error)
{
    SCOPED_STRING *home = site_path(site, "config/%s", name);
    SCOPED_STRING *ca_certificate = site_path(site, "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(site, "ca/ca.key");
    SCOPED_STRING *ca_copy = xasprintf("%s/ca.crt", home);
    SCOPED_STRING *certificate = xasprintf("%s/tls.crt", home);
    SCOPED_STRING *key = xasprintf("%s/tls.key", home);
    SCOPED_STRING *config_path = xasprintf("%s/" CONFIG_FILE_NAME, home);
    struct identity identity = {.cluster = site->cluster, .id = id, .role = role};
    string_copy(identity.name, sizeof identity.name, name);

    TRY(file_make_directories(home, 0755, error));
    TRY(copy_file(ca_certificate, ca_copy, error));
    if (!site->keeps_certificates || !path_exists(config_path))
        TRY(authority_issue((struct key_files){ca_certificate, ca_key}, &identity,
                            (struct key_files){certificate, key}, error));

    text_printf(config,
                "# %s, of the stripestore cluster %s.\n# Paths are relative to this file.\n", name,
                id_text(&site->cluster).chars);
    config_text_set(config, "tls.ca", "ca.crt");
    config_text_set(config, "tls.certificate", "tls.crt");
    config_text_set(config, "tls.key", "tls.key");
    if (site->has_local_sockets)
        config_text_set(config, "tls.local_sockets", "../../sockets");
    if (role != ROLE_NODE) {
        if (catalog_url_is_postgres(site->catalog))
            config_text_set(config, "catalog.url", site->catalog);
        else
            set_path(site, config, "catalog.url", SQLITE_SCHEME, site->catalog);
        config_text_set(config, "encryption.key_file", "../../" MASTER_KEY_FILE);
    }
    return STATUS_OK;
}

/* Daemons that share a host and their settings cannot share a port. */
static void offset_metrics_port(const struct site *site, enum role role, struct text *config)
{
    static const unsigned offsets[] = {[ROLE_GATEWAY] = 0, [ROLE_NODE] = 1, [ROLE_REPAIRD] = 2};
    size_t i;
    const json_t *setting;

    json_array_foreach(site->settings, i, setting) {
        const char *value = json_string_value(json_array_get(setting, 1));
        char host[ADDRESS_HOST_SIZE];
        uint16_t port;
        if (strcmp(json_string_value(json_array_get(setting, 0)), "metrics.listen") != 0 ||
            address_split(value, host, &port, NULL) != STATUS_OK || port == 0)
            continue;
        SCOPED_STRING *own =
            xasprintf("%.*s:%u", (int)(strrchr(value, ':') - value), value, port + offsets[role]);
        config_text_set(config, "metrics.listen", own);
    }
}

/* The config comes last, so a folder without one is no daemon. */
static enum status end_daemon(const struct site *site, const char *name, enum role role,
                              struct text *config, struct error *error)
{
    SCOPED_STRING *path = site_path(site, "config/%s/" CONFIG_FILE_NAME, name);
    bool may_hold_password = role != ROLE_NODE && catalog_url_is_postgres(site->catalog);
    site_apply_settings(site, role, config);
    if (site->has_local_sockets)
        offset_metrics_port(site, role, config);
    return file_write(path, config->data, config->length, may_hold_password ? 0600 : 0644, error);
}

enum status site_write_node(const struct site *site, json_t *node, struct error *error)
{
    const char *name = member_text(node, "name");
    SCOPED_TEXT config = {0};
    struct id uuid = {0};
    id_parse(&uuid, member_text(node, "uuid"));
    set_text(node, "cluster", id_text(&site->cluster).chars);
    TRY(begin_daemon(site, name, ROLE_NODE, uuid, &config, error));

    size_t i;
    const json_t *item;
    config_text_set(&config, "node.zone", member_text(node, "zone"));
    config_text_set(&config, "node.state_dir", "state");
    json_array_foreach(member(node, "paths"), i, item)
        config_text_set(&config, "node.listen", member_text(item, "address"));
    json_array_foreach(member(node, "disks"), i, item)
        set_path(site, &config, "node.disk", "", member_text(item, "path"));
    return end_daemon(site, name, ROLE_NODE, &config, error);
}

enum status site_note_node(const struct site *site, const char *name, const char *certificate,
                           const char *address, struct error *error)
{
    SCOPED_STRING *home = site_path(site, "config/%s", name);
    SCOPED_STRING *certificate_path = xasprintf("%s/tls.crt", home);
    SCOPED_STRING *config_path = xasprintf("%s/" CONFIG_FILE_NAME, home);
    SCOPED_TEXT config = {0};

    TRY(config_text_check("the address", address, error));
    TRY(file_make_directories(home, 0755, error));
    if (certificate)
        TRY(file_write(certificate_path, certificate, strlen(certificate), 0644, error));
    text_printf(&config, "# %s runs on another server.\n", name);
    config_text_set(&config, "tls.certificate", "tls.crt");
    config_text_set(&config, "node.listen", address);
    return file_write(config_path, config.data, config.length, 0644, error);
}

enum status site_write_repaird(const struct site *site, const char *name, struct error *error)
{
    SCOPED_TEXT config = {0};
    TRY(begin_daemon(site, name, ROLE_REPAIRD, id_random(), &config, error));
    return end_daemon(site, name, ROLE_REPAIRD, &config, error);
}

static bool names_all(const char *path, const char *const *hosts)
{
    X509 *certificate;
    if (certificate_read(path, &certificate, NULL) != STATUS_OK)
        return false;
    while (*hosts && (X509_check_ip_asc(certificate, *hosts, 0) == 1 ||
                      X509_check_host(certificate, *hosts, 0, 0, NULL) == 1))
        hosts++;
    X509_free(certificate);
    return !*hosts;
}

static enum status issue_https(const struct site *site, const struct gateway_plan *gateway,
                               struct error *error)
{
    SCOPED_STRING *ca_certificate = site_path(site, "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(site, "ca/ca.key");
    SCOPED_STRING *certificate = site_path(site, "config/%s/https.crt", gateway->name);
    SCOPED_STRING *key = site_path(site, "config/%s/https.key", gateway->name);
    if (site->keeps_certificates && names_all(certificate, gateway->hosts))
        return STATUS_OK;
    return authority_issue_https((struct key_files){ca_certificate, ca_key}, gateway->hosts,
                                 (struct key_files){certificate, key}, error);
}

enum status site_write_gateway(const struct site *site, const struct gateway_plan *gateway,
                               struct error *error)
{
    SCOPED_TEXT config = {0};
    TRY(begin_daemon(site, gateway->name, ROLE_GATEWAY, id_random(), &config, error));
    if (gateway->listen)
        config_text_set(&config, "gateway.listen", gateway->listen);
    if (gateway->is_local)
        config_text_set(&config, "gateway.sse_c_over_http", "on");
    if (gateway->join_addresses) {
        config_text_set(&config, "gateway.invitations", "../../invitations");
        config_text_set(&config, "gateway.join_addresses", gateway->join_addresses);
    }
    if (gateway->listen_https) {
        TRY(issue_https(site, gateway, error));
        config_text_set(&config, "gateway.listen_https", gateway->listen_https);
        config_text_set(&config, "gateway.certificate", "https.crt");
        config_text_set(&config, "gateway.key", "https.key");
    }
    return end_daemon(site, gateway->name, ROLE_GATEWAY, &config, error);
}

enum status site_load_config(const struct site *site, const char *name, struct config *config,
                             struct error *error)
{
    SCOPED_STRING *path = site_path(site, "config/%s/" CONFIG_FILE_NAME, name);
    config_init(config);
    return config_load(config, path, error);
}
