/* Learns the nodes from a site's config folders. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/pki/certificate.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/recover/node_access.h"

static enum status read_identity(const struct config *config, struct identity *identity,
                                 struct error *error)
{
    X509 *certificate;
    TRY(config_require(config, (const char *[]){"tls.certificate", NULL}, error));
    TRY(certificate_read(config->tls.certificate, &certificate, error));

    bool known = certificate_get_identity(certificate, identity);
    X509_free(certificate);
    if (!known)
        return error_set(error, STATUS_INVALID, "%s is not a daemon's certificate",
                         config->tls.certificate);
    return STATUS_OK;
}

static void add_node(struct roster *roster, const struct identity *identity,
                     const struct config *config)
{
    struct site_node *node = ARRAY_PUSH(roster->nodes, roster->node_count);
    node->identity = *identity;
    for (size_t i = 0; i < config->node.listen.count; i++)
        string_list_add(&node->addresses, config->node.listen.items[i]);
}

static void add_daemon(const struct site *site, const char *name, struct roster *roster)
{
    struct config config;
    struct identity identity = {0};
    struct error error;

    if (site_load_config(site, name, &config, &error) != STATUS_OK ||
        read_identity(&config, &identity, &error) != STATUS_OK) {
        complain("warning: %s is left out: %s", name, error.message);
    } else if (identity.role == ROLE_NODE) {
        add_node(roster, &identity, &config);
    } else if (identity.role == ROLE_REPAIRD) {
        string_list_add(&roster->repairds, identity.name);
        if (roster->repairds.count == 1) {
            roster->config = config;
            return;
        }
    }
    config_free(&config);
}

enum status roster_load(const struct site *site, struct roster *roster, struct error *error)
{
    SCOPED_STRING *configs = site_path(site, "config");
    SCOPED_LIST names = list_directory(configs);

    for (size_t i = 0; i < names.count; i++) {
        SCOPED_STRING *path = xasprintf("%s/%s/" CONFIG_FILE_NAME, configs, names.items[i]);
        if (path_exists(path))
            add_daemon(site, names.items[i], roster);
    }
    if (roster->node_count == 0 || roster->repairds.count == 0)
        return error_set(error, STATUS_NOT_FOUND,
                         "%s has no folder of a %s. Name the directory that init or dev up made",
                         configs, roster->node_count == 0 ? "node" : "repaird");
    return config_require(&roster->config,
                          (const char *[]){"catalog.url", "encryption.key_file", NULL}, error);
}

enum status roster_add_address(struct roster *roster, const char *assignment, struct error *error)
{
    const char *equals = strchr(assignment, '=');
    struct address address;
    if (!equals)
        return error_set(error, STATUS_INVALID, "'%s' is not NODE=HOST:PORT", assignment);
    TRY(address_parse(equals + 1, &address, error));

    SCOPED_STRING *name = xstrndup(assignment, (size_t)(equals - assignment));
    for (size_t i = 0; i < roster->node_count; i++) {
        if (strcmp(roster->nodes[i].identity.name, name) == 0) {
            string_list_add(&roster->nodes[i].addresses, equals + 1);
            return STATUS_OK;
        }
    }
    return error_set(error, STATUS_NOT_FOUND, "no node in config/ is called '%s'", name);
}

void roster_free(struct roster *roster)
{
    for (size_t i = 0; i < roster->node_count; i++)
        string_list_free(&roster->nodes[i].addresses);
    free(roster->nodes);
    if (roster->repairds.count > 0)
        config_free(&roster->config);
    string_list_free(&roster->repairds);
}
