#include "storectl/hosts/database.h"

#include "common/base/bytes.h"
#include "common/base/file.h"
#include "common/base/runtime/resolver.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/pki/authority.h"
#include "storectl/files.h"
#include "storectl/hosts/folders.h"

#define MEMBERS_FILE "config/database-members"
#define PASSWORD_PREFIX "*:*:*:stripestore:"
#define ETCD_HOME HOST_ROOT "/etcd"
#define PATRONI_HOME HOST_ROOT "/patroni"

enum {
    PASSWORD_BYTES = 24,
    MAX_FILE_BYTES = 1 << 20
};

/* NAME=URL for each member, as etcd takes them. */
static char *list_members(const struct cluster_file *file)
{
    struct text list = {0};
    FOR_EACH_RUNNING(host, file, SERVICE_DATABASE)
        text_printf(&list, "%s%s=https://%s", list.length ? "," : "", host->name,
                    host_endpoint(host, PORT_ETCD_PEER).chars);
    return text_take(&list);
}

static enum status create_password(const struct site *site, struct error *error)
{
    uint8_t secret[PASSWORD_BYTES];
    char password[2 * PASSWORD_BYTES + 1] = "";
    random_bytes(secret, sizeof secret);
    hex_encode(password, secret, sizeof secret);

    SCOPED_STRING *path = site_path(site, CATALOG_PASSWORD_FILE);
    SCOPED_STRING *line = xasprintf(PASSWORD_PREFIX "%s\n", password);
    return file_write(path, line, strlen(line), 0600, error);
}

static enum status issue_member(const struct site *site, struct key_files ca,
                                const struct host *host, struct error *error)
{
    SCOPED_STRING *name = host_daemon_name(host, SERVICE_DATABASE);
    SCOPED_STRING *home = site_path(site, "config/%s", name);
    SCOPED_STRING *certificate = xasprintf("%s/tls.crt", home);
    SCOPED_STRING *key = xasprintf("%s/tls.key", home);
    struct string_list addresses = {xcalloc(host->addresses.count + 1, sizeof(char *)), 0};
    memcpy(addresses.items, host->addresses.items, host->addresses.count * sizeof(char *));

    /* etcd checks the address that a peer connects from, which may be any of the host's. */
    enum status status = file_make_directories(home, 0755, error);
    if (status == STATUS_OK)
        status = authority_issue_database(ca, name, (const char *const *)addresses.items,
                                          (struct key_files){certificate, key}, error);
    free(addresses.items);
    return status;
}

enum status database_found(const struct site *site, const struct cluster_file *file,
                           struct error *error)
{
    SCOPED_STRING *certificate = site_path(site, DATABASE_CA_CERTIFICATE);
    SCOPED_STRING *key = site_path(site, DATABASE_CA_KEY);
    SCOPED_STRING *keys = site_path(site, "keys");
    SCOPED_STRING *copy = site_path(site, CATALOG_CA_FILE);
    const struct key_files ca = {certificate, key};

    TRY(authority_create_for_database(ca, &site->cluster, error));
    TRY(file_make_directories(keys, 0700, error));
    TRY(copy_file(certificate, copy, error));
    TRY(create_password(site, error));
    FOR_EACH_RUNNING(host, file, SERVICE_DATABASE)
        TRY(issue_member(site, ca, host, error));

    SCOPED_STRING *path = site_path(site, MEMBERS_FILE);
    SCOPED_STRING *members = list_members(file);
    return file_write(path, members, strlen(members), 0644, error);
}

enum status database_check_members(const struct site *site, const struct cluster_file *file,
                                   struct error *error)
{
    SCOPED_STRING *path = site_path(site, MEMBERS_FILE);
    SCOPED_STRING *members = list_members(file);
    SCOPED_TEXT first = {0};
    if (path_exists(path))
        TRY(file_read(path, MAX_FILE_BYTES, &first, error));
    if (strcmp(text_string(&first), members) != 0)
        return error_set(error, STATUS_CONFLICT,
                         "the hosts that run the database cannot change, nor can their order or "
                         "addresses. They were: %s",
                         first.length ? first.data : "none");
    return STATUS_OK;
}

char *database_url(const struct cluster_file *file, const char *root)
{
    struct text url = {0};
    const char *separator = "postgresql://stripestore@";
    FOR_EACH_RUNNING(host, file, SERVICE_DATABASE) {
        text_printf(&url, "%s%s", separator, host_endpoint(host, PORT_POSTGRESQL).chars);
        separator = ",";
    }
    text_add(&url, "/stripestore?sslmode=verify-full&sslrootcert=");
    text_add_uri_encoded(&url, root, strlen(root), true);
    text_add(&url, "/" CATALOG_CA_FILE "&passfile=");
    text_add_uri_encoded(&url, root, strlen(root), true);
    text_add(&url, "/" CATALOG_PASSWORD_FILE);
    return text_take(&url);
}

void database_etcd_config(const struct site *site, const struct cluster_file *file,
                          const struct host *host, struct text *out)
{
    static const char *const sides[] = {"ETCD_", "ETCD_PEER_"};
    SCOPED_STRING *members = list_members(file);
    struct endpoint_text client = host_endpoint(host, PORT_ETCD);
    struct endpoint_text peer = host_endpoint(host, PORT_ETCD_PEER);

    /* etcd binds no name. It takes only members' certificates, on whichever address. */
    const char *bound =
        host_is_numeric(host->addresses.items[0]) ? host->addresses.items[0] : "0.0.0.0";

    text_printf(out,
                "ETCD_NAME=%s\n"
                "ETCD_DATA_DIR=/var/lib/stripestore-etcd\n"
                "ETCD_LISTEN_CLIENT_URLS=https://%s\n"
                "ETCD_ADVERTISE_CLIENT_URLS=https://%s\n"
                "ETCD_LISTEN_PEER_URLS=https://%s\n"
                "ETCD_INITIAL_ADVERTISE_PEER_URLS=https://%s\n"
                "ETCD_INITIAL_CLUSTER=%s\n"
                "ETCD_INITIAL_CLUSTER_TOKEN=%s\n"
                "ETCD_AUTO_COMPACTION_RETENTION=1h\n"
                "ETCD_LOGGER=zap\n"
                "ETCD_LOG_LEVEL=warn\n"
                "# An election delays a failover: it renews every lease.\n"
                "ETCD_HEARTBEAT_INTERVAL=50\n"
                "ETCD_ELECTION_TIMEOUT=500\n"
                "# A member that comes back does not unseat the leader.\n"
                "ETCD_PRE_VOTE=true\n",
                host->name, endpoint_text(bound, host->ports[PORT_ETCD]).chars, client.chars,
                endpoint_text(bound, host->ports[PORT_ETCD_PEER]).chars, peer.chars, members,
                id_text(&site->cluster).chars);
    for (size_t i = 0; i < ARRAY_SIZE(sides); i++) {
        text_printf(out, "%sCLIENT_CERT_AUTH=true\n", sides[i]);
        text_printf(out, "%sTRUSTED_CA_FILE=" ETCD_HOME "/ca.crt\n", sides[i]);
        text_printf(out, "%sCERT_FILE=" ETCD_HOME "/tls.crt\n", sides[i]);
        text_printf(out, "%sKEY_FILE=" ETCD_HOME "/tls.key\n", sides[i]);
    }
}

static void add_patroni_peers(const struct host *host, struct text *out)
{
    struct endpoint_text api = host_endpoint(host, PORT_PATRONI);
    text_printf(out,
                "restapi:\n"
                "  listen: '%s'\n"
                "  connect_address: '%s'\n"
                "  cafile: &ca " PATRONI_HOME "/ca.crt\n"
                "  certfile: &certificate " PATRONI_HOME "/tls.crt\n"
                "  keyfile: &key " PATRONI_HOME "/tls.key\n"
                "  verify_client: required\n"
                "ctl: {cacert: *ca, certfile: *certificate, keyfile: *key}\n"
                "etcd3:\n"
                "  protocol: https\n"
                "  cacert: *ca\n"
                "  cert: *certificate\n"
                "  key: *key\n"
                "  # Only this host's member: a watch on one in a lost zone hangs for long.\n"
                "  hosts: ['%s']\n"
                "  use_proxies: true\n",
                api.chars, api.chars, host_endpoint(host, PORT_ETCD).chars);
}

static void add_patroni_bootstrap(const struct cluster_file *file, struct text *out)
{
    const char *synchronous = count_running(file, SERVICE_DATABASE) > 1 ? "true" : "false";
    text_printf(
        out,
        "bootstrap:\n"
        "  initdb: [data-checksums, {encoding: UTF8}, {locale: C}]\n"
        "  post_bootstrap: psql -X -q -v ON_ERROR_STOP=1 -f " PATRONI_HOME "/create.sql -d\n"
        "  dcs:\n"
        "    # A primary that is cut off steps down after loop_wait + retry_timeout, and only\n"
        "    # after ttl may another take over.\n"
        "    ttl: 12\n"
        "    loop_wait: 1\n"
        "    retry_timeout: 5\n"
        "    # No commit is answered until another zone has it, even if none is up.\n"
        "    synchronous_mode: %s\n"
        "    synchronous_mode_strict: %s\n"
        "    postgresql:\n"
        "      use_pg_rewind: true\n"
        "      remove_data_directory_on_rewind_failure: true\n"
        "      parameters:\n"
        "        max_connections: 500\n"
        "        wal_keep_size: 1GB\n"
        "        max_slot_wal_keep_size: 32GB\n"
        "        # A standby that falls silent holds up commits until it is dropped.\n"
        "        wal_sender_timeout: 3s\n"
        "        wal_receiver_timeout: 10s\n"
        "        # Commits wait until a standby has found the new primary.\n"
        "        wal_retrieve_retry_interval: 200ms\n",
        synchronous, synchronous);
}

static void add_patroni_server(const struct cluster_file *file, const struct host *host,
                               struct text *out)
{
    struct endpoint_text server = host_endpoint(host, PORT_POSTGRESQL);
    text_printf(out,
                "postgresql:\n"
                "  listen: '%s'\n"
                "  connect_address: '%s'\n"
                "  bin_dir: /usr/lib/postgresql/%d/bin\n"
                "  data_dir: /var/lib/stripestore-postgresql/data\n"
                "  pgpass: /run/stripestore-postgresql/pgpass\n"
                "  use_unix_socket: true\n"
                "  use_unix_socket_repl: true\n"
                "  basebackup: {checkpoint: fast}\n"
                "  authentication:\n"
                "    superuser: {username: postgres}\n"
                "    replication: &member\n"
                "      username: replicator\n"
                "      sslmode: verify-full\n"
                "      sslrootcert: *ca\n"
                "      sslcert: *certificate\n"
                "      sslkey: *key\n"
                "    rewind: {<<: *member, username: rewinder}\n"
                "  parameters:\n"
                "    unix_socket_directories: /run/stripestore-postgresql\n"
                "    ssl: 'on'\n"
                "    ssl_ca_file: *ca\n"
                "    ssl_cert_file: *certificate\n"
                "    ssl_key_file: *key\n"
                "  pg_hba:\n"
                "    - local all postgres peer\n"
                "    - local replication replicator peer map=members\n"
                "    - hostssl replication replicator all cert map=members\n"
                "    - hostssl postgres rewinder all cert map=members\n"
                "    - hostssl stripestore stripestore all scram-sha-256\n"
                "  pg_ident:\n"
                "    - members postgres replicator\n"
                "    - members /^database- replicator\n"
                "    - members /^database- rewinder\n",
                server.chars, server.chars, (int)file->postgresql_version);
}

void database_patroni_config(const struct cluster_file *file, const struct host *host,
                             struct text *out)
{
    text_printf(out, "scope: stripestore\nname: '%s'\n", host->name);
    text_add(out, "watchdog: {mode: 'off'}\n");
    add_patroni_peers(host, out);
    add_patroni_bootstrap(file, out);
    add_patroni_server(file, host, out);
}

enum status database_first_sql(const struct site *site, struct text *out, struct error *error)
{
    SCOPED_STRING *path = site_path(site, CATALOG_PASSWORD_FILE);
    SCOPED_TEXT line = {0};
    TRY(file_read(path, MAX_FILE_BYTES, &line, error));

    size_t prefix = strlen(PASSWORD_PREFIX);
    size_t length = 2 * (size_t)PASSWORD_BYTES;
    if (strncmp(line.data, PASSWORD_PREFIX, prefix) != 0 ||
        strspn(line.data + prefix, "0123456789abcdefABCDEF") != length)
        return error_set(error, STATUS_INVALID, "%s is not as `storectl init` wrote it", path);
    text_printf(out,
                "CREATE ROLE stripestore LOGIN PASSWORD '%.*s';\n"
                "CREATE DATABASE stripestore OWNER stripestore;\n",
                (int)length, line.data + prefix);
    return STATUS_OK;
}
