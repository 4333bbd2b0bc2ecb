#include "storectl/hosts/balancer.h"

#include "common/base/bytes.h"
#include "common/base/file.h"
#include "common/base/runtime/resolver.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"

#define SECRET_FILE "keys/proxy.secret"

enum {
    SECRET_RANDOM_BYTES = 16,
    SECRET_MAX_BYTES = 128 /* the PROXY protocol's limit for a unique ID */
};

static const char preamble[] = "defaults\n"
                               "    mode tcp\n"
                               "    balance leastconn\n"
                               "    retries 3\n"
                               "    option redispatch 1\n"
                               "    timeout connect 2s\n"
                               "    timeout check 2s\n"
                               "    # These outlast catalog.failover_wait.\n"
                               "    timeout client 15m\n"
                               "    timeout server 15m\n"
                               "    # A client soon hears that its gateway has died.\n"
                               "    option srvtcpka\n"
                               "    srvtcpka-idle 2s\n"
                               "    srvtcpka-intvl 1s\n"
                               "    srvtcpka-cnt 5\n"
                               "    # If every gateway fails its check, all are tried anyway.\n"
                               "    option allbackups\n"
                               "    # It leaves a gateway well within gateway.drain.\n"
                               "    option httpchk GET /_health\n"
                               "    default-server check inter 500ms fall 2 rise 2\n";

enum status balancer_make_secret(const struct site *site, const struct cluster_file *file,
                                 bool *is_new, struct error *error)
{
    SCOPED_STRING *path = site_path(site, SECRET_FILE);
    *is_new = count_running(file, SERVICE_BALANCER) > 0 && !path_exists(path);
    if (!*is_new)
        return STATUS_OK;

    uint8_t random[SECRET_RANDOM_BYTES];
    char digits[2 * SECRET_RANDOM_BYTES + 1];
    random_bytes(random, sizeof random);
    hex_encode(digits, random, sizeof random);
    SCOPED_STRING *line = xasprintf(PROXY_SECRET_PREFIX "%s\n", digits);
    SCOPED_STRING *keys = site_path(site, "keys");
    TRY(file_make_directories(keys, 0700, error));
    return file_write(path, line, strlen(line), 0600, error);
}

/* Leaves it empty if the site has none. */
static enum status read_secret(const struct site *site, struct text *secret, struct error *error)
{
    SCOPED_STRING *path = site_path(site, SECRET_FILE);
    if (!path_exists(path))
        return STATUS_OK;
    TRY(file_read(path, SECRET_MAX_BYTES, secret, error));

    const char *text = text_string(secret);
    size_t length = strspn(text, "abcdefghijklmnopqrstuvwxyz0123456789-");
    if (length <= strlen(PROXY_SECRET_PREFIX) || text[length + strspn(text + length, "\r\n")])
        return error_set(error, STATUS_CORRUPT, "%s is damaged. Restore it from a backup", path);
    text_truncate(secret, length);
    return STATUS_OK;
}

static void add_setting(const struct site *site, const char *name, const char *value)
{
    json_array_append_new(site->settings, json_pack("[s, s]", name, value));
}

/* A gateway trusts no name, since that would leave the say to a name server. */
static enum status look_up(const char *name, struct string_list *addresses, struct error *error)
{
    struct resolution found;

    resolver_refresh(name);
    resolver_get(name, UINT64_MAX, &found);
    if (found.count == 0)
        return error_set(error, STATUS_INVALID,
                         "cannot resolve the balancer's name '%s', whose address the gateways must "
                         "trust: %s",
                         name, resolution_problem(&found));
    for (size_t i = 0; i < found.count; i++) {
        char text[ADDRESS_TEXT_SIZE];
        address_format(&(struct address){found.addresses[i].storage, found.addresses[i].length},
                       text);
        string_list_add(addresses, text);
    }
    return STATUS_OK;
}

enum status balancer_list_addresses(const struct cluster_file *file, struct string_list *addresses,
                                    struct error *error)
{
    FOR_EACH_RUNNING(balancer, file, SERVICE_BALANCER) {
        for (size_t i = 0; i < balancer->addresses.count; i++)
            TRY(look_up(balancer->addresses.items[i], addresses, error));
    }
    return STATUS_OK;
}

enum status balancer_add_trust(const struct site *site, const struct cluster_file *file,
                               const struct host *gateway, struct error *error)
{
    SCOPED_TEXT secret = {0};
    if (count_running(file, SERVICE_BALANCER) == 0)
        return STATUS_OK;
    TRY(read_secret(site, &secret, error));

    /* Proxies of the operator's own do not know the secret. */
    if (!host_has_setting(gateway, "gateway.trusted_proxy"))
        add_setting(site, "gateway.proxy_secret", text_string(&secret));

    SCOPED_LIST addresses = {0};
    TRY(balancer_list_addresses(file, &addresses, error));
    for (size_t i = 0; i < addresses.count; i++)
        add_setting(site, "gateway.trusted_proxy", addresses.items[i]);
    return STATUS_OK;
}

/* The host may have addresses that the gateways do not know. Where the file gives it several that
 * could reach this gateway, the routes decide, and the result is NULL. */
static const char *source_address(const struct host *host, const struct host *gateway)
{
    bool is_v6 = strchr(gateway->addresses.items[0], ':');
    const char *source = NULL;
    size_t count = 0;
    for (size_t i = 0; i < host->addresses.count; i++) {
        if ((strchr(host->addresses.items[i], ':') != NULL) == is_v6) {
            source = host->addresses.items[i];
            count++;
        }
    }
    return count == 1 ? source : NULL;
}

static void add_server(const struct host *host, const struct host *gateway, enum port port,
                       bool is_backup, bool sends_header, struct text *out)
{
    text_printf(out, "    server %s%s %s", gateway->name, is_backup ? ":unchecked" : "",
                host_endpoint(gateway, port).chars);

    /* Clients verify the gateway themselves; only the health check is the balancer's own. */
    if (is_backup)
        text_add(out, " backup no-check");
    else if (port == PORT_HTTPS)
        text_add(out, " check-ssl verify none");
    else if (port == PORT_WEBSITE) /* there, /_health is a key */
        text_printf(out, " port %u check-ssl verify none", gateway->ports[PORT_HTTPS]);

    const char *source = source_address(host, gateway);
    if (sends_header && source)
        text_printf(out, " source %s", endpoint_text(source, 0).chars);
    if (sends_header)
        text_add(out, " send-proxy-v2 proxy-v2-options unique-id check-send-proxy");
    text_add(out, "\n");
}

static const struct listener {
    const char *name;
    enum port own_port;
    enum port gateway_port;
} listeners[] = {
    {"https", PORT_BALANCER_HTTPS, PORT_HTTPS},
    {"http", PORT_BALANCER_HTTP, PORT_HTTP},
    {"websites", PORT_BALANCER_WEBSITE, PORT_WEBSITE},
};

static void add_listener(const struct cluster_file *file, const struct host *host,
                         const struct listener *listener, bool sends_header, struct text *out)
{
    enum port port = listener->gateway_port;
    bool has_heading = false;

    FOR_EACH_RUNNING(gateway, file, SERVICE_GATEWAY) {
        if (gateway->ports[port] == 0 || host->ports[listener->own_port] == 0)
            continue;
        if (!has_heading)
            text_printf(out, "\nlisten %s\n    bind %s\n", listener->name,
                        host_endpoint(host, listener->own_port).chars);
        has_heading = true;
        add_server(host, gateway, port, false, sends_header, out);
        add_server(host, gateway, port, true, sends_header, out);
    }
}

enum status balancer_config(const struct site *site, const struct cluster_file *file,
                            const struct host *host, struct text *out, struct error *error)
{
    SCOPED_TEXT secret = {0};
    TRY(read_secret(site, &secret, error));
    text_add(out, preamble);
    if (secret.length > 0)
        text_printf(out, "    # The gateways' gateway.proxy_secret.\n    unique-id-format %s\n",
                    secret.data);
    for (size_t i = 0; i < ARRAY_SIZE(listeners); i++)
        add_listener(file, host, &listeners[i], secret.length > 0, out);
    return STATUS_OK;
}
