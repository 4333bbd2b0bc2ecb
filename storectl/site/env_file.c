#include "storectl/site/env_file.h"

#include <ctype.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/output.h"

#define EXPORT "export "

enum {
    MAX_FILE_BYTES = 1 << 20
};

static char *env_path(const struct site *site)
{
    return site_path(site, "%s", site->env_name ? site->env_name : "env");
}

char *listener_url(const char *scheme, const char *listen)
{
    const char *port = strrchr(listen, ':');
    if (strncmp(listen, "0.0.0.0:", 8) == 0)
        return xasprintf("%s://127.0.0.1%s", scheme, port);
    if (strncmp(listen, "[::]:", 5) == 0)
        return xasprintf("%s://[::1]%s", scheme, port);
    return xasprintf("%s://%s", scheme, listen);
}

struct endpoints {
    struct text http;
    struct text https;
    struct text region;
};

static void add_first(struct text *urls, const char *scheme, const struct string_list *listeners)
{
    if (listeners->count == 0)
        return;
    SCOPED_STRING *url = listener_url(scheme, listeners->items[0]);
    text_printf(urls, "%s%s", urls->length ? "," : "", url);
}

static enum status find_endpoints(const struct site *site, struct endpoints *found,
                                  struct error *error)
{
    SCOPED_STRING *configs = site_path(site, "config");
    SCOPED_LIST names = list_directory(configs);

    for (size_t i = 0; i < names.count; i++) {
        SCOPED_STRING *file = xasprintf("%s/%s/" CONFIG_FILE_NAME, configs, names.items[i]);
        if (strncmp(names.items[i], "gateway", strlen("gateway")) != 0 || !path_exists(file))
            continue;
        struct config config;
        enum status status = site_load_config(site, names.items[i], &config, error);
        add_first(&found->http, "http", &config.gateway.listen);
        add_first(&found->https, "https", &config.gateway.listen_https);
        if (found->region.length == 0)
            text_add(&found->region, config.gateway.region);
        config_free(&config);
        TRY(status);
    }
    return STATUS_OK;
}

static void add_export(struct text *file, const char *name, const char *value)
{
    text_printf(file, EXPORT "%s=", name);
    text_add_shell_word(file, value);
    text_add_char(file, '\n');
}

enum status env_file_write(const struct site *site, const char *access_key, const char *secret_key,
                           struct error *error)
{
    struct endpoints found = {0};
    enum status status = find_endpoints(site, &found, error);
    SCOPED_STRING *http = text_take(&found.http);
    SCOPED_STRING *https = text_take(&found.https);
    SCOPED_STRING *region = text_take(&found.region);
    TRY(status);

    const char *endpoints = http[0] ? http : https;
    SCOPED_STRING *first = xstrndup(endpoints, strcspn(endpoints, ","));
    SCOPED_STRING *ca_file = site_path(site, "ca/ca.crt");
    SCOPED_TEXT file = {0};
    add_export(&file, "AWS_ENDPOINT_URL", first);
    add_export(&file, "AWS_ACCESS_KEY_ID", access_key);
    add_export(&file, "AWS_SECRET_ACCESS_KEY", secret_key);
    add_export(&file, "AWS_REGION", region);
    add_export(&file, "STRIPESTORE_ENDPOINTS", endpoints);
    if (https[0])
        add_export(&file, "STRIPESTORE_HTTPS_ENDPOINTS", https);
    add_export(&file, "STRIPESTORE_CA_FILE", ca_file);
    if (!http[0])
        add_export(&file, "AWS_CA_BUNDLE", ca_file);
    add_export(&file, "STRIPESTORE_DIR", site->dir);

    SCOPED_STRING *path = env_path(site);
    SCOPED_TEXT old = {0};
    if (file_read(path, MAX_FILE_BYTES, &old, NULL) == STATUS_OK && !strcmp(old.data, file.data))
        return STATUS_OK;
    return file_write(path, file.data, file.length, 0600, error);
}

/* Undoes text_add_shell_word(). False for what only a shell can work out. */
static bool unquote(char *word)
{
    bool is_quoted = false;
    char *out = word;
    const char *in = word;

    for (; *in && (is_quoted || !isblank((unsigned char)*in)); in++) {
        if (*in == '\'')
            is_quoted = !is_quoted;
        else if (!is_quoted && strchr("\"$`;", *in))
            return false;
        else
            *out++ = *(!is_quoted && in[0] == '\\' && in[1] ? ++in : in);
    }
    char next = in[strspn(in, " \t")];
    *out = '\0';
    return !is_quoted && (next == '\0' || next == '#');
}

enum status env_file_read(const struct site *site, json_t **variables, struct error *error)
{
    SCOPED_STRING *path = env_path(site);
    SCOPED_TEXT file = {0};
    TRY(file_read(path, MAX_FILE_BYTES, &file, error));

    *variables = json_object();
    char *rest = file.data;
    for (char *line; (line = strsep(&rest, "\r\n"));) {
        const char *name = strsep(&line, "=");
        if (line && strncmp(name, EXPORT, strlen(EXPORT)) == 0 && unquote(line))
            set_text(*variables, name + strlen(EXPORT), line);
    }
    if (!member(*variables, "AWS_ACCESS_KEY_ID") || !member(*variables, "AWS_SECRET_ACCESS_KEY"))
        return error_set(error, STATUS_INVALID,
                         "%s must export AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, each as a "
                         "plain word or in single quotes",
                         path);
    return STATUS_OK;
}
