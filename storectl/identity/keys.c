/* `key`. */
#include <time.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/names/keys.h"
#include "storectl/commands.h"
#include "storectl/identity/iam.h"
#include "storectl/secret.h"

#define TIME_FORMAT "%FT%TZ"

/* A duration from now, a day, or a time in UTC. 0 for "never". */
static enum status parse_expiry(struct invocation *run, const char *text, int64_t *time_ms)
{
    static const char *const formats[] = {"%F", TIME_FORMAT};
    const uint64_t century_ms = 36525ULL * 86400 * 1000;
    uint64_t duration_ms;

    *time_ms = 0;
    if (strcmp(text, "never") == 0)
        return STATUS_OK;
    if (parse_duration(text, &duration_ms) && duration_ms > 0 && duration_ms <= century_ms) {
        *time_ms = (int64_t)round_up((uint64_t)clock_wall_ms() + duration_ms, 1000);
        return STATUS_OK;
    }
    for (size_t i = 0; i < ARRAY_SIZE(formats); i++) {
        struct tm parts = {0};
        const char *end = strptime(text, formats[i], &parts);
        int day = parts.tm_mday;

        *time_ms = (int64_t)timegm(&parts) * 1000;
        if (end && !*end && parts.tm_mday == day && *time_ms > 0)
            return STATUS_OK;
    }
    return wrong_usage(run,
                       "'%s' is not an expiry, such as 90d, 2031-01-31, "
                       "2031-01-31T12:00:00Z or never",
                       text);
}

enum status run_key_create(struct invocation *run)
{
    json_auto_t *wanted = object_of("user", run->arguments[0], NULL);
    int64_t expires_ms = 0;
    if (option_given(run, "expires"))
        TRY(parse_expiry(run, option_text(run, "expires"), &expires_ms));
    if (expires_ms)
        set_number(wanted, "expires_at", expires_ms);
    TRY(pass_given_key(run, wanted));
    pass_flag(run, "admin", wanted, "admin");
    pass_flag(run, "read-only", wanted, "read_only");
    if (option_given(run, "bucket"))
        json_object_set(wanted, "buckets", member(run->options, "bucket"));

    json_auto_t *key = NULL;
    TRY(admin_post(run, "keys", json_incref(wanted), &key));
    if (option_given(run, "json") || !member(key, "secret_key")) {
        report(run, key, "Added the key %s of %s.", member_text(key, "access_key"),
               member_text(key, "user"));
        return STATUS_OK;
    }
    say("# A new key of %s. The secret is not shown again.", member_text(key, "user"));
    say("export AWS_ACCESS_KEY_ID=%s", member_text(key, "access_key"));
    say("export AWS_SECRET_ACCESS_KEY=%s", member_text(key, "secret_key"));
    return STATUS_OK;
}

enum status run_key_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"USER", "user", COLUMN_TEXT},
        {"ACCESS KEY", "access_key", COLUMN_TEXT},
        {"CREATED", "created_at", COLUMN_TIME},
        {"ADMIN", "admin", COLUMN_FLAG},
        {"READ-ONLY", "read_only", COLUMN_FLAG},
        {"BUCKETS", "buckets", COLUMN_TEXT},
        {"DISABLED", "disabled", COLUMN_FLAG},
        {"EXPIRES", "expires_at", COLUMN_TIME},
        {"LAST USED", "last_used_at", COLUMN_TIME},
        {0},
    };
    json_auto_t *reply = NULL;

    TRY(admin_get(run, "keys",
                  object_of("last_used", option_given(run, "last-used") ? "true" : NULL, NULL),
                  &reply));
    report_table(run, member(reply, "keys"), columns);
    return STATUS_OK;
}

enum status run_key_delete(struct invocation *run)
{
    json_auto_t *key = NULL;
    TRY(admin_post(run, "keys/delete", object_of("key", run->arguments[0], NULL), &key));
    report(run, key, "Deleted the key %s of %s.", member_text(key, "access_key"),
           member_text(key, "user"));
    return STATUS_OK;
}

/* {UserName, AccessKeyId} for the first argument: an access key, or a user who has only one. */
static enum status find_key(struct invocation *run, json_t **key)
{
    const char *name = run->arguments[0];
    json_auto_t *found = NULL;
    enum status status =
        iam_call(run, "GetAccessKeyLastUsed", object_of("AccessKeyId", name, NULL), &found);

    if (status == STATUS_OK) {
        *key = object_of("UserName", member_text(found, "UserName"), "AccessKeyId", name, NULL);
        return STATUS_OK;
    }
    if (status != STATUS_NOT_FOUND && status != STATUS_DENIED && status != STATUS_CONFLICT)
        return status;

    status = iam_list(run, "ListAccessKeys", object_of("UserName", name, NULL), "AccessKeyMetadata",
                      &found);
    if (status == STATUS_NOT_FOUND || (status == STATUS_OK && json_array_size(found) == 0))
        return error_set(&run->error, STATUS_NOT_FOUND,
                         "there is no key '%s'; see `storectl key list`", name);
    TRY(status);
    if (json_array_size(found) > 1)
        return error_set(&run->error, STATUS_CONFLICT,
                         "%s has %zu keys: name one by its access key", name,
                         json_array_size(found));
    *key = object_of("UserName", name, "AccessKeyId",
                     member_text(json_array_get(found, 0), "AccessKeyId"), NULL);
    return STATUS_OK;
}

/* `*json` names the key that was changed. */
static enum status change_key(struct invocation *run, const char *action, const char *parameter,
                              const char *value, json_t **json)
{
    json_t *key = NULL;

    TRY(find_key(run, &key));
    *json = object_of("user", member_text(key, "UserName"), "access_key",
                      member_text(key, "AccessKeyId"), NULL);
    set_text(key, parameter, value);
    return iam_call(run, action, key, NULL);
}

static enum status set_disabled(struct invocation *run, bool is_disabled)
{
    json_auto_t *json = NULL;

    TRY(change_key(run, "UpdateAccessKey", "Status", is_disabled ? "Inactive" : "Active", &json));
    json_object_set_new(json, "disabled", json_boolean(is_disabled));
    report(run, json, "%s the key %s of %s.", is_disabled ? "Disabled" : "Enabled",
           member_text(json, "access_key"), member_text(json, "user"));
    return STATUS_OK;
}

enum status run_key_disable(struct invocation *run)
{
    return set_disabled(run, true);
}

enum status run_key_enable(struct invocation *run)
{
    return set_disabled(run, false);
}

enum status run_key_expire(struct invocation *run)
{
    int64_t expires_ms;
    TRY(parse_expiry(run, run->arguments[1], &expires_ms));

    char when[32] = "never";
    struct tm parts;
    if (expires_ms)
        strftime(when, sizeof when, TIME_FORMAT, gmtime_r(&(time_t){expires_ms / 1000}, &parts));

    json_auto_t *json = NULL;
    TRY(change_key(run, "SetAccessKeyExpiration", "Expiration", when, &json));
    if (expires_ms)
        set_number(json, "expires_at", expires_ms);
    report(run, json, "The key %s of %s %s%s.", member_text(json, "access_key"),
           member_text(json, "user"), expires_ms ? "expires at " : "never expires",
           expires_ms ? when : "");
    return STATUS_OK;
}
