/* The settings of every daemon: one table of keys (config_keys.c), read from an INI file. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/base/status.h"

/* How the gateway.proxy_secret starts that storectl makes for its balancers. */
#define PROXY_SECRET_PREFIX "stripestore-"

/* The value of a CONFIG_RATE that is `auto`. No size can be this large. */
#define CONFIG_RATE_AUTO UINT64_MAX

/* A key that may be given several times. */
struct string_list {
    char **items;
    size_t count;
};

enum qos_mode {
    QOS_OFF,
    QOS_FAIR,
    QOS_AUTO
};

/* Plain numbers, so a copy stands alone. Those marked `live` in the table can be overridden for
 * the whole cluster while it runs. */
struct tuning {
    struct {
        uint64_t stripe_bytes;
        uint64_t min_fragment_bytes;
        uint64_t coalesce;
        uint64_t coalesce_deadline_ms;
        uint64_t min_redundancy;
        uint64_t slow_after_ms;
    } write;
    struct {
        uint64_t hedge_after_ms;
        uint64_t ahead_bytes;
        uint64_t beside_tls;
    } read;
    struct {
        uint64_t at_rest;
    } encryption;
    struct {
        uint64_t ttl_ms;
        uint64_t rotate_ms;
    } lease;
    struct {
        uint64_t selector; /* an index into config_selector_names */
        uint64_t window;
        uint64_t probe_interval_ms;
        uint64_t silence_ms;
    } multipath;
    struct {
        uint64_t enabled;
        uint64_t bytes_per_s;
        uint64_t delay_ms;
    } repair;
    struct {
        uint64_t bytes_per_s;
        uint64_t interval_ms;
        uint64_t deep_interval_ms;
    } scrub;
    struct {
        uint64_t enabled;
        uint64_t bytes_per_s;
        uint64_t delay_ms;
        uint64_t dead_percent;
    } rewrite;
    struct {
        uint64_t enabled;
        uint64_t bytes_per_s;
    } move;
    struct {
        uint64_t grace_ms;
        uint64_t abandoned_upload_ms;
    } collect;
    struct {
        uint64_t interval_ms;
        uint64_t day_ms;
    } lifecycle;
    struct {
        uint64_t backlog_limit;
    } feed;
    struct {
        uint64_t mode; /* an enum qos_mode */
        uint64_t window_bytes;
    } qos;
    struct {
        uint64_t default_ownership; /* an index into config_ownerships */
    } s3;
    struct {
        uint64_t users;
    } metrics;
};

/* A string that is not set is NULL. Paths are resolved against the file's directory. */
struct config {
    char *path;
    char *directory; /* the file's, absolute */
    uint64_t log_level;
    uint64_t log_format;
    struct {
        char *listen;
        uint64_t is_public;
    } metrics;
    char *codec_kernel;
    char *master_key_file;
    struct {
        char *url;
        char *ca_file;
        char *token_file;
        char *role_id;
        char *secret_id_file;
        char *approle_mount;
        char *mount;
        char *name_space;
        char *default_key;
        uint64_t cache_ms;
        uint64_t timeout_ms;
        uint64_t probe_interval_ms;
    } kms;
    struct {
        char *ca;
        char *certificate;
        char *key;
        uint64_t rekey_after_bytes;
        char *local_sockets;
    } tls;
    struct {
        char *url;
        uint64_t readers;
        uint64_t failover_wait_ms;
    } catalog;
    struct {
        char *zone;
        char *state_dir;
        struct string_list listen;
        struct string_list disks;
        uint64_t reserve_bytes;
        uint64_t memory_bytes;
        uint64_t disk_timeout_ms;
    } node;
    struct {
        struct string_list listen;
        struct string_list listen_https;
        char *certificate;
        char *key;
        char *region;
        char *access_log;
        struct string_list domains;
        struct string_list website_listen;
        struct string_list website_listen_https;
        struct string_list website_domains;
        struct string_list trusted_proxies;
        char *proxy_secret;
        uint64_t workers;
        uint64_t memory_bytes;
        uint64_t max_connections;
        uint64_t idle_timeout_ms;
        uint64_t drain_ms;
        uint64_t stop_grace_ms;
        uint64_t sse_c_over_http;
        uint64_t last_used_interval_ms;
        char *invitations;
        char *join_addresses;
    } gateway;
    struct {
        char *ca_file;
        uint64_t timeout_ms;
        uint64_t refresh_ms;
    } oidc;
    struct {
        char *issuer;
        char *client_id;
        char *client_secret_file;
        char *role;
        char *scopes;
    } console;
    struct {
        struct string_list urls;
        char *ca_file;
        char *bind_dn;
        char *bind_password_file;
        char *user_base;
        char *user_filter;
        char *user_attribute;
        char *group_base;
        char *group_filter;
        char *group_attribute;
        char *group_prefix;
        char *role;
        uint64_t timeout_ms;
        uint64_t password_over_http;
    } ldap;
    struct tuning tuning;
};

enum config_type {
    CONFIG_STRING,
    CONFIG_PATH,
    CONFIG_CATALOG_URL, /* sqlite:PATH, with the path resolved, or another engine's URL */
    CONFIG_STRING_LIST,
    CONFIG_PATH_LIST,
    CONFIG_NUMBER,
    CONFIG_SIZE,
    CONFIG_RATE, /* a size for each second, or `auto` */
    CONFIG_DURATION,
    CONFIG_SWITCH,
    CONFIG_CHOICE
};

struct config_key {
    const char *name; /* SECTION.KEY */
    enum config_type type;
    size_t offset;        /* in struct config */
    const char *fallback; /* the default, as a user would write it; NULL for none */
    const char *help;
    uint64_t min;
    uint64_t max;               /* 0 for no limit */
    const char *const *choices; /* NULL-terminated */
    bool live;
    bool is_network; /* each value must be an IP address or network */
    bool is_domain;  /* each value must be a plain DNS name */
};

extern const struct config_key config_keys[];
extern const size_t config_key_count;
extern const char *const config_ownerships[];
extern const char *const config_qos_modes[];
extern const char *const config_selector_names[];

const struct config_key *config_find_key(const char *name);
bool config_key_is_list(const struct config_key *key);

/* Fills in the defaults. Pair with config_free(), even after a failed load. */
void config_init(struct config *config);
void config_free(struct config *config);

/* Errors name the file, the line and the key. */
enum status config_load(struct config *config, const char *path, struct error *error);

/* Sets one key, or adds to a list. */
enum status config_set(struct config *config, const char *name, const char *value,
                       struct error *error);

/* The same, from "SECTION.KEY=VALUE". */
enum status config_assign(struct config *config, const char *assignment, struct error *error);

/* Fails, naming the file and the key, unless each of the NULL-terminated `names` has a value. */
enum status config_require(const struct config *config, const char *const *names,
                           struct error *error);

/* Sets a key that is marked `live`; any other is refused. */
enum status tuning_set(struct tuning *tuning, const char *name, const char *value,
                       struct error *error);
