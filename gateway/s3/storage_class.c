#include "gateway/s3/storage_class.h"

#include "common/base/units.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/target.h"

enum s3_error storage_class_describe_object(struct s3_request *request, Object__Record *record)
{
    const char *name = http_header(request->head, "x-amz-storage-class");
    enum storage_class storage_class = CLASS_STANDARD;
    struct error cause;

    if (name && storage_class_parse(name, &storage_class, &cause) != STATUS_OK)
        return s3_fail(&request->detail, S3_INVALID_STORAGE_CLASS, "%s.", cause.message);
    record->storage_class = storage_class;
    return S3_OK;
}

enum s3_error storage_class_enable(struct db *db, struct s3_request *request)
{
    struct error cause;
    enum status status = classes_enable(db, &cause);

    if (status == STATUS_CONFLICT)
        return s3_fail(&request->detail, S3_NOT_IMPLEMENTED,
                       "Storage classes cannot be used yet: %s.", cause.message);
    return s3_from_status(request, status);
}

/* Clients do not read an object of these classes unless they are told that it is restored. */
static bool is_archive(const Object__Record *record)
{
    return record_class(record) == CLASS_GLACIER || record_class(record) == CLASS_DEEP_ARCHIVE;
}

void storage_class_add_headers(struct s3_request *request, const Object__Record *record)
{
    if (record_class(record) != CLASS_STANDARD)
        http_add_header(request->http, "x-amz-storage-class",
                        storage_class_name(record_class(record)));
    if (is_archive(record))
        http_add_header(request->http, "x-amz-restore",
                        "ongoing-request=\"false\", expiry-date=\"Fri, 01 Jan 2100 00:00:00 GMT\"");
}

static enum s3_error check_restore(const struct xml_element *document, struct error *detail)
{
    const char *days = xml_child_text(document, "Days");
    const struct xml_element *tier = xml_child(xml_child(document, "GlacierJobParameters"), "Tier");
    uint64_t count;

    if (days && (!parse_u64(days, &count) || count == 0 || count > INT32_MAX))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Days must be a whole number from 1 on.");
    if (!tier)
        tier = xml_child(document, "Tier");
    if (tier && !xml_text_is(tier, "Standard") && !xml_text_is(tier, "Bulk") &&
        !xml_text_is(tier, "Expedited"))
        return s3_fail(detail, S3_MALFORMED_XML, "A Tier is Standard, Bulk or Expedited.");
    return S3_OK;
}

/* Every class reads at once. S3 answers 200 for an archived object that is restored already, and
 * refuses any object that was never archived. */
enum s3_error handle_restore_object(struct s3_request *request)
{
    S3_TRY(check_restore(request->document, &request->detail));
    if (!is_archive(request->target.version.record))
        return s3_refuse(request, S3_INVALID_OBJECT_STATE);
    target_add_version_header(request);
    return s3_reply_ok(request);
}
