#include "storectl/import/refresh.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/import/details.h"

enum status read_tags(const struct job *job, struct bridge *bridge, enum side side,
                      const struct entry *entry, json_t **tags, struct error *error)
{
    SCOPED_RESPONSE response = {0};
    enum status status = bridge_read(bridge, side, job_read(job, "GET", entry, "tagging", ""), NULL,
                                     &response, error);

    if (response.status == 501 ||
        (response.status == 404 && strstr(error->message, "NoSuchTagSet"))) {
        *tags = json_object();
        return STATUS_OK;
    }
    if (status != STATUS_OK)
        return error_set(error, status, "cannot read its tags: %s", error->message);
    *tags = tags_from_xml(&response.body);
    return *tags ? STATUS_OK : error_set(error, STATUS_CORRUPT, "its tags are not XML");
}

enum status require_readable_details(struct job *job, struct bridge *bridge,
                                     const struct entry *entry, struct error *error)
{
    static const char *const subresources[] = {"tagging", "retention", "legal-hold"};

    for (size_t i = 0; !job->may_read_details && i < (job->has_lock ? ARRAY_SIZE(subresources) : 1);
         i++) {
        SCOPED_RESPONSE response = {0};
        enum status status =
            bridge_read(bridge, SIDE_SOURCE, job_read(job, "GET", entry, subresources[i], ""), NULL,
                        &response, error);

        if (status == STATUS_DENIED || status_is_passing(status) || status == STATUS_CANCELLED)
            return error_set(error, status, "cannot read its %s: %s", subresources[i],
                             error->message);
    }
    job->may_read_details = true;
    return STATUS_OK;
}

static enum status read_details(const struct job *job, struct bridge *bridge, enum side side,
                                const struct entry *entry, json_t **details, struct error *error)
{
    SCOPED_RESPONSE response = {0};
    json_t *tags = NULL;

    TRY(bridge_read(bridge, side, job_read(job, "HEAD", entry, NULL, NULL), entry->etag, &response,
                    error));
    TRY(read_tags(job, bridge, side, entry, &tags, error));
    *details = details_from_headers(response.headers);
    json_object_set_new(*details, "tags", tags);
    return STATUS_OK;
}

void refresh_foresee_reads(const struct job *job, const struct entry *there, json_t *reads)
{
    json_array_append_new(reads, job_read(job, "HEAD", there, NULL, NULL));
    json_array_append_new(reads, job_read(job, "GET", there, "tagging", ""));
}

static char *tags_document(const json_t *details)
{
    return tags_to_xml(member(details, "tags"));
}

static char *retention_document(const json_t *details)
{
    if (!member(details, "retention.mode"))
        return xstrdup("<Retention/>");
    return xasprintf("<Retention><Mode>%s</Mode><RetainUntilDate>%s</RetainUntilDate></Retention>",
                     member_text(details, "retention.mode"),
                     time_to_iso(member_number(details, "retention.until")).chars);
}

static char *hold_document(const json_t *details)
{
    return xasprintf("<LegalHold><Status>%s</Status></LegalHold>",
                     member_flag(details, "is_held") ? "ON" : "OFF");
}

static const struct change {
    const char *detail;
    const char *subresource;
    char *(*document)(const json_t *details);
    bool is_of_lock;
} changes[] = {
    {"tags", "tagging", tags_document, false},
    {"retention", "retention", retention_document, true},
    {"is_held", "legal-hold", hold_document, true},
};

static enum status put_change(const struct job *job, struct bridge *bridge,
                              const struct entry *entry, const struct change *change,
                              const json_t *details, struct error *error)
{
    SCOPED_STRING *path = xasprintf("/%s/%s", job->bucket, entry->key);
    SCOPED_STRING *document = change->document(details);
    json_auto_t *query =
        object_of(change->subresource, "", "versionId", entry->id, "origin", "import", NULL);

    if (!document)
        return error_set(error, STATUS_INVALID, "a tag has a control character");

    enum status status = client_ask(
        bridge->here, &(struct request){"PUT", path, query, .body = bytes_of_string(document)},
        NULL, error);
    if (status != STATUS_OK)
        return error_set(error, status, "cannot change its %s: %s", change->subresource,
                         error->message);
    return STATUS_OK;
}

enum status refresh_version(struct job *job, struct bridge *bridge, const struct entry *there,
                            const struct entry *here, bool *has_other_headers, struct error *error)
{
    json_auto_t *wanted = NULL;
    json_auto_t *present = NULL;
    bool has_changed = false;

    TRY(require_readable_details(job, bridge, there, error));
    TRY(read_details(job, bridge, SIDE_SOURCE, there, &wanted, error));
    if (json_equal(wanted, here->details))
        return STATUS_OK;

    /* A listing cannot show every header. */
    TRY(read_details(job, bridge, SIDE_HERE, here, &present, error));
    *has_other_headers = !json_equal(member(wanted, "headers"), member(present, "headers"));
    for (const struct change *change = changes; change < changes + ARRAY_SIZE(changes); change++) {
        /* Without a lock at the source, one here is the bucket's own default. */
        if ((change->is_of_lock && !job->has_lock) ||
            json_equal(member(wanted, change->detail), member(present, change->detail)))
            continue;
        if (!job->options->is_dry_run)
            TRY(put_change(job, bridge, here, change, wanted, error));
        has_changed = true;
    }
    job->tally.updated += has_changed;
    return STATUS_OK;
}
