/* A target's URL, a line break and its secret; the same text is also read as a notification
 * configuration, and used as a key. A URL that is shown has no credentials, a configuration that is
 * written out again means the same, and any key gives JSON on one line. */
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/events/message.h"
#include "common/events/target_url.h"
#include "gateway/s3/events/configuration.h"
#include "tests/fuzz/fuzz.h"

static void check_url(struct bytes input)
{
    struct bytes first = take_until(&input, "\n");
    SCOPED_STRING *text = xstrndup((const char *)first.data, first.length);
    SCOPED_STRING *secret = xstrndup(input.length ? (const char *)input.data : "", input.length);
    struct target_url url = {0};
    struct error error = {""};

    if (target_url_parse(text, secret, &url, &error) == STATUS_OK) {
        const char *mark = strchr(url.shown, '@');

        REQUIRE(url.host_count > 0 && !strpbrk(url.hosts[0].name, "/@ "));
        REQUIRE(!mark ||
                (strncmp(mark - strlen("://***"), "://***", 6) == 0 && !strchr(mark + 1, '@')));
        error_set(&error, STATUS_OK, "refused %s", url.password);
        target_url_scrub(&url, &error);
    }
    REQUIRE(error.message[0]);
    target_url_free(&url);
}

static bool restate(struct bytes document, struct text *restated)
{
    struct xml_element *root = NULL;
    struct notification notification = {0};
    struct error detail;
    bool accepted = xml_parse(document, "NotificationConfiguration", &root, &detail) == S3_OK &&
                    notification_from_xml(root, &notification, &detail) == S3_OK;

    xml_open(restated, "NotificationConfiguration");
    for (size_t i = 0; accepted && i < notification.count; i++) {
        SCOPED_TEXT stored = {0};

        notification_pack(&notification, notification.rules[i].target, "here", &stored);
        Events__Rules *rules = event_rules_unpack(&stored);
        REQUIRE(rules && rules->n_rules > 0);
        event_rules_free(rules);
        notification_rule_to_xml(notification.rules[i].target, &notification.rules[i].rule,
                                 restated);
    }
    xml_close(restated, "NotificationConfiguration");
    notification_free(&notification);
    xml_free(root);
    return accepted;
}

static void check_message(struct bytes key)
{
    SCOPED_STRING *principal = xstrndup((const char *)key.data, key.length);
    SCOPED_TEXT message = {0};
    Feed__Cause cause = FEED__CAUSE__INIT;
    Feed__Change change = FEED__CHANGE__INIT;

    cause.principal = principal;
    change.cause = &cause;
    change.key = (ProtobufCBinaryData){key.length, (uint8_t *)key.data};
    event_message(&(struct event_source){"here", "bucket", "owner", .rule_id = principal},
                  &(struct feed_record){.change = &change}, &message);

    json_auto_t *json = json_loads(message.data, 0, NULL);
    const json_t *record = json_array_get(member(json, "Records"), 0);
    REQUIRE(member_text(record, "s3.object.key")[0] && !strchr(message.data, '\n'));
}

void fuzz_one(struct bytes input)
{
    SCOPED_TEXT once = {0};
    SCOPED_TEXT twice = {0};

    if (input.length == 0)
        return;
    check_url(input);
    if (restate(input, &once))
        REQUIRE(restate(bytes_of(once.data, once.length), &twice) && texts_equal(&once, &twice));
    check_message(input);
}
