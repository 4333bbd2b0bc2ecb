#include "storectl/import/expiry.h"

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/import/details.h"
#include "storectl/import/refresh.h"

enum {
    VERSIONS_PER_CALL = 16,
    MAX_NAMED = 10
};

struct preview {
    struct job *job;
    struct bridge *bridge;
    const char *rules;
    const struct entry *entries[VERSIONS_PER_CALL];
    json_t *versions;
    struct error error;
};

static enum status ask(struct preview *preview)
{
    struct job *job = preview->job;
    json_auto_t *arguments =
        json_pack("{s:s, s:O}", "rules", preview->rules, "versions", preview->versions);
    SCOPED_STRING *body = json_dumps(arguments, JSON_COMPACT);
    json_auto_t *reply = NULL;

    if (json_array_size(preview->versions) == 0)
        return STATUS_OK;
    TRY(client_ask(
        preview->bridge->here,
        &(struct request){"POST", "/_admin/lifecycle/preview", .body = bytes_of_string(body)},
        &reply, &preview->error));
    for (size_t i = 0; i < json_array_size(preview->versions); i++) {
        if (json_is_true(json_array_get(member(reply, "expired"), i)) &&
            ++job->tally.expiring <= MAX_NAMED)
            findings_add(job->findings, FINDING_NOTE, job_subject(job, preview->entries[i]),
                         "by its original time, the lifecycle rules expire it at once");
    }
    json_array_clear(preview->versions);
    return STATUS_OK;
}

static bool is_locked(const struct entry *entry)
{
    return member_flag(entry->details, "is_held") ||
           member_number(entry->details, "retention.until") > clock_wall_ms();
}

static enum status add_version(struct preview *preview, const struct entries *versions,
                               size_t index)
{
    const struct entry *entry = &versions->items[index];
    json_auto_t *tags = json_incref(member(entry->details, "tags"));

    if (entry->is_marker || entry->has_bad_key || (index > 0 && is_locked(entry)))
        return STATUS_OK;
    if (!tags && strstr(preview->rules, "<Tag>"))
        TRY(read_tags(preview->job, preview->bridge, SIDE_SOURCE, entry, &tags, &preview->error));

    SCOPED_STRING *query = tags_to_query(tags);
    preview->entries[json_array_size(preview->versions)] = entry;
    json_array_append_new(
        preview->versions,
        json_pack("{s:s, s:I, s:I, s:I, s:I, s:s}", "key", entry->key, "size",
                  (json_int_t)entry->size, "modified_at", (json_int_t)entry->modified_ms,
                  "replaced_at",
                  (json_int_t)(index ? MAX(entry[-1].modified_ms, entry->modified_ms) : 0),
                  "newer_noncurrent", (json_int_t)(index ? index - 1 : 0), "tags", query));
    return json_array_size(preview->versions) == VERSIONS_PER_CALL ? ask(preview) : STATUS_OK;
}

void expiry_preview(struct job *job, struct bridge *bridge, const struct history *histories,
                    size_t count)
{
    json_auto_t *versions = json_array();
    struct preview preview = {job, bridge, member_text(job->settings, "lifecycle"),
                              .versions = versions};
    enum status status = STATUS_OK;

    if (!preview.rules[0] || history_should_stop(job))
        return;
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < histories[i].source.count && status == STATUS_OK; j++)
            status = add_version(&preview, &histories[i].source, j);
    }
    if (status == STATUS_OK)
        status = ask(&preview);
    if (status != STATUS_OK && !history_should_stop(job))
        findings_add(
            job->findings, FINDING_NOTE, (struct subject){job->bucket, histories->key, NULL, NULL},
            "cannot tell whether it and the next keys expire at once: %s", preview.error.message);
}
