/* The options that describe a site. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/site/config_text.h"
#include "storectl/site/site.h"

enum status site_add_setting(struct site *site, const char *assignment, struct error *error)
{
    struct config trial;
    config_init(&trial);
    enum status status = config_assign(&trial, assignment, error);
    config_free(&trial);
    TRY(status);

    SCOPED_STRING *name = xstrndup(assignment, strcspn(assignment, "="));
    const struct config_key *key = config_find_key(name);
    const char *given = assignment + strlen(name) + 1;
    if (key->type == CONFIG_CATALOG_URL)
        return error_set(error, STATUS_INVALID, "%s: use --catalog", key->name);

    bool is_path = key->type == CONFIG_PATH || key->type == CONFIG_PATH_LIST;
    SCOPED_STRING *value = is_path ? absolute_path(given) : xstrdup(given);
    TRY(config_text_check(key->name, value, error));
    json_array_append_new(site->settings, json_pack("[s, s]", key->name, value));
    return STATUS_OK;
}

enum status site_take_settings(struct invocation *run, struct site *site)
{
    site->settings = json_array();
    for (size_t i = 0; i < option_count(run, "set"); i++) {
        if (site_add_setting(site, option_item(run, "set", i), &run->error) != STATUS_OK)
            return wrong_usage(run, "--set %s", run->error.message);
    }
    return STATUS_OK;
}

enum status site_take_catalog(struct invocation *run, struct site *site)
{
    const char *url = option_text(run, "catalog");
    if (!url)
        return STATUS_OK;

    if (catalog_url_check(url, &run->error) != STATUS_OK)
        return wrong_usage(run, "--catalog: %s", run->error.message);

    /* The URL is not quoted back: it may hold a password. */
    if (catalog_url_is_postgres(url)) {
        site->catalog = xstrdup(url);
        if (config_text_check("--catalog", url, NULL) != STATUS_OK)
            return wrong_usage(run, "--catalog: write spaces and control characters as %%XX");
        return STATUS_OK;
    }
    site->catalog = absolute_path(catalog_url_path(url));
    return config_text_check("--catalog", site->catalog, &run->error);
}

enum status site_take_directory(struct invocation *run, struct site *site)
{
    const char *dir =
        option_given(run, "dir") ? option_text(run, "dir") : getenv("STRIPESTORE_DIR");
    if (!dir)
        return wrong_usage(run, "--dir must name the directory that `storectl init` made");
    site->dir = absolute_path(dir);
    return site_open(site, &run->error);
}

enum status take_layout(struct invocation *run, const struct layout **layout)
{
    const char *name = option_text(run, "layout");
    if (layout_parse(name ? name : DEFAULT_LAYOUT, layout, &run->error) != STATUS_OK)
        return wrong_usage(run, "%s", run->error.message);
    return STATUS_OK;
}

/* A zone is numbered after its first node. */
static uint32_t zone_number(const json_t *nodes, const char *zone)
{
    uint32_t first = 0;
    while (!member_is(json_array_get(nodes, first), "zone", zone))
        first++;
    return first + 1;
}

enum status layout_goal_on(const struct layout *layout, const json_t *nodes, enum survival *goal,
                           struct error *error)
{
    struct placement_disk *disks = NULL;
    size_t count = 0;
    for (uint32_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        uint32_t zone = zone_number(nodes, member_text(node, "zone"));
        for (size_t left = json_array_size(member(node, "disks")); left > 0; left--) {
            struct placement_disk disk = {(uint32_t)count + 1, i + 1, zone, 1, 0};
            *ARRAY_PUSH(disks, count) = disk;
        }
    }

    *goal = SURVIVES_ZONE;
    enum status status =
        count ? placement_goal(layout, &(struct topology){disks, count}, goal, error) : STATUS_OK;
    free(disks);
    return status;
}

enum status check_layout_fits(const struct layout *layout, const json_t *nodes, struct error *error)
{
    enum survival goal;
    enum status status = layout_goal_on(layout, nodes, &goal, error);
    if (status == STATUS_OK && goal != SURVIVES_ZONE)
        complain("warning: in this cluster, %s cannot survive the loss of a zone", layout->name);
    return status;
}
