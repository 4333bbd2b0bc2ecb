#include "gateway/s3/api/list_extras.h"

#include <ctype.h>
#include <strings.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "gateway/s3/api/lock.h"
#include "gateway/s3/target.h"

enum s3_error list_extras_parse(struct s3_request *request, struct list_extras *extras)
{
    const char *metadata = http_parameter(request->head, "metadata");

    extras->has_origins = request->origin.kind;
    extras->has_metadata = metadata && strcasecmp(metadata, "true") == 0;
    if (metadata && !extras->has_metadata && strcasecmp(metadata, "false") != 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "metadata is true or false.");
    return S3_OK;
}

/* The header's name is the element's, so one that XML does not allow is left out. MinIO's clients
 * expect user metadata with a capital at the start of each word. */
static void add_header(void *out, const char *name, const char *value)
{
    SCOPED_STRING *element = xstrdup(name);
    bool has_capitals = strncmp(name, "x-amz-meta-", strlen("x-amz-meta-")) == 0;

    for (char *c = element; *c; c++) {
        if (!isalnum((unsigned char)*c) && !strchr("-_.", *c))
            return;
        if (has_capitals && (c == element || c[-1] == '-'))
            *c = (char)toupper((unsigned char)*c);
    }
    xml_add(out, element, value);
}

static void add_tags(const Object__Record *record, struct text *out)
{
    SCOPED_TEXT query = {0};

    fields_add_query(&query, record->tags, record->n_tags);
    xml_add(out, "UserTags", query.data);
}

/* Of the request's target. */
static void add_metadata(struct s3_request *request, struct text *out)
{
    const struct s3_target *target = &request->target;
    const Object__Record *record = target->version.record;

    if (record->encryption != OBJECT__ENCRYPTION__CUSTOMER_KEY &&
        target_authorize(request, target, ACTION_GET_OBJECT) == S3_OK) {
        xml_open(out, "UserMetadata");
        for (size_t i = 0; i < record->n_headers; i++)
            add_header(out, record->headers[i]->name, record->headers[i]->value);
        lock_each_header(request, record, add_header, out);
        xml_close(out, "UserMetadata");
    }
    if (record->n_tags && target_authorize(request, target, ACTION_GET_OBJECT_TAGGING) == S3_OK)
        add_tags(record, out);
}

static void add_origin(const struct version *version, struct text *out)
{
    const Object__Origin *origin = version->record->origin;

    xml_open(out, "Origin");
    xml_add_number(out, "Modified", version->record->modified_ms);
    xml_add_number(out, "Order", version_order_us(version));
    xml_add(out, "Source", origin && origin->source[0] ? origin->source : NULL);
    xml_close(out, "Origin");
}

void list_extras_add(struct s3_request *request, struct list_extras extras, struct bytes key,
                     const struct version *version, bool names_version, struct text *out)
{
    if (extras.has_origins)
        add_origin(version, out);
    if (!extras.has_metadata || version->is_marker)
        return;

    SCOPED_STRING *name = xstrndup((const char *)key.data, key.length);
    struct s3_target *target = &request->target;
    const struct s3_target bucket = *target;

    target->key = name;
    target->version_id = names_version ? version->id.chars : NULL;
    target->version = *version;
    add_metadata(request, out);
    *target = bucket;
}
