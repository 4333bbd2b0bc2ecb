#include "storectl/site/site_kms.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static void unset(char **value)
{
    free(*value);
    *value = NULL;
}

enum status take_kms_options(struct invocation *run, struct config *config)
{
    for (size_t i = 0; i < option_count(run, "kms"); i++) {
        const char *given = option_item(run, "kms", i);
        SCOPED_STRING *assignment = xasprintf("kms.%s", given);
        char *directory = config->directory;

        /* One way to log in takes the place of the other. */
        if (starts_with(given, "token_file=")) {
            unset(&config->kms.role_id);
            unset(&config->kms.secret_id_file);
        } else if (starts_with(given, "role_id=")) {
            unset(&config->kms.token_file);
        }
        config->directory = NULL; /* so that a relative path starts from here */
        enum status status = config_assign(config, assignment, &run->error);
        config->directory = directory;
        if (status != STATUS_OK)
            return wrong_usage(run, "--kms: %s", run->error.message);
    }
    return STATUS_OK;
}

static struct string_list list_key_holders(const struct site *site)
{
    SCOPED_STRING *configs = site_path(site, "config");
    SCOPED_LIST names = list_directory(configs);
    struct string_list holders = {0};

    for (size_t i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        SCOPED_STRING *path = xasprintf("%s/%s/" CONFIG_FILE_NAME, configs, name);

        if ((starts_with(name, "gateway") || starts_with(name, "repaird")) && path_exists(path))
            string_list_add(&holders, name);
    }
    return holders;
}

static enum status load_config(const struct site *site, struct site_kms *kms, struct error *error)
{
    SCOPED_LIST holders = list_key_holders(site);
    size_t i = 0;

    while (i < holders.count && !starts_with(holders.items[i], "repaird"))
        i++;
    kms->has_config = true;
    if (i < holders.count)
        return site_load_config(site, holders.items[i], &kms->config, error);
    config_init(&kms->config);
    return STATUS_OK;
}

enum status site_kms_open(const struct site *site, struct invocation *run, struct site_kms *kms,
                          struct error *error)
{
    TRY(load_config(site, kms, error));
    if (run)
        TRY(take_kms_options(run, &kms->config));
    return vault_open(&kms->config, &kms->vault, error);
}

void site_kms_close(struct site_kms *kms)
{
    vault_close(kms->vault);
    if (kms->has_config)
        config_free(&kms->config);
}

enum status site_require_kms(const struct site *site, struct error *error)
{
    SCOPED_LIST holders = list_key_holders(site);

    for (size_t i = 0; i < holders.count; i++) {
        struct config config;
        enum status status = site_load_config(site, holders.items[i], &config, error);

        if (status == STATUS_OK && !config.kms.url)
            status = error_set(error, STATUS_CONFLICT,
                               "%s has no kms.url, so its daemon could not start with wrapped "
                               "keys. Set up [kms] for every gateway and repaird first",
                               config.path);
        config_free(&config);
        TRY(status);
    }
    return STATUS_OK;
}
