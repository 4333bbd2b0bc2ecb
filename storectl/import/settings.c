/* A bucket's settings: what is read at the source, how it is changed to fit, and when it is put. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"
#include "common/catalog/names/naming.h"
#include "common/net/s3/xml.h"
#include "storectl/import/details.h"
#include "storectl/import/job.h"
#include "storectl/import/minio_policy.h"

enum moment {
    BEFORE_OBJECTS,
    AFTER_OBJECTS,
    NEVER
};

struct setting;

/* Changes the document to fit this cluster. Leaves it empty if there is nothing to put. */
typedef void adapter(struct job *job, struct bridge *bridge, const struct setting *setting,
                     struct text *document);

struct setting {
    const char *subresource;
    enum moment moment;
    adapter *adapt;
};

static void add_finding(struct job *job, enum finding_kind kind, const struct setting *setting,
                        const char *reason)
{
    findings_add(job->findings, kind,
                 (struct subject){.bucket = job->bucket, .name = setting->subresource}, "%s",
                 reason);
}

static void replace(struct text *document, const char *text)
{
    text_truncate(document, 0);
    text_add(document, text);
}

/* In XML that a store wrote, a < only ever begins a tag. */
static bool cut_elements(struct text *xml, const char *name)
{
    SCOPED_STRING *open = xasprintf("<%s>", name);
    SCOPED_STRING *close = xasprintf("</%s>", name);
    bool has_cut = false;

    for (char *start, *end;
         (start = strstr(text_string(xml), open)) && (end = strstr(start, close));) {
        end += strlen(close);
        memmove(start, end, strlen(end) + 1);
        text_truncate(xml, xml->length - (size_t)(end - start));
        has_cut = true;
    }
    return has_cut;
}

static void adapt_versioning(struct job *job, struct bridge *bridge, const struct setting *setting,
                             struct text *document)
{
    json_auto_t *read = xml_to_json(document);

    (void)bridge;
    if (member(read, "ExcludedPrefixes") || member_is(read, "ExcludeFolders", "true"))
        add_finding(job, FINDING_NOTE, setting, "no prefix or folder is excluded from it here");
    if (member_is(read, "MfaDelete", "Enabled") || member_is(read, "MFADelete", "Enabled"))
        add_finding(job, FINDING_NOTE, setting, "there is no MFA delete here");
    job->has_versions =
        member_is(read, "Status", "Enabled") || member_is(read, "Status", "Suspended");
    text_truncate(document, 0);
    if (job->has_versions)
        text_printf(document,
                    "<VersioningConfiguration><Status>%s</Status></VersioningConfiguration>",
                    member_text(read, "Status"));
}

static void adapt_lock(struct job *job, struct bridge *bridge, const struct setting *setting,
                       struct text *document)
{
    json_auto_t *read = xml_to_json(document);

    (void)bridge;
    (void)setting;
    job->has_lock = member_is(read, "ObjectLockEnabled", "Enabled");
    if (!job->has_lock)
        text_truncate(document, 0);
}

/* The source's KMS key is not one of this cluster's. */
static void adapt_encryption(struct job *job, struct bridge *bridge, const struct setting *setting,
                             struct text *document)
{
    (void)bridge;
    if (job->encrypts_here) {
        text_truncate(document, 0);
        return;
    }
    if (strstr(document->data, "aws:kms"))
        add_finding(job, FINDING_NOTE, setting,
                    "it is AES256 here; for a key of this cluster's KMS, set the bucket's "
                    "encryption before the import");
    replace(document,
            "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>"
            "<SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule>"
            "</ServerSideEncryptionConfiguration>");
}

static bool rule_acts(const char *rule)
{
    return strstr(rule, "<Expiration>") || strstr(rule, "<NoncurrentVersionExpiration>") ||
           strstr(rule, "<AbortIncompleteMultipartUpload>") || strstr(rule, "Transition>");
}

static void keep_rules_that_act(struct text *document)
{
    SCOPED_TEXT kept = {0};

    for (const char *start, *end = document->data;
         (start = strstr(end, "<Rule>")) && (end = strstr(start, "</Rule>"));) {
        SCOPED_STRING *rule = xstrndup(start, (size_t)(end - start) + strlen("</Rule>"));

        text_add(&kept, rule_acts(rule) ? rule : "");
    }
    text_truncate(document, 0);
    if (kept.length)
        text_printf(document, "<LifecycleConfiguration>%s</LifecycleConfiguration>", kept.data);
}

/* MinIO's transitions go to tiers with names of the operator's. */
static bool names_only_classes(const char *xml)
{
    while ((xml = strstr(xml, "<StorageClass>"))) {
        xml += strlen("<StorageClass>");

        SCOPED_STRING *name = xstrndup(xml, strcspn(xml, "<"));
        if (storage_class_parse(name, &(enum storage_class){0}, NULL) != STATUS_OK)
            return false;
    }
    return true;
}

static void adapt_lifecycle(struct job *job, struct bridge *bridge, const struct setting *setting,
                            struct text *document)
{
    struct error error;
    json_auto_t *reply = NULL;

    if (cut_elements(document, "DelMarkerExpiration"))
        add_finding(job, FINDING_NOTE, setting, "MinIO's DelMarkerExpiration was left out");
    if (cut_elements(document, "ExpiredObjectAllVersions"))
        add_finding(job, FINDING_NOTE, setting, "MinIO's ExpiredObjectAllVersions was left out");
    if (!names_only_classes(document->data)) {
        cut_elements(document, "Transition");
        cut_elements(document, "NoncurrentVersionTransition");
        add_finding(job, FINDING_NOTE, setting,
                    "transitions were left out, since they name a tier that is no storage class");
    }
    keep_rules_that_act(document);
    if (document->length &&
        client_admin(bridge->here, "POST", "lifecycle/preview",
                     json_pack("{s:s, s:[]}", "rules", document->data, "versions"), &reply,
                     &error) != STATUS_OK) {
        add_finding(job, FINDING_FAILED, setting, error.message);
        text_truncate(document, 0);
    }
}

static void adapt_policy(struct job *job, struct bridge *bridge, const struct setting *setting,
                         struct text *document)
{
    json_auto_t *policy = job->is_minio ? json_loads(document->data, 0, NULL) : NULL;
    json_auto_t *remarks = json_array();

    (void)bridge;
    if (!policy)
        return;

    json_auto_t *translated = minio_bucket_policy(policy, remarks);
    SCOPED_STRING *text = json_dumps(translated, JSON_COMPACT);
    for (size_t i = 0; i < json_array_size(remarks); i++)
        add_finding(job, FINDING_NOTE, setting, json_string_value(json_array_get(remarks, i)));
    if (json_array_size(remarks))
        replace(document, json_array_size(member(translated, "Statement")) ? text : "");
}

static void adapt_ownership(struct job *job, struct bridge *bridge, const struct setting *setting,
                            struct text *document)
{
    (void)bridge;
    (void)setting;
    job->has_object_acls &= !strstr(document->data, "BucketOwnerEnforced");
}

static void name_acl(struct job *job, struct bridge *bridge, const struct setting *setting,
                     struct text *document)
{
    (void)bridge;
    /* A proxy may hide the Server header, but no other store has an ACL like this. */
    job->is_minio |=
        strstr(document->data, "<ID></ID>") && strstr(document->data, "<Type>CanonicalUser</Type>");
    if (acl_is_shared(document))
        add_finding(job, FINDING_NOTE, setting, "it was left out; give the rights with a policy");
}

static void name_if_set(struct job *job, struct bridge *bridge, const struct setting *setting,
                        struct text *document)
{
    json_auto_t *read = xml_to_json(document);

    (void)bridge;
    if (json_object_size(read))
        add_finding(job, FINDING_NOTE, setting,
                    "it names destinations of the source's, and was left out");
}

static void name_uploads(struct job *job, struct bridge *bridge, const struct setting *setting,
                         struct text *document)
{
    (void)bridge;
    if (strstr(document->data, "<Upload>"))
        add_finding(job, FINDING_NOTE, setting, "unfinished ones stay at the source");
}

/* In the order in which they are put. */
static const struct setting settings[] = {
    {"acl", NEVER, name_acl},
    {"versioning", BEFORE_OBJECTS, adapt_versioning},
    {"encryption", BEFORE_OBJECTS, adapt_encryption},
    {"publicAccessBlock", BEFORE_OBJECTS, NULL},
    {"object-lock", AFTER_OBJECTS, adapt_lock},
    {"ownershipControls", AFTER_OBJECTS, adapt_ownership},
    {"tagging", AFTER_OBJECTS, NULL},
    {"cors", AFTER_OBJECTS, NULL},
    {"website", AFTER_OBJECTS, NULL},
    {"lifecycle", AFTER_OBJECTS, adapt_lifecycle},
    {"policy", AFTER_OBJECTS, adapt_policy},
    {"notification", NEVER, name_if_set},
    {"replication", NEVER, name_if_set},
    {"logging", NEVER, name_if_set},
    {"uploads", NEVER, name_uploads},
};

#define SETTINGS_END (settings + ARRAY_SIZE(settings))

/* Leaves the body empty if the bucket lacks the setting, or the store does. */
static enum status fetch(const struct job *job, struct bridge *bridge, enum side side,
                         const char *subresource, struct response *response, struct error *error)
{
    enum status status =
        bridge_read(bridge, side, read_of("GET", job->bucket, NULL, NULL, subresource, ""), NULL,
                    response, error);
    bool is_unset = response->status == 501 || response->status == 405 ||
                    (response->status == 404 && !strstr(error->message, "NoSuchBucket:"));

    /* A store that does not know the subresource may list the bucket. */
    if (is_unset || strstr(text_string(&response->body), "<ListBucketResult"))
        text_truncate(&response->body, 0);
    return is_unset ? STATUS_OK : status;
}

static bool is_set_here(const struct job *job, struct bridge *bridge, const char *subresource)
{
    SCOPED_RESPONSE response = {0};

    return job->exists_here &&
           fetch(job, bridge, SIDE_HERE, subresource, &response, &(struct error){""}) ==
               STATUS_OK &&
           response.body.length;
}

static enum status read_setting(struct job *job, struct bridge *bridge,
                                const struct setting *setting, struct error *error)
{
    SCOPED_RESPONSE response = {0};
    enum status status = fetch(job, bridge, SIDE_SOURCE, setting->subresource, &response, error);

    /* Without these two, versions would lose their ids or their locks. */
    if (status != STATUS_OK && (setting->adapt == adapt_versioning ||
                                setting->adapt == adapt_lock || status_is_passing(status)))
        return error_set(error, status, "cannot read its %s: %s", setting->subresource,
                         error->message);
    if (status != STATUS_OK) {
        add_finding(job, setting->moment == NEVER ? FINDING_NOTE : FINDING_FAILED, setting,
                    error->message);
        return STATUS_OK;
    }
    job->is_minio |= strstr(member_text(response.headers, "server"), "MinIO") != NULL;
    if (!response.body.length &&
        (setting->adapt == adapt_policy || setting->adapt == adapt_lifecycle ||
         strcmp(setting->subresource, "cors") == 0) &&
        is_set_here(job, bridge, setting->subresource))
        add_finding(job, FINDING_NOTE, setting, "the source has none, and the one here stays");
    if (response.body.length && setting->adapt)
        setting->adapt(job, bridge, setting, &response.body);
    if (response.body.length && setting->moment != NEVER)
        set_text(job->settings, setting->subresource, response.body.data);
    return STATUS_OK;
}

static enum status put(const struct job *job, struct bridge *bridge, const char *subresource,
                       const char *document, struct error *error)
{
    SCOPED_STRING *path = xasprintf("/%s", job->bucket);
    json_auto_t *query = object_of(subresource, "", NULL);

    return client_ask(bridge->here,
                      &(struct request){"PUT", path, query, .body = bytes_of_string(document)},
                      NULL, error);
}

static enum status make_bucket(struct job *job, struct bridge *bridge, struct error *error)
{
    if (!job->exists_here) {
        SCOPED_STRING *path = xasprintf("/%s", job->bucket);

        TRY(client_ask(bridge->here, &(struct request){"PUT", .path = path}, NULL, error));
        job->exists_here = true;
    }
    for (const struct setting *setting = settings; setting < SETTINGS_END; setting++) {
        const char *document = member_text(job->settings, setting->subresource);
        enum status status = setting->moment == BEFORE_OBJECTS && document[0]
                                 ? put(job, bridge, setting->subresource, document, error)
                                 : STATUS_OK;

        if (status != STATUS_OK)
            return error_set(error, status, "cannot set its %s: %s", setting->subresource,
                             error->message);
    }
    if (!job->has_lock || is_set_here(job, bridge, "object-lock"))
        return STATUS_OK;
    return put(job, bridge, "object-lock",
               "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></"
               "ObjectLockConfiguration>",
               error);
}

enum status settings_prepare(struct job *job, struct bridge *bridge, struct error *error)
{
    json_auto_t *reads = json_array();
    SCOPED_RESPONSE response = {0};

    if (!bucket_name_is_valid(job->bucket))
        return error_set(error, STATUS_INVALID,
                         "a bucket's name is 3 to 63 small letters, digits, dots and hyphens");

    enum status status =
        bridge_read(bridge, SIDE_HERE, read_of("HEAD", job->bucket, NULL, NULL, NULL, NULL), NULL,
                    &response, error);
    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);
    job->exists_here = status == STATUS_OK;
    job->encrypts_here = is_set_here(job, bridge, "encryption");

    for (const struct setting *setting = settings; setting < SETTINGS_END; setting++)
        json_array_append_new(reads,
                              read_of("GET", job->bucket, NULL, NULL, setting->subresource, ""));
    TRY(bridge_sign(bridge, reads, error));
    job->has_object_acls = true;
    for (const struct setting *setting = settings; setting < SETTINGS_END; setting++) {
        TRY(read_setting(job, bridge, setting, error));
    }
    job->has_object_acls &= !job->is_minio;
    return job->options->is_dry_run ? STATUS_OK : make_bucket(job, bridge, error);
}

/* Rules would expire, and a policy or a website would show, what else the bucket holds. */
static bool is_withheld(struct job *job, struct bridge *bridge, const struct setting *setting)
{
    if (!job->tally.others || job->options->merges ||
        (setting->adapt != adapt_lifecycle && setting->adapt != adapt_policy &&
         strcmp(setting->subresource, "website") != 0))
        return false;
    if (is_set_here(job, bridge, setting->subresource))
        add_finding(job, FINDING_NOTE, setting,
                    "the bucket also holds objects from elsewhere, so it keeps the one that it "
                    "has; --merge sets the source's");
    else
        add_finding(job, FINDING_FAILED, setting,
                    "it would also apply to the bucket's objects from elsewhere; --merge sets it");
    return true;
}

void settings_finish(struct job *job, struct bridge *bridge)
{
    for (const struct setting *setting = settings; setting < SETTINGS_END; setting++) {
        const char *document = member_text(job->settings, setting->subresource);
        struct error error;

        if (setting->moment != AFTER_OBJECTS || !document[0] || is_withheld(job, bridge, setting))
            continue;
        if (setting->adapt == adapt_lifecycle && job->options->skips_lifecycle)
            add_finding(job, FINDING_NOTE, setting,
                        "the rules wait for a run without --skip-lifecycle");
        else if (!job->options->is_dry_run &&
                 put(job, bridge, setting->subresource, document, &error) != STATUS_OK)
            add_finding(job, FINDING_FAILED, setting, error.message);
    }
}
