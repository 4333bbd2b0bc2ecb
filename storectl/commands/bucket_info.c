/* `bucket info`: all of a bucket's settings on one screen, as far as the key may see them. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"

/* Each gives a short text from a setting's document, in which `item` is a list. The caller frees
 * it.
 */
typedef char *summary(const json_t *document);

static char *count_items(const json_t *document, const char *noun)
{
    size_t count = json_array_size(member(document, "items"));

    return count ? xasprintf("%zu %s%s", count, noun, plural((int64_t)count)) : xstrdup("none");
}

static const json_t *first_item(const json_t *document)
{
    return member(json_array_get(member(document, "items"), 0), "value");
}

static char *of_rules(const json_t *document)
{
    return count_items(document, "rule");
}

static char *of_versioning(const json_t *document)
{
    if (member_is(document, "Status", "Enabled"))
        return xstrdup("enabled");
    return xstrdup(member_is(document, "Status", "Suspended") ? "suspended" : "off");
}

static char *of_lock(const json_t *document)
{
    const json_t *retention = member(first_item(document), "DefaultRetention");
    const char *unit = member(retention, "Days") ? "Days" : "Years";

    if (!retention)
        return xstrdup("on");
    return xasprintf("on; %s for %s %s by default", member_text(retention, "Mode"),
                     member_text(retention, unit), unit[0] == 'D' ? "days" : "years");
}

static char *of_encryption(const json_t *document)
{
    const json_t *rule = member(first_item(document), "ApplyServerSideEncryptionByDefault");
    const char *key = member_text(rule, "KMSMasterKeyID");

    return xasprintf("%s%s%s", member_text(rule, "SSEAlgorithm"), key[0] ? " with the key " : "",
                     key);
}

static char *of_ownership(const json_t *document)
{
    return xstrdup(member_text(first_item(document), "ObjectOwnership"));
}

static char *of_policy(const json_t *document)
{
    (void)document;
    return xstrdup("set");
}

static char *of_publicity(const json_t *document)
{
    return xstrdup(strcasecmp(member_text(document, "IsPublic"), "true") == 0 ? "yes" : "no");
}

static char *of_website(const json_t *document)
{
    if (member(document, "RedirectAllRequestsTo"))
        return xasprintf("redirects to %s",
                         member_text(document, "RedirectAllRequestsTo.HostName"));
    return xasprintf("with the index %s", member_text(document, "IndexDocument.Suffix"));
}

static char *of_tags(const json_t *document)
{
    struct text tags = {0};
    size_t i;
    const json_t *item;

    json_array_foreach(member(document, "TagSet.items"), i, item)
        text_printf(&tags, "%s%s=%s", i ? ", " : "", member_text(item, "value.Key"),
                    member_text(item, "value.Value"));
    return tags.length ? tags.data : xstrdup("none");
}

static const struct setting {
    const char *name;
    const char *subresource;
    const char *item;
    summary *summarize;
} settings[] = {
    {"versioning", "versioning", NULL, of_versioning},
    {"lock", "object-lock", "Rule", of_lock},
    {"encryption", "encryption", "Rule", of_encryption},
    {"ownership", "ownershipControls", "Rule", of_ownership},
    {"policy", "policy", NULL, of_policy},
    {"public", "policyStatus", NULL, of_publicity},
    {"lifecycle", "lifecycle", "Rule", of_rules},
    {"replication", "replication", "Rule", of_rules},
    {"events", "notification", "QueueConfiguration", of_rules},
    {"cors", "cors", "CORSRule", of_rules},
    {"website", "website", NULL, of_website},
    {"tags", "tagging", "Tag", of_tags},
};

/* A setting that the key may not read is null. */
static enum status add_setting(struct invocation *run, const char *path,
                               const struct setting *setting, json_t *found)
{
    json_auto_t *query = object_of(setting->subresource, "", NULL);
    SCOPED_RESPONSE response = {0};
    enum status status = client_send(run->client, &(struct request){"GET", path, .query = query},
                                     &response, &run->error);

    if (status == STATUS_DENIED && strstr(run->error.message, "AccessDenied")) {
        json_object_set_new(found, setting->name, json_null());
        return STATUS_OK;
    }
    if (status == STATUS_NOT_FOUND && !strstr(run->error.message, "NoSuchBucket:")) {
        set_text(found, setting->name, setting->summarize == of_publicity ? "no" : "none");
        return STATUS_OK;
    }
    TRY(status);

    json_auto_t *document =
        xml_to_json_with_items(&response.body, (const char *[]){setting->item, NULL});
    SCOPED_STRING *text = setting->summarize(document);

    set_text(found, setting->name, text);
    return STATUS_OK;
}

/* Only an admin key is told the layout, the size and the quota. */
static enum status add_figures(struct invocation *run, const char *name, json_t *info)
{
    json_auto_t *page = NULL;
    enum status status = admin_get(run, "buckets", object_of("first", name, NULL), &page);
    json_t *bucket = json_array_get(member(page, "buckets"), 0);

    if (member_is(bucket, "name", name))
        json_object_update(info, bucket);
    return status == STATUS_DENIED ? STATUS_OK : status;
}

static void print_figures(const json_t *info)
{
    int64_t objects = member_number(info, "objects");
    int64_t max_objects = member_number(info, "quota_objects");
    int64_t max_bytes = member_number(info, "quota_bytes");
    SCOPED_TEXT quota = {0};

    say("%-12s %s", "owner", member_text(info, "owner"));
    say("%-12s %s", "layout", member_text(info, "layout"));
    if (member_text(info, "compression")[0])
        say("%-12s %s", "compression", member_text(info, "compression"));
    say("%-12s %s in %" PRId64 " object version%s", "holds",
        format_size((uint64_t)member_number(info, "bytes")).chars, objects, plural(objects));
    if (max_bytes)
        text_add(&quota, format_size((uint64_t)max_bytes).chars);
    if (max_objects)
        text_printf(&quota, "%s%" PRId64 " object version%s", max_bytes ? " and " : "", max_objects,
                    plural(max_objects));
    say("%-12s %s", "quota", quota.length ? quota.data : "none");
}

static void print_info(const json_t *info)
{
    const char *name;
    json_t *value;

    say("%-12s %s", "bucket", member_text(info, "name"));
    if (member(info, "layout"))
        print_figures(info);
    json_object_foreach(member(info, "settings"), name, value)
        say("%-12s %s", name,
            json_is_null(value) ? "(not for this key)" : json_string_value(value));
}

enum status run_bucket_info(struct invocation *run)
{
    struct object_name name;

    TRY(object_name_parse(run, run->arguments[0], false, &name));
    if (name.key[0])
        return wrong_usage(run, "'%s' is not a bucket's name", run->arguments[0]);
    TRY(remote_connect(run));

    SCOPED_STRING *path = object_path(&name);
    json_auto_t *info = object_of("name", name.bucket, NULL);
    json_auto_t *found = json_object();
    bool may_see = false;

    for (size_t i = 0; i < ARRAY_SIZE(settings); i++) {
        TRY(add_setting(run, path, &settings[i], found));
        may_see |= !json_is_null(json_object_get(found, settings[i].name));
    }
    TRY(add_figures(run, name.bucket, info));
    if (!may_see && !member(info, "layout"))
        return error_set(&run->error, STATUS_DENIED,
                         "AccessDenied: this key may read none of the settings of %s", name.bucket);
    json_object_set(info, "settings", found);
    if (option_given(run, "json"))
        print_json(info);
    else
        print_info(info);
    return STATUS_OK;
}
