/* Setting and reading lifecycle rules, and the headers that announce what they will do. */
#include "common/base/util.h"
#include "common/catalog/names/lifecycle_passes.h"
#include "gateway/http/date.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/lifecycle/rules.h"
#include "gateway/s3/storage_class.h"

/* 9999-12-31, the last day that an HTTP date can name. */
#define LAST_DATE_MS 253402214400000

#define MINIMUM_SIZE_HEADER "x-amz-transition-default-minimum-object-size"

static const char *const minimum_sizes[] = {
    [LIFECYCLE__RULES__SMALL_OBJECTS__ALL_STAY] = "all_storage_classes_128K",
    [LIFECYCLE__RULES__SMALL_OBJECTS__ONLY_ARCHIVED] = "varies_by_storage_class",
};

/* S3 has no word for no minimum. Where there is no transition it makes no difference, and Terraform
 * waits to read S3's default back. */
static void add_minimum_size_header(struct s3_request *request, const Lifecycle__Rules *rules)
{
    size_t small_objects = rules->small_objects;

    if (!small_objects && !rules_have_transitions(rules))
        small_objects = LIFECYCLE__RULES__SMALL_OBJECTS__ALL_STAY;
    if (small_objects && small_objects < ARRAY_SIZE(minimum_sizes))
        http_add_header(request->http, MINIMUM_SIZE_HEADER, minimum_sizes[small_objects]);
}

static enum s3_error read_minimum_size(struct s3_request *request,
                                       Lifecycle__Rules__SmallObjects *small_objects)
{
    const char *value = http_header(request->head, MINIMUM_SIZE_HEADER);

    for (size_t i = 1; value && i < ARRAY_SIZE(minimum_sizes); i++) {
        if (strcmp(value, minimum_sizes[i]) == 0)
            *small_objects = (Lifecycle__Rules__SmallObjects)i;
    }
    if (value && !*small_objects)
        return s3_fail(&request->detail, S3_INVALID_REQUEST, MINIMUM_SIZE_HEADER " is %s or %s.",
                       minimum_sizes[1], minimum_sizes[2]);
    return S3_OK;
}

static Lifecycle__Rules *unpack_rules(const struct s3_request *request)
{
    return rules_unpack(&request->target.settings.values[SETTING_LIFECYCLE]);
}

enum s3_error handle_get_lifecycle(struct s3_request *request)
{
    if (!request->target.settings.values[SETTING_LIFECYCLE].length)
        return s3_refuse(request, S3_NO_SUCH_LIFECYCLE_CONFIGURATION);

    Lifecycle__Rules *rules = unpack_rules(request);
    if (!rules)
        return s3_from_status(request, STATUS_UNSUPPORTED);
    rules_to_xml(rules, &request->reply);
    add_minimum_size_header(request, rules);
    rules_free(rules);
    return s3_reply_xml(request);
}

/* Stores `request->reply`. */
static enum s3_error store_rules(struct db *db, struct s3_request *request)
{
    Lifecycle__Rules *rules = rules_unpack(&request->reply);
    bool has_transitions = rules && rules_have_transitions(rules);

    rules_free(rules);
    if (has_transitions)
        S3_TRY(storage_class_enable(db, request));
    return s3_from_status(
        request, lifecycle_rules_store(db, request->target.bucket.id,
                                       bytes_of(request->reply.data, request->reply.length)));
}

static enum s3_error reply_to_put(struct s3_request *request)
{
    Lifecycle__Rules *rules = rules_unpack(&request->reply);

    add_minimum_size_header(request, rules);
    rules_free(rules);
    return s3_reply_ok(request);
}

enum s3_error handle_put_lifecycle(struct s3_request *request)
{
    Lifecycle__Rules__SmallObjects small_objects = LIFECYCLE__RULES__SMALL_OBJECTS__NONE_STAY;

    S3_TRY(read_minimum_size(request, &small_objects));
    S3_TRY(rules_from_xml(request->document, small_objects, &request->reply, &request->detail));
    return s3_write(request, store_rules, reply_to_put);
}

enum s3_error handle_delete_lifecycle(struct s3_request *request)
{
    return s3_write(request, store_rules, s3_reply_no_content);
}

static int64_t day_ms(const struct s3_request *request)
{
    return (int64_t)store_view(request->worker->store)->tuning.lifecycle.day_ms;
}

void lifecycle_add_expiration_header(struct s3_request *request, const Object__Record *object)
{
    Lifecycle__Rules *rules = unpack_rules(request);

    if (!rules)
        return;

    struct rule_deadline deadline =
        rules_object_deadline(rules, s3_key(&request->target), object, day_ms(request));
    if (deadline.time_ms <= LAST_DATE_MS) {
        struct text id = {0};

        text_add_uri_encoded(&id, deadline.rule_id, strlen(deadline.rule_id), true);
        http_add_headerf(request->http, "x-amz-expiration", "expiry-date=\"%s\", rule-id=\"%s\"",
                         date_http(deadline.time_ms).chars, text_string(&id));
        text_free(&id);
    }
    rules_free(rules);
}

void lifecycle_add_abort_headers(struct s3_request *request, const Object__Record *upload)
{
    Lifecycle__Rules *rules = unpack_rules(request);

    if (!rules)
        return;

    struct rule_deadline deadline =
        rules_upload_deadline(rules, s3_key(&request->target), upload, day_ms(request));
    if (deadline.time_ms <= LAST_DATE_MS) {
        http_add_header(request->http, "x-amz-abort-date", date_http(deadline.time_ms).chars);
        http_add_header(request->http, "x-amz-abort-rule-id", deadline.rule_id);
    }
    rules_free(rules);
}
