/* `certificate list` and `certificate renew`: the certificates in a site's config/. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/pki/authority.h"
#include "common/net/pki/certificate.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/hosts/database.h"
#include "storectl/hosts/hosts.h"
#include "storectl/output.h"

static const struct column columns[] = {
    {"DAEMON", "daemon", COLUMN_TEXT},      {"KIND", "kind", COLUMN_TEXT},
    {"EXPIRES", "expires_ms", COLUMN_TIME}, {"DUE", "due", COLUMN_FLAG},
    {"FILE", "file", COLUMN_TEXT},          {0}};

static char *path_of(const struct site *site, const json_t *row, const char *ending)
{
    return site_path(site, "config/%s/%s.%s", member_text(row, "daemon"), member_text(row, "kind"),
                     ending);
}

/* A file that the operator supplied may be only on its gateway's host. */
static enum status read_expiry(json_t *row, struct error *error)
{
    struct expiry expiry;
    enum status status = certificate_read_expiry(member_text(row, "file"), &expiry, error);
    if (status != STATUS_OK && member_flag(row, "supplied")) {
        complain("warning: %s; `storectl status --json` has the date of a running gateway's",
                 error->message);
        return STATUS_OK;
    }
    TRY(status);
    set_number(row, "expires_ms", expiry.end_ms);
    json_object_set_new(row, "due", json_boolean(expiry_is_near(expiry)));
    return STATUS_OK;
}

static bool is_same_file(const char *a, const char *b)
{
    SCOPED_STRING *real_a = realpath(a, NULL);
    SCOPED_STRING *real_b = realpath(b, NULL);
    return real_a && real_b && strcmp(real_a, real_b) == 0;
}

/* gateway.certificate, if it is not the file `issued`. The caller frees it. */
static char *find_supplied(const struct site *site, const char *daemon, const char *issued)
{
    SCOPED_STRING *config_file = site_path(site, "config/%s/" CONFIG_FILE_NAME, daemon);
    if (!path_exists(config_file))
        return NULL;

    struct config config;
    struct error error;
    if (site_load_config(site, daemon, &config, &error) != STATUS_OK)
        complain("warning: %s", error.message);
    const char *named = config.gateway.certificate;
    char *supplied = named && !is_same_file(named, issued) ? xstrdup(named) : NULL;
    config_free(&config);
    return supplied;
}

static void add_rows(const struct site *site, const char *daemon, json_t *rows)
{
    static const char *const kinds[] = {"tls", "https"};
    for (size_t i = 0; i < ARRAY_SIZE(kinds) && !strchr(daemon, '/'); i++) {
        json_auto_t *row = object_of("daemon", daemon, "kind", kinds[i], NULL);
        SCOPED_STRING *issued = path_of(site, row, "crt");
        SCOPED_STRING *supplied =
            member_is(row, "kind", "https") ? find_supplied(site, daemon, issued) : NULL;

        set_text(row, "file", supplied ? supplied : issued);
        json_object_set_new(row, "supplied", json_boolean(supplied != NULL));
        if (supplied || path_exists(issued))
            json_array_append(rows, row);
    }
}

/* Those of the daemons that the arguments name, or else all. */
static enum status find_rows(struct invocation *run, struct site *site, json_t *rows)
{
    TRY(site_take_directory(run, site));
    SCOPED_STRING *configs = site_path(site, "config");
    SCOPED_LIST daemons = list_directory(configs);
    for (size_t i = 0; run->argument_count == 0 && i < daemons.count; i++)
        add_rows(site, daemons.items[i], rows);

    for (size_t i = 0; i < run->argument_count; i++) {
        size_t before = json_array_size(rows);
        add_rows(site, run->arguments[i], rows);
        if (json_array_size(rows) == before)
            return error_set(&run->error, STATUS_NOT_FOUND,
                             "%s has no certificate of '%s'. See `storectl certificate list`",
                             configs, run->arguments[i]);
    }
    return STATUS_OK;
}

enum status run_certificate_list(struct invocation *run)
{
    SCOPED_SITE site = {0};
    json_auto_t *rows = json_array();
    TRY(find_rows(run, &site, rows));

    size_t i;
    json_t *row;
    json_array_foreach(rows, i, row)
        TRY(read_expiry(row, &run->error));
    report_table(run, rows, columns);
    return STATUS_OK;
}

static enum status renew(const struct site *site, const json_t *row, int days, struct error *error)
{
    bool is_database = strncmp(member_text(row, "daemon"), "database-", strlen("database-")) == 0;
    SCOPED_STRING *ca = site_path(site, is_database ? DATABASE_CA_CERTIFICATE : "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(site, is_database ? DATABASE_CA_KEY : "ca/ca.key");
    SCOPED_STRING *certificate = path_of(site, row, "crt");
    SCOPED_STRING *key = path_of(site, row, "key");

    enum status status = STATUS_CONFLICT;
    if (!member_flag(row, "supplied"))
        status = authority_renew((struct key_files){ca, ca_key},
                                 (struct key_files){certificate, key}, days, error);
    bool is_operators_own = status == STATUS_CONFLICT && member_is(row, "kind", "https");
    if (is_operators_own)
        complain("warning: %s is left alone: renew it where it was issued",
                 member_text(row, "file"));
    return is_operators_own ? STATUS_OK : status;
}

enum status run_certificate_renew(struct invocation *run)
{
    SCOPED_SITE site = {0};
    json_auto_t *rows = json_array();
    uint64_t days = CERTIFICATE_DAYS;
    TRY(option_number(run, "days", 1, CERTIFICATE_DAYS, &days));
    TRY(find_rows(run, &site, rows));

    size_t i;
    json_t *row;
    json_array_foreach(rows, i, row) {
        TRY(renew(&site, row, (int)days, &run->error));
        TRY(read_expiry(row, &run->error));
    }
    TRY(hosts_refresh(&site, &run->error));
    report_table(run, rows, columns);
    if (!option_given(run, "json"))
        say("Put the new files on their hosts, and send each daemon SIGHUP; stripestore-setup does "
            "both.");
    return STATUS_OK;
}
