/* Bucket settings that cannot be set here read as S3 reads them when they never were. */
#include "common/base/util.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/routes.h"

#define EMPTY_LIST "<IsTruncated>false</IsTruncated>"

static const struct unset_setting {
    const char *subresource;
    enum s3_error error;
    const char *root; /* without an error, the reply is this element with this content */
    const char *content;
} unset_settings[] = {
    {"accelerate", S3_OK, "AccelerateConfiguration", ""},
    {"analytics", S3_OK, "ListBucketAnalyticsConfigurationResult", EMPTY_LIST},
    {"intelligent-tiering", S3_OK, "ListBucketIntelligentTieringConfigurationsOutput", EMPTY_LIST},
    {"inventory", S3_OK, "ListInventoryConfigurationsResult", EMPTY_LIST},
    {"logging", S3_OK, "BucketLoggingStatus", ""},
    {"metrics", S3_OK, "ListMetricsConfigurationsResult", EMPTY_LIST},
    {"requestPayment", S3_OK, "RequestPaymentConfiguration", "<Payer>BucketOwner</Payer>"},
};

enum s3_error handle_get_unset(struct s3_request *request)
{
    if (http_parameter(request->head, "id"))
        return s3_refuse(request, S3_NO_SUCH_CONFIGURATION);
    for (size_t i = 0; i < ARRAY_SIZE(unset_settings); i++) {
        const struct unset_setting *setting = &unset_settings[i];

        if (strcmp(setting->subresource, request->route->subresource) != 0)
            continue;
        if (setting->error)
            return s3_refuse(request, setting->error);
        xml_begin(&request->reply, setting->root);
        text_add(&request->reply, setting->content);
        xml_close(&request->reply, setting->root);
        return s3_reply_xml(request);
    }
    return s3_refuse(request, S3_NOT_IMPLEMENTED);
}
