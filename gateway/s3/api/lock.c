#include "gateway/s3/api/lock.h"

#include "common/base/clock.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/http/date.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/target.h"

#define MODE_HEADER "x-amz-object-lock-mode"
#define DATE_HEADER "x-amz-object-lock-retain-until-date"
#define HOLD_HEADER "x-amz-object-lock-legal-hold"

enum {
    RETENTION_MAX_YEARS = 100,
    RETENTION_MAX_DAYS = 36500
};

static const char *mode_name(Object__LockMode mode)
{
    return mode == OBJECT__LOCK_MODE__GOVERNANCE ? "GOVERNANCE" : "COMPLIANCE";
}

static bool parse_mode(const char *text, Object__LockMode *mode)
{
    bool is_governance = text && strcmp(text, "GOVERNANCE") == 0;

    *mode = is_governance ? OBJECT__LOCK_MODE__GOVERNANCE : OBJECT__LOCK_MODE__COMPLIANCE;
    return text && strcmp(text, mode_name(*mode)) == 0;
}

static const char *hold_name(Object__LegalHold hold)
{
    return hold == OBJECT__LEGAL_HOLD__ON ? "ON" : "OFF";
}

static bool parse_hold(const char *text, Object__LegalHold *hold)
{
    *hold = text && strcmp(text, "ON") == 0 ? OBJECT__LEGAL_HOLD__ON : OBJECT__LEGAL_HOLD__OFF;
    return text && strcmp(text, hold_name(*hold)) == 0;
}

static enum s3_error require_lock(struct s3_request *request)
{
    if (!request->target.bucket.lock.enabled)
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "Bucket is missing Object Lock Configuration.");
    return S3_OK;
}

/* `malformed` is the error for bad spelling, which differs between headers and XML. */
static enum s3_error parse_retention(const char *mode, const char *date, enum s3_error malformed,
                                     Object__Record *record, struct s3_request *request)
{
    struct error *detail = &request->detail;

    if (!parse_mode(mode, &record->lock_mode))
        return s3_fail(detail, malformed, "A retention's mode is GOVERNANCE or COMPLIANCE.");
    if (!date || !date_parse_iso(date, &record->retain_until_ms))
        return s3_fail(detail, malformed, "A retention needs an ISO 8601 date to last until.");
    if (record->retain_until_ms <= clock_wall_ms() && !request->origin.kind)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The retain until date must be in the future.");
    return S3_OK;
}

enum s3_error lock_describe_object(struct s3_request *request, Object__Record *record)
{
    const char *mode = http_header(request->head, MODE_HEADER);
    const char *date = http_header(request->head, DATE_HEADER);
    const char *hold = http_header(request->head, HOLD_HEADER);

    if (mode || date) {
        S3_TRY(require_lock(request));
        S3_TRY(parse_retention(mode, date, S3_INVALID_ARGUMENT, record, request));
    }
    if (hold) {
        S3_TRY(require_lock(request));
        if (!parse_hold(hold, &record->legal_hold))
            return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "A legal hold is ON or OFF.");
    }
    return S3_OK;
}

void lock_each_header(struct s3_request *request, const Object__Record *record,
                      void (*visit)(void *arg, const char *name, const char *value), void *arg)
{
    const struct s3_target *target = &request->target;

    if (record->lock_mode &&
        target_authorize(request, target, ACTION_GET_OBJECT_RETENTION) == S3_OK) {
        visit(arg, MODE_HEADER, mode_name(record->lock_mode));
        visit(arg, DATE_HEADER, date_iso(record->retain_until_ms).chars);
    }
    if (record->legal_hold &&
        target_authorize(request, target, ACTION_GET_OBJECT_LEGAL_HOLD) == S3_OK)
        visit(arg, HOLD_HEADER, hold_name(record->legal_hold));
}

static void add_to_reply(void *http, const char *name, const char *value)
{
    http_add_header(http, name, value);
}

void lock_add_headers(struct s3_request *request, const Object__Record *record)
{
    lock_each_header(request, record, add_to_reply, request->http);
}

static bool may_bypass(struct s3_request *request, const struct s3_target *target)
{
    return target_authorize(request, target, ACTION_BYPASS_GOVERNANCE_RETENTION) == S3_OK;
}

bool lock_is_bypassed(struct s3_request *request, const struct s3_target *target)
{
    return s3_header_is_true(request, "x-amz-bypass-governance-retention") &&
           may_bypass(request, target);
}

enum s3_error handle_get_bucket_lock(struct s3_request *request)
{
    const struct bucket_lock *lock = &request->target.bucket.lock;
    struct text *out = &request->reply;

    if (!lock->enabled)
        return s3_refuse(request, S3_OBJECT_LOCK_CONFIGURATION_NOT_FOUND);
    xml_begin(out, "ObjectLockConfiguration");
    xml_add(out, "ObjectLockEnabled", "Enabled");
    if (lock->mode) {
        text_add(out, "<Rule><DefaultRetention>");
        xml_add(out, "Mode", mode_name(lock->mode));
        xml_add_number(out, lock->days ? "Days" : "Years", lock->days ? lock->days : lock->years);
        text_add(out, "</DefaultRetention></Rule>");
    }
    xml_close(out, "ObjectLockConfiguration");
    return s3_reply_xml(request);
}

static enum s3_error parse_default_retention(const struct xml_element *rule,
                                             struct bucket_lock *lock, struct error *detail)
{
    const struct xml_element *retention = xml_child(rule, "DefaultRetention");
    const char *days = xml_child_text(retention, "Days");
    const char *years = xml_child_text(retention, "Years");
    uint64_t period;

    if (!parse_mode(xml_child_text(retention, "Mode"), &lock->mode) || !days == !years)
        return s3_fail(detail, S3_MALFORMED_XML,
                       "A DefaultRetention needs a Mode, and either Days or Years.");
    if (!parse_u64(days ? days : years, &period) || period == 0 ||
        period > (days ? RETENTION_MAX_DAYS : RETENTION_MAX_YEARS))
        return s3_fail(detail, S3_INVALID_RETENTION_PERIOD,
                       "The default retention must last between one day and %d years.",
                       RETENTION_MAX_YEARS);
    if (days)
        lock->days = period;
    else
        lock->years = period;
    return S3_OK;
}

static enum s3_error store_bucket_lock(struct db *db, struct s3_request *request)
{
    struct bucket *bucket = &request->target.bucket;

    if (bucket->versioning != VERSIONING_ENABLED)
        return s3_fail(&request->detail, S3_INVALID_BUCKET_STATE,
                       "Versioning must be enabled before object lock can be.");
    bucket->lock = *(const struct bucket_lock *)request->state;
    return s3_from_status(request, bucket_update(db, bucket));
}

enum s3_error handle_put_bucket_lock(struct s3_request *request)
{
    struct bucket_lock *lock = s3_state_new(request, sizeof *lock, NULL);
    const char *enabled = xml_child_text(request->document, "ObjectLockEnabled");
    const struct xml_element *rule = xml_child(request->document, "Rule");

    if (!enabled || strcmp(enabled, "Enabled") != 0)
        return s3_fail(&request->detail, S3_MALFORMED_XML, "ObjectLockEnabled must be Enabled.");
    lock->enabled = true;
    if (rule)
        S3_TRY(parse_default_retention(rule, lock, &request->detail));
    return s3_write(request, store_bucket_lock, s3_reply_ok);
}

enum s3_error handle_get_retention(struct s3_request *request)
{
    const Object__Record *record = request->target.version.record;

    S3_TRY(require_lock(request));
    if (!record->lock_mode)
        return s3_refuse(request, S3_NO_SUCH_OBJECT_LOCK_CONFIGURATION);
    xml_begin(&request->reply, "Retention");
    xml_add(&request->reply, "Mode", mode_name(record->lock_mode));
    xml_add(&request->reply, "RetainUntilDate", date_iso(record->retain_until_ms).chars);
    xml_close(&request->reply, "Retention");
    return s3_reply_xml(request);
}

static enum s3_error reply_to_change(struct s3_request *request)
{
    origin_add_outcome_header(request);
    return s3_reply_ok(request);
}

static bool is_stronger(const Object__Record *a, const Object__Record *b)
{
    return a->lock_mode != b->lock_mode ? a->lock_mode > b->lock_mode
                                        : a->retain_until_ms > b->retain_until_ms;
}

/* No site can weaken a retention in compliance mode. So where two sites have changed one, both keep
 * the stronger, whichever is the later. */
static bool takes_retention(struct db *db, struct s3_request *request, Object__Record *record)
{
    const Object__Record *wanted = request->record;
    const Object__Record *stronger = is_stronger(wanted, record) ? wanted : record;
    struct request_origin *origin = &request->origin;

    if (!origin->changed_ms || stronger->lock_mode != OBJECT__LOCK_MODE__COMPLIANCE ||
        stronger->retain_until_ms <= db_now_ms(db))
        return origin_takes_change(db, request, &record->retention_changed_ms, stronger == wanted);
    if (stronger == record) {
        origin->outcome = is_stronger(record, wanted) ? GIVEN_SUPERSEDED : GIVEN_PRESENT;
        return false;
    }
    origin->outcome = GIVEN_STORED;
    record->retention_changed_ms = MAX(record->retention_changed_ms, origin->changed_ms);
    return true;
}

/* A retention in force can always be made longer. Any other change takes a bypass, which compliance
 * mode does not allow. A change from elsewhere has had its bypass there. */
static enum s3_error store_retention(struct db *db, struct s3_request *request)
{
    S3_TRY(target_reload_object(db, request));

    const Object__Record *wanted = request->record;
    Object__Record *record = request->target.version.record;
    bool is_in_force = record->lock_mode && record->retain_until_ms > db_now_ms(db);
    bool only_extends = wanted->lock_mode == record->lock_mode &&
                        wanted->retain_until_ms >= record->retain_until_ms;

    if (!takes_retention(db, request, record))
        return S3_OK;
    if (is_in_force && !only_extends &&
        (record->lock_mode != OBJECT__LOCK_MODE__GOVERNANCE ||
         !(request->origin.kind ? may_bypass(request, &request->target)
                                : lock_is_bypassed(request, &request->target))))
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "Access Denied because object protected by object lock.");
    record->lock_mode = wanted->lock_mode;
    record->retain_until_ms = wanted->retain_until_ms;
    return target_store_version(db, request, FEED_RETENTION);
}

enum s3_error handle_put_retention(struct s3_request *request)
{
    const struct xml_element *retention = request->document;

    request->record = record_new();
    if (retention->children)
        S3_TRY(parse_retention(xml_child_text(retention, "Mode"),
                               xml_child_text(retention, "RetainUntilDate"), S3_MALFORMED_XML,
                               request->record, request));
    S3_TRY(target_check_object(request, &request->target, ACTION_PUT_OBJECT_RETENTION));
    S3_TRY(require_lock(request));
    return s3_write(request, store_retention, reply_to_change);
}

enum s3_error handle_get_legal_hold(struct s3_request *request)
{
    const Object__Record *record = request->target.version.record;

    S3_TRY(require_lock(request));
    if (!record->legal_hold)
        return s3_refuse(request, S3_NO_SUCH_OBJECT_LOCK_CONFIGURATION);
    xml_begin(&request->reply, "LegalHold");
    xml_add(&request->reply, "Status", hold_name(record->legal_hold));
    xml_close(&request->reply, "LegalHold");
    return s3_reply_xml(request);
}

static enum s3_error store_legal_hold(struct db *db, struct s3_request *request)
{
    S3_TRY(target_reload_object(db, request));

    Object__LegalHold wanted = request->record->legal_hold;
    Object__Record *record = request->target.version.record;
    if (!origin_takes_change(db, request, &record->hold_changed_ms,
                             wanted == OBJECT__LEGAL_HOLD__ON && record->legal_hold != wanted))
        return S3_OK;
    record->legal_hold = wanted;
    return target_store_version(db, request, FEED_LEGAL_HOLD);
}

enum s3_error handle_put_legal_hold(struct s3_request *request)
{
    request->record = record_new();
    if (!parse_hold(xml_child_text(request->document, "Status"), &request->record->legal_hold))
        return s3_fail(&request->detail, S3_MALFORMED_XML, "A legal hold's Status is ON or OFF.");
    S3_TRY(target_check_object(request, &request->target, ACTION_PUT_OBJECT_LEGAL_HOLD));
    S3_TRY(require_lock(request));
    return s3_write(request, store_legal_hold, reply_to_change);
}
