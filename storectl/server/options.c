/* A server's options, and the variables that stand in for them. An option wins over a variable. */
#include <ctype.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/server/server.h"
#include "storectl/site/labels.h"

#define PREFIX "STRIPESTORE_"
#define ROOT_ACCESS_KEY PREFIX "ROOT_ACCESS_KEY"
#define ROOT_SECRET_KEY PREFIX "ROOT_SECRET_KEY"

enum {
    MAX_SECRET_FILE_BYTES = 4096
};

/* The settings that the server makes itself, each with the option that decides it, if any. */
static const struct {
    const char *key;
    const char *option;
} own_settings[] = {
    {"gateway.listen", "listen"},
    {"catalog.url", "catalog"},
    {"node.zone", "zone"},
    {"node.listen", NULL},
    {"node.disk", NULL},
    {"node.state_dir", NULL},
    {"tls.ca", NULL},
    {"tls.certificate", NULL},
    {"tls.key", NULL},
    {"tls.local_sockets", NULL},
    {"encryption.key_file", NULL},
};

static char *variable_of(const char *key)
{
    char *name = xasprintf(PREFIX "%s", key);
    for (char *c = name; *c; c++)
        *c = (char)(*c == '.' ? '_' : toupper((unsigned char)*c));
    return name;
}

/* An empty variable counts as none, since container files often leave one so. */
static const char *variable(const char *name)
{
    const char *value = getenv(name);
    return value && value[0] ? value : NULL;
}

static bool is_set_by_option(const struct invocation *run, const char *key)
{
    for (size_t i = 0; i < option_count(run, "set"); i++) {
        const char *assignment = option_item(run, "set", i);
        if (strncmp(assignment, key, strlen(key)) == 0 && assignment[strlen(key)] == '=')
            return true;
    }
    return false;
}

static enum status take_setting(struct invocation *run, struct server *server,
                                const char *assignment)
{
    size_t length = strcspn(assignment, "=");

    if (!utf8_is_valid(assignment, strlen(assignment)))
        return error_set(&run->error, STATUS_INVALID, "it is not UTF-8");
    for (size_t i = 0; assignment[length] && i < ARRAY_SIZE(own_settings); i++) {
        const char *option = own_settings[i].option;
        if (strlen(own_settings[i].key) != length ||
            strncmp(own_settings[i].key, assignment, length) != 0)
            continue;
        if (!option)
            return error_set(&run->error, STATUS_INVALID,
                             "%s: the server sets this itself, from DIR, DISK and --address",
                             own_settings[i].key);
        if (!option_given(run, option))
            json_object_set_new(run->options, option, json_pack("[s]", assignment + length + 1));
        return STATUS_OK;
    }
    return site_add_setting(&server->site, assignment, &run->error);
}

static enum status take_variable(struct invocation *run, struct server *server,
                                 const struct config_key *key)
{
    SCOPED_STRING *name = variable_of(key->name);
    if (!variable(name) || is_set_by_option(run, key->name))
        return STATUS_OK;

    SCOPED_STRING *values = xstrdup(variable(name));
    for (char *rest = values, *value;
         (value = strsep(&rest, config_key_is_list(key) ? "," : ""));) {
        SCOPED_STRING *assignment = xasprintf("%s=%s", key->name, value + strspn(value, " "));
        if (take_setting(run, server, assignment) != STATUS_OK)
            return wrong_usage(run, "%s: %s", name, run->error.message);
    }
    return STATUS_OK;
}

/* Only a warning: Kubernetes makes variables out of a service's name. */
static void warn_if_misspelled(const char *entry)
{
    SCOPED_STRING *given = xstrndup(entry, strcspn(entry, "="));
    bool is_near = strncmp(given, PREFIX "ROOT_", strlen(PREFIX "ROOT_")) == 0 &&
                   strncmp(given, ROOT_ACCESS_KEY, strlen(ROOT_ACCESS_KEY)) != 0 &&
                   strncmp(given, ROOT_SECRET_KEY, strlen(ROOT_SECRET_KEY)) != 0;

    for (size_t i = 0; i < config_key_count; i++) {
        SCOPED_STRING *name = variable_of(config_keys[i].name);
        if (strcmp(name, given) == 0)
            return;
        is_near |=
            strncmp(name, given, strlen(PREFIX) + strcspn(config_keys[i].name, ".") + 1) == 0;
    }
    if (is_near)
        complain("warning: %s is no setting, and has no effect", given);
}

static enum status take_settings(struct invocation *run, struct server *server)
{
    server->site.settings = json_array();
    for (size_t i = 0; i < option_count(run, "set"); i++) {
        if (take_setting(run, server, option_item(run, "set", i)) != STATUS_OK)
            return wrong_usage(run, "--set %s", run->error.message);
    }
    for (size_t i = 0; i < config_key_count; i++)
        TRY(take_variable(run, server, &config_keys[i]));
    for (char **entry = environ; *entry; entry++) {
        if (strncmp(*entry, PREFIX, strlen(PREFIX)) == 0)
            warn_if_misspelled(*entry);
    }
    return STATUS_OK;
}

/* From NAME, or from the file that NAME_FILE names. */
static enum status read_secret(struct invocation *run, const char *name, struct text *value)
{
    SCOPED_STRING *file_name = xasprintf("%s_FILE", name);
    const char *path = variable(file_name);

    if (path && variable(name))
        return wrong_usage(run, "both %s and %s are set; unset one", name, file_name);
    if (!path) {
        text_add(value, variable(name) ? variable(name) : "");
        return STATUS_OK;
    }
    if (file_read_text(path, MAX_SECRET_FILE_BYTES, value, &run->error) != STATUS_OK)
        return wrong_usage(run, "%s: %s", file_name, run->error.message);
    while (value->length > 0 && isspace((unsigned char)value->data[value->length - 1]))
        text_truncate(value, value->length - 1);
    if (value->length == 0)
        return wrong_usage(run, "%s: %s is empty", file_name, path);
    return STATUS_OK;
}

static bool is_made_of(const struct text *text, int (*is_allowed)(int), const char *others)
{
    for (size_t i = 0; i < text->length; i++) {
        unsigned char c = (unsigned char)text->data[i];
        if (!is_allowed(c) && !(c && strchr(others, c)))
            return false;
    }
    return true;
}

static enum status take_first_key(struct invocation *run, struct access_key *key)
{
    SCOPED_TEXT id = {0};
    SCOPED_TEXT secret = {0};
    TRY(read_secret(run, ROOT_ACCESS_KEY, &id));
    TRY(read_secret(run, ROOT_SECRET_KEY, &secret));
    if (id.length == 0 && secret.length == 0)
        return STATUS_OK;

    if (id.length == 0 || secret.length == 0)
        return wrong_usage(run, "set both " ROOT_ACCESS_KEY " and " ROOT_SECRET_KEY
                                ", or neither to have a key made");
    if (strlen(id.data) < id.length || !access_key_id_is_valid(id.data) ||
        !string_copy(key->id, sizeof key->id, id.data))
        return wrong_usage(
            run, ROOT_ACCESS_KEY " must have %d to %zu letters, digits and " ACCESS_KEY_ID_SIGNS,
            ACCESS_KEY_ID_MIN_BYTES, sizeof key->id - 1);
    if (secret.length < ACCESS_KEY_SECRET_MIN_BYTES ||
        !string_copy(key->secret, sizeof key->secret, secret.data))
        return wrong_usage(run,
                           ROOT_SECRET_KEY " is too %s: it has %zu characters. Give it %d to %zu",
                           secret.length < ACCESS_KEY_SECRET_MIN_BYTES ? "short" : "long",
                           secret.length, ACCESS_KEY_SECRET_MIN_BYTES, sizeof key->secret - 1);
    if (strlen(secret.data) < secret.length || !access_key_secret_is_valid(secret.data))
        return wrong_usage(run, ROOT_SECRET_KEY " must be one line of ASCII characters");
    return STATUS_OK;
}

static enum status take_buckets(struct invocation *run, struct string_list *buckets)
{
    SCOPED_STRING *names = xstrdup(variable(PREFIX "BUCKETS") ? variable(PREFIX "BUCKETS") : "");

    for (char *rest = names, *name; (name = strsep(&rest, ", \t\r\n"));) {
        if (name[0] && !bucket_name_is_valid(name))
            return wrong_usage(run,
                               PREFIX "BUCKETS: '%s' is no bucket name: use 3 to 63 lower-case "
                                      "letters, digits, dots and hyphens",
                               name);
        if (name[0])
            string_list_add(buckets, name);
    }
    return STATUS_OK;
}

static enum status take_host_port(struct invocation *run, const char *option, struct host_port *out)
{
    const char *given = option_text(run, option);
    if (!given)
        return STATUS_OK;

    /* ":9000" is every address. A name need not resolve yet. */
    SCOPED_STRING *text =
        xasprintf("%s%s", given[0] == ':' && given[1] != ':' ? "0.0.0.0" : "", given);
    char host[ADDRESS_HOST_SIZE];
    uint16_t port;
    if (address_split(text, host, &port, &run->error) != STATUS_OK)
        return wrong_usage(run, "--%s: %s", option, run->error.message);
    if (host[strspn(host, "0123456789")] == '\0' ||
        !is_made_of(&(struct text){.data = host, .length = strlen(host)}, isalnum, ".:-_%"))
        return wrong_usage(run, "--%s: '%s' is not an address; write HOST:PORT", option, given);

    out->host = xasprintf(strchr(host, ':') ? "[%s]" : "%s", host);
    out->has_port = text[0] == '[' ? text[strlen(text) - 1] != ']' : strlen(text) > strlen(host);
    out->port = port;
    return STATUS_OK;
}

static enum status take_name(struct invocation *run, const char *option, char **name)
{
    const char *given = option_text(run, option);

    if (given && (!plain_name_is_valid(given) || strlen(given) >= IDENTITY_NAME_SIZE))
        return wrong_usage(run, "--%s: use up to %d letters, digits and ._-, not '%s'", option,
                           IDENTITY_NAME_SIZE - 1, given);
    *name = given ? xstrdup(given) : NULL;
    return STATUS_OK;
}

static enum status take_join(struct invocation *run, struct server *server)
{
    if (!option_given(run, "join"))
        return STATUS_OK;
    TRY(token_parse(option_text(run, "join"), &server->token, &run->error));
    if (!server->zone)
        return wrong_usage(run, "--join needs --zone: what would fail together with this host");
    if (option_given(run, "layout") || option_given(run, "catalog"))
        return wrong_usage(run, "with --join, the layout and the catalog are the cluster's");
    return STATUS_OK;
}

static enum status take_labels(struct invocation *run, struct server *server)
{
    server->labels = json_array();
    for (size_t i = 0; i < server->disks.count; i++)
        json_array_append_new(server->labels, object_of("path", server->disks.items[i], NULL));
    return labels_take(run, server->labels, plain_path);
}

enum status server_take_options(struct invocation *run, struct server *server)
{
    server->error = &run->error;
    server->site.dir = plain_path(run->arguments[0]);
    server->site.env_name = SERVER_ENV_FILE;
    for (size_t i = 0; i < run->argument_count; i++) {
        if (!run->arguments[i][0])
            return wrong_usage(run, "%s is empty", i ? "a DISK's path" : "DIR's path");
        if (i > 0)
            *ARRAY_PUSH(server->disks.items, server->disks.count) = plain_path(run->arguments[i]);
    }

    TRY(take_labels(run, server));
    TRY(take_settings(run, server));
    TRY(site_take_catalog(run, &server->site));
    TRY(take_first_key(run, &server->first_key));
    TRY(take_buckets(run, &server->buckets));
    TRY(take_host_port(run, "listen", &server->listen));
    TRY(take_host_port(run, "address", &server->address));
    TRY(take_name(run, "name", &server->name));
    TRY(take_name(run, "zone", &server->zone));
    if (server->name && name_is_reserved(server->name))
        return wrong_usage(run, "--name: '%s' could be taken for another daemon", server->name);
    if (server->address.host && host_is_wildcard(server->address.host))
        return wrong_usage(run, "--address is how other hosts reach this one, so not %s",
                           server->address.host);
    if (option_given(run, "layout"))
        TRY(take_layout(run, &server->layout));
    return take_join(run, server);
}

static enum status match(const struct server *server, const char *option, const char *given)
{
    const char *recorded = member_text(member(server->record, "node"), option);

    if (given && strcmp(given, recorded) != 0)
        return error_set(server->error, STATUS_CONFLICT,
                         "the node in %s has the %s %s, which cannot change. Leave out --%s",
                         server->site.dir, option, recorded, option);
    return STATUS_OK;
}

static enum status match_token(const struct server *server)
{
    SCOPED_STRING *path = site_path(&server->site, "ca/ca.crt");
    uint8_t pin[TOKEN_PIN_BYTES];

    TRY(token_pin_of_file(path, pin, server->error));
    if (memcmp(pin, server->token->pin, sizeof pin) != 0)
        return error_set(server->error, STATUS_CONFLICT,
                         "%s holds a server of another cluster than the token's. Leave out --join, "
                         "or choose another directory",
                         server->site.dir);
    return STATUS_OK;
}

enum status server_match_options(const struct server *server)
{
    if (!server_is_first(server) &&
        (server->first_key.id[0] || server->buckets.count > 0 || server->layout))
        complain("warning: only the first server takes a first key, buckets or a layout");
    if (!server_has_gateway(server) && server->listen.port > 0)
        complain("warning: this server has no gateway, so it does not use the port of --listen");
    if (!server->record)
        return STATUS_OK;
    TRY(match(server, "name", server->name));
    TRY(match(server, "zone", server->zone));
    return server->token ? match_token(server) : STATUS_OK;
}
