/* PutBucketWebsite, GetBucketWebsite and DeleteBucketWebsite. */
#include "common/catalog/cluster/features.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/target.h"
#include "gateway/s3/website/rules.h"

enum {
    /* Every visit reads it. */
    WEBSITE_MAX_BYTES = 64 << 10
};

static enum s3_error store_website(struct db *db, struct s3_request *request)
{
    const struct text *stored = &request->reply;
    struct error cause;
    enum status status = feature_enable(db, FEATURE_WEBSITES, &cause);

    if (status == STATUS_CONFLICT)
        return s3_fail(&request->detail, S3_INVALID_REQUEST, "A website cannot be set yet: %s.",
                       cause.message);
    S3_TRY(s3_from_status(request, status));
    return s3_from_status(request,
                          bucket_setting_store(db, request->target.bucket.id, SETTING_WEBSITE,
                                               bytes_of(stored->data, stored->length)));
}

enum s3_error handle_put_website(struct s3_request *request)
{
    S3_TRY(website_accept(request->document, &request->reply, &request->detail));
    if (body_bytes(request->body).length > WEBSITE_MAX_BYTES)
        return s3_refuse(request, S3_MAX_MESSAGE_LENGTH_EXCEEDED);
    return s3_write(request, store_website, s3_reply_ok);
}

enum s3_error handle_get_website(struct s3_request *request)
{
    return target_reply_with_setting(request, SETTING_WEBSITE, S3_NO_SUCH_WEBSITE_CONFIGURATION);
}

enum s3_error handle_delete_website(struct s3_request *request)
{
    return target_store_setting(request, SETTING_WEBSITE, (struct bytes){0}, s3_reply_no_content);
}
