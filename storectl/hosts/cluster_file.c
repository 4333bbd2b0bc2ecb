#include "storectl/hosts/cluster_file.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <strings.h>

#include "common/base/config/ini_file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"
#include "common/catalog/names/keys.h"
#include "storectl/files.h"
#include "storectl/site/config_text.h"

#define SEPARATORS " \t,"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-"

enum {
    MAX_HOST_NAME_BYTES = 48, /* leaves room in a certificate's name for the service's */
    MAX_DNS_NAME_BYTES = 253,
    DEFAULT_POSTGRESQL_VERSION = 15 /* Debian 12's */
};

static const char *const service_names[SERVICE_COUNT] = {"node", "gateway", "repaird", "database",
                                                         "balancer"};

static const struct {
    const char *key;
    unsigned fallback;
} port_keys[PORT_COUNT] = {
    [PORT_NODE] = {"node_port", 7000},
    [PORT_HTTPS] = {"https_port", 9443},
    [PORT_BALANCER_HTTP] = {"balancer_http_port", 80},
    [PORT_BALANCER_HTTPS] = {"balancer_https_port", 443},
    [PORT_POSTGRESQL] = {"postgresql_port", 5432},
    [PORT_PATRONI] = {"patroni_port", 8008},
    [PORT_ETCD] = {"etcd_port", 2379},
    [PORT_ETCD_PEER] = {"etcd_peer_port", 2380},
    [PORT_HTTP] = {"http_port", 0},
    [PORT_WEBSITE] = {"website_port", 0},
    [PORT_BALANCER_WEBSITE] = {"balancer_website_port", 0},
    [PORT_NODE_METRICS] = {"node_metrics_port", 0},
    [PORT_GATEWAY_METRICS] = {"gateway_metrics_port", 0},
    [PORT_REPAIRD_METRICS] = {"repaird_metrics_port", 0},
};

/* What suits daemons under systemd and behind a load balancer. */
static const char *const default_settings[][2] = {
    {"node.state_dir", "/var/lib/stripestore-node"},
    {"gateway.drain", "3s"},
    {"gateway.stop_grace", "60s"},
};

static const char *const derived_settings[] = {
    "tls.",      "catalog.url", "encryption.key_file", "node.zone",
    "node.disk", "node.listen", "gateway.listen",      "metrics.listen",
};

struct parse {
    struct cluster_file *file;
    struct host *host; /* of this section, which for [cluster] is file->defaults */
    json_t *lines;     /* this section's keys: the line of each */
};

typedef enum status value_taker(struct parse *parse, const char *value, struct error *error);

static enum status take_default_layout(struct parse *parse, const char *value, struct error *error)
{
    return layout_parse(value, &parse->file->layout, error);
}

/* In its shortest spelling. */
static bool read_address(const char *text, char address[INET6_ADDRSTRLEN])
{
    uint8_t bytes[sizeof(struct in6_addr)];
    int family = strchr(text, ':') ? AF_INET6 : AF_INET;
    return inet_pton(family, text, bytes) == 1 &&
           inet_ntop(family, bytes, address, INET6_ADDRSTRLEN);
}

static enum status take_name(struct parse *parse, const char *value, struct error *error)
{
    char address[INET6_ADDRSTRLEN];
    const char *rest = strncmp(value, "*.", 2) == 0 ? value + 2 : value;
    bool is_name =
        rest[0] && !rest[strspn(rest, NAME_CHARACTERS)] && strlen(value) <= MAX_DNS_NAME_BYTES;
    if (!is_name && !read_address(value, address))
        return error_set(error, STATUS_INVALID,
                         "'%s' is no host name such as s3.example.com, and no IP address", value);
    string_list_add(&parse->file->names, value);
    return STATUS_OK;
}

/* The URL is not quoted back: it may hold a password. */
static enum status take_catalog(struct parse *parse, const char *value, struct error *error)
{
    const char *path = catalog_url_path(value);
    TRY(catalog_url_check(value, error));
    if (path && path[0] != '/')
        return error_set(error, STATUS_INVALID, "an SQLite file needs its full path");
    if (config_text_check("catalog", value, NULL) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "write spaces and control characters as %%XX");
    parse->file->catalog = xstrdup(value);
    return STATUS_OK;
}

static enum status take_postgresql(struct parse *parse, const char *value, struct error *error)
{
    uint64_t *version = &parse->file->postgresql_version;
    if (!parse_u64(value, version) || *version < DEFAULT_POSTGRESQL_VERSION || *version > 99)
        return error_set(error, STATUS_INVALID, "'%s' is not a major version, %d or later", value,
                         DEFAULT_POSTGRESQL_VERSION);
    return STATUS_OK;
}

static enum status check_label(const char *label, struct error *error)
{
    if (!plain_name_is_valid(label) || strlen(label) > MAX_HOST_NAME_BYTES)
        return error_set(error, STATUS_INVALID, "'%s' is not 1 to %d letters, digits and ._-",
                         label, MAX_HOST_NAME_BYTES);
    return STATUS_OK;
}

static enum status take_zone(struct parse *parse, const char *value, struct error *error)
{
    TRY(check_label(value, error));
    FOR_EACH_HOST(other, parse->file) {
        if (other->zone && strcasecmp(other->zone, value) == 0 && strcmp(other->zone, value) != 0)
            return error_set(error, STATUS_INVALID,
                             "'%s' differs only in case from the zone '%s' of %s", value,
                             other->zone, other->name);
    }
    parse->host->zone = xstrdup(value);
    return STATUS_OK;
}

static enum status add_once(struct string_list *list, const char *item, struct error *error)
{
    for (size_t i = 0; i < list->count; i++) {
        if (strcmp(list->items[i], item) == 0)
            return error_set(error, STATUS_INVALID, "%s comes twice", item);
    }
    string_list_add(list, item);
    return STATUS_OK;
}

/* One that ends in a number is a mistyped IP address. */
static bool is_host_name(const char *text)
{
    const char *last = strrchr(text, '.') ? strrchr(text, '.') + 1 : text;
    return isalnum((unsigned char)text[0]) && !text[strspn(text, NAME_CHARACTERS)] &&
           strlen(text) <= MAX_DNS_NAME_BYTES && !strstr(text, "..") &&
           isalpha((unsigned char)last[0]);
}

static enum status take_address(struct parse *parse, const char *value, struct error *error)
{
    char address[MAX_DNS_NAME_BYTES + 1] = "";

    if (is_host_name(value)) {
        for (size_t i = 0; value[i]; i++)
            address[i] = (char)tolower((unsigned char)value[i]);
    } else if (!read_address(value, address) || !strcmp(address, "0.0.0.0") ||
               !strcmp(address, "::")) {
        return error_set(error, STATUS_INVALID,
                         "'%s' is not an IP address of the host, nor its name. Write one such as "
                         "10.0.1.11 or a1.example.com, without a port",
                         value);
    }
    return add_once(&parse->host->addresses, address, error);
}

/* A path may have "label=" in a folder's name. Near misses are found too, to be refused. */
static const char *find_label(const char *value)
{
    for (const char *at = value; (at = strcasestr(at, "label")); at++) {
        if (at > value && strchr(" \t,;", at[-1]) &&
            at[strlen("label") + strspn(at + strlen("label"), " \t")] == '=')
            return at;
    }
    return NULL;
}

static enum status take_disk(struct parse *parse, const char *value, struct error *error)
{
    const char *suffix = find_label(value);
    if (suffix &&
        (!isspace((unsigned char)suffix[-1]) || strncmp(suffix, "label=", strlen("label=")) != 0))
        return error_set(error, STATUS_INVALID, "write a disk's label as: /srv/disk1 label=hdd");
    const char *label = suffix ? suffix + strlen("label=") : "";
    if (suffix)
        TRY(disk_label_check(label, error));

    size_t length = suffix ? (size_t)(suffix - value) : strlen(value);
    while (length > 0 &&
           (value[length - 1] == '/' || (suffix && isspace((unsigned char)value[length - 1]))))
        length--;
    SCOPED_STRING *path = xstrndup(value, length);
    if (path[0] != '/')
        return error_set(error, STATUS_INVALID, "'%s' is no full path such as /srv/disk1", value);
    if (strstr(path, " /") || strstr(path, ",/"))
        return error_set(error, STATUS_INVALID, "'%s' looks like a list; give each disk a line",
                         value);
    TRY(config_text_check("a disk", path, error));
    parse->host->runs[SERVICE_NODE] = true;
    TRY(add_once(&parse->host->disks, path, error));
    *ARRAY_PUSH(parse->host->labels.items, parse->host->labels.count) = xstrdup(label);
    return STATUS_OK;
}

static enum status take_service(struct parse *parse, const char *value, struct error *error)
{
    for (enum service service = SERVICE_GATEWAY; service < SERVICE_COUNT; service++) {
        if (strcasecmp(value, service_names[service]) == 0) {
            parse->host->runs[service] = true;
            return STATUS_OK;
        }
    }
    return error_set(error, STATUS_INVALID,
                     "'%s' is not gateway, repaird, database or balancer. A host with disks runs "
                     "a storage node unasked",
                     value);
}

enum key_form {
    ONCE,
    REPEATS,
    WORDS /* it repeats, and a line may hold several */
};

static const struct file_key {
    const char *name;
    bool is_of_host;
    enum key_form form;
    value_taker *take;
} file_keys[] = {
    {"layout", false, ONCE, take_default_layout},
    {"name", false, WORDS, take_name},
    {"catalog", false, ONCE, take_catalog},
    {"postgresql", false, ONCE, take_postgresql},
    {"zone", true, ONCE, take_zone},
    {"address", true, WORDS, take_address},
    {"disk", true, REPEATS, take_disk},
    {"run", true, WORDS, take_service},
};

static enum status note_once(struct parse *parse, const char *key, int line, struct error *error)
{
    const json_t *earlier = json_object_get(parse->lines, key);
    if (earlier)
        return error_set(error, STATUS_INVALID, "already set on line %d",
                         (int)json_integer_value(earlier));
    json_object_set_new(parse->lines, key, json_integer(line));
    return STATUS_OK;
}

static enum status take_file_key(struct parse *parse, const struct file_key *key,
                                 const struct ini_line *line, struct error *error)
{
    if (key->is_of_host == (parse->host == &parse->file->defaults))
        return error_set(error, STATUS_INVALID, "it belongs under %s",
                         key->is_of_host ? "[host NAME]" : "[cluster]");
    if (key->form == ONCE)
        TRY(note_once(parse, key->name, line->number, error));
    if (key->form != WORDS)
        return key->take(parse, line->value, error);

    SCOPED_STRING *words = xstrdup(line->value);
    char *rest = words;
    for (char *word; (word = strsep(&rest, SEPARATORS));) {
        if (word[0])
            TRY(key->take(parse, word, error));
    }
    return STATUS_OK;
}

static enum status take_port(struct parse *parse, enum port port, const struct ini_line *line,
                             struct error *error)
{
    uint64_t number;
    TRY(note_once(parse, port_keys[port].key, line->number, error));
    if (!parse_u64(line->value, &number) || number > UINT16_MAX || (!number && port < PORT_HTTP))
        return error_set(error, STATUS_INVALID, "'%s' is not a port from 1 to 65535", line->value);
    parse->host->ports[port] = (unsigned)number;
    return STATUS_OK;
}

static void add_setting(struct host *host, const char *name, const char *value)
{
    json_array_append_new(host->settings, json_pack("[s, s]", name, value));
}

static enum status take_setting(struct parse *parse, const struct config_key *key,
                                const struct ini_line *line, struct error *error)
{
    for (size_t i = 0; i < ARRAY_SIZE(derived_settings); i++) {
        if (strncmp(key->name, derived_settings[i], strlen(derived_settings[i])) == 0)
            return error_set(error, STATUS_INVALID, "it follows from the file's other keys");
    }
    if (!config_key_is_list(key))
        TRY(note_once(parse, key->name, line->number, error));
    if (key->type == CONFIG_PATH && line->value[0] != '/')
        return error_set(error, STATUS_INVALID, "'%s' is no full path on the host", line->value);

    struct config trial;
    config_init(&trial);
    enum status status = config_set(&trial, key->name, line->value, error);
    config_free(&trial);
    TRY(status);
    TRY(config_text_check(key->name, line->value, error));
    add_setting(parse->host, key->name, line->value);
    return STATUS_OK;
}

static enum status take_pair(struct parse *parse, const struct ini_line *line, struct error *error)
{
    if (!parse->host)
        return error_set(error, STATUS_INVALID, "it comes before any [cluster] or [host NAME]");
    for (size_t i = 0; i < ARRAY_SIZE(file_keys); i++) {
        if (strcasecmp(line->key, file_keys[i].name) == 0)
            return take_file_key(parse, &file_keys[i], line, error);
    }
    for (enum port port = 0; port < PORT_COUNT; port++) {
        if (strcasecmp(line->key, port_keys[port].key) == 0)
            return take_port(parse, port, line, error);
    }
    const struct config_key *setting = config_find_key(line->key);
    if (setting)
        return take_setting(parse, setting, line, error);
    return error_set(error, STATUS_INVALID,
                     "no such key. [cluster] takes layout, name, catalog and postgresql; a host "
                     "takes zone, address, disk and run; both take ports and SECTION.KEY settings");
}

static enum status begin_host(struct parse *parse, const char *name, int line, struct error *error)
{
    struct cluster_file *file = parse->file;
    TRY(check_label(name, error));
    FOR_EACH_HOST(other, file) {
        if (strcasecmp(other->name, name) == 0)
            return error_set(error, STATUS_INVALID, "the host %s is already on line %d",
                             other->name, other->line);
    }
    struct host *host = parse->host = ARRAY_PUSH(file->hosts, file->host_count);
    *host = file->defaults;
    host->name = xstrdup(name);
    host->line = line;
    host->settings = json_copy(file->defaults.settings);
    return STATUS_OK;
}

static enum status begin_section(struct parse *parse, const struct ini_line *line,
                                 struct error *error)
{
    const char *heading = line->section;
    size_t length = strcspn(heading, " \t");
    json_object_clear(parse->lines);

    if (strncasecmp(heading, "host", length) == 0 && length == strlen("host") && heading[length])
        return begin_host(parse, heading + length + strspn(heading + length, " \t"), line->number,
                          error);
    if (strcasecmp(heading, "cluster") != 0)
        return error_set(error, STATUS_INVALID, "[%s] is not [cluster] or [host NAME]", heading);
    if (parse->host)
        return error_set(error, STATUS_INVALID, "[cluster] comes once, and before the hosts");
    parse->host = &parse->file->defaults;
    return STATUS_OK;
}

static enum status take_line(const struct ini_line *line, void *parse, struct error *error)
{
    if (!line->key)
        return begin_section(parse, line, error);

    enum status status = take_pair(parse, line, error);
    if (status != STATUS_OK && strncasecmp(error->message, line->key, strlen(line->key)) != 0)
        error_set(error, status, "%s: %s", line->key, error->message);
    return status;
}

enum status cluster_file_load(const char *path, struct cluster_file *file, struct error *error)
{
    json_auto_t *lines = json_object();
    file->postgresql_version = DEFAULT_POSTGRESQL_VERSION;
    file->defaults.settings = json_array();
    for (enum port port = 0; port < PORT_COUNT; port++)
        file->defaults.ports[port] = port_keys[port].fallback;
    for (size_t i = 0; i < ARRAY_SIZE(default_settings); i++)
        add_setting(&file->defaults, default_settings[i][0], default_settings[i][1]);

    TRY(layout_parse(DEFAULT_LAYOUT, &file->layout, error));
    TRY(ini_file_read(path, take_line, &(struct parse){.file = file, .lines = lines}, error));
    return cluster_file_check(path, file, error);
}

void cluster_file_free(struct cluster_file *file)
{
    FOR_EACH_HOST(host, file) {
        free(host->name);
        free(host->zone);
        string_list_free(&host->addresses);
        string_list_free(&host->disks);
        string_list_free(&host->labels);
        json_decref(host->settings);
    }
    free(file->hosts);
    free(file->catalog);
    string_list_free(&file->names);
    json_decref(file->defaults.settings);
}

json_t *host_daemon_settings(const struct host *host, enum service service)
{
    static const enum port metrics_ports[] = {[SERVICE_NODE] = PORT_NODE_METRICS,
                                              [SERVICE_GATEWAY] = PORT_GATEWAY_METRICS,
                                              [SERVICE_REPAIRD] = PORT_REPAIRD_METRICS};
    struct host view = *host;
    view.settings = json_copy(host->settings);
    if (host->ports[metrics_ports[service]])
        add_setting(&view, "metrics.listen", host_endpoint(host, metrics_ports[service]).chars);
    if (service == SERVICE_GATEWAY && host->ports[PORT_WEBSITE])
        add_setting(&view, "gateway.website_listen", host_endpoint(host, PORT_WEBSITE).chars);
    return view.settings;
}

bool host_has_setting(const struct host *host, const char *name)
{
    size_t i;
    const json_t *setting;
    json_array_foreach(host->settings, i, setting) {
        if (strcmp(json_string_value(json_array_get(setting, 0)), name) == 0)
            return true;
    }
    return false;
}

size_t count_running(const struct cluster_file *file, enum service service)
{
    size_t count = 0;
    FOR_EACH_HOST(host, file)
        count += host->runs[service];
    return count;
}

struct endpoint_text endpoint_text(const char *address, unsigned port)
{
    struct endpoint_text text;
    snprintf(text.chars, sizeof text.chars, strchr(address, ':') ? "[%s]:%u" : "%s:%u", address,
             port);
    return text;
}

struct endpoint_text host_endpoint(const struct host *host, enum port port)
{
    return endpoint_text(host->addresses.items[0], host->ports[port]);
}

char *host_daemon_name(const struct host *host, enum service service)
{
    if (service == SERVICE_NODE)
        return xstrdup(host->name);
    return xasprintf("%s-%s", service_names[service], host->name);
}
