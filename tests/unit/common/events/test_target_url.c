/* Targets' URLs, and what is shown of them. */
#include "common/base/util.h"
#include "common/events/target_url.h"
#include "tests/unit/support/unit.h"

static const struct {
    const char *text, *secret;
    const char *shown, *user, *password, *path;
    unsigned last_port;
} good[] = {
    {"https://ann:pw@[::1]/a?token=t", "", "https://***@[::1]/a?***", "ann", "pw", "", 443},
    {"nats://token@a,b:5/s3.events", "", "nats://***@a,b:5/s3.events", "", "token", "s3.events", 5},
    {"nats://a/s", "token", "nats://a/s", "", "token", "s", 4222},
    {"amqps://ann:a@b%2F@h/%2F?queue=q", "", "amqps://***@h/%2F?queue=q", "ann", "a@b/", "/", 5671},
    {"kafka://ann@h/t?sasl=scram-sha-512", "p w", "kafka://***@h/t?sasl=scram-sha-512", "ann",
     "p w", "t", 9092},
};

static const struct {
    const char *text, *secret, *cause;
} bad[] = {
    {"ftp://ann:hush@h", "", "begins with"},
    {"http://ann:123/hush@h", "", "%2F"},
    {"http://ann:hush#@h", "", "%23"},
    {"http://ann:hush%zz@h", "", "%25"},
    {"http://a,b", "", "at most 1 host"},
    {"http://h:0", "", "port"},
    {"http://", "", "host name"},
    {"http://h", "hush", "at least 8"},
    {"http://h", "whsec_hush!", "base64"},
    {"http://h", "hush\nhush", "one line"},
    {"nats://h", "", "subject"},
    {"nats://h/a.>", "", "wildcard"},
    {"nats://h/a%0D%0Ahush", "", "escape"},
    {"nats://ann:hush@h/a", "hush", "not both"},
    {"amqp://h", "", "?queue="},
    {"amqp://h?queue=a&exchange=b", "", "?queue="},
    {"amqp://h?queue=a&password=hush", "", "unknown"},
    {"amqp://ann@h?queue=a", "", "password"},
    {"kafka://h/a/b", "", "topic"},
    {"kafka://ann:hush@h/a?sasl=gssapi", "", "scram"},
};

START_TEST(a_url_gives_its_parts_and_shows_no_secret)
{
    struct target_url url = {0};

    ck_assert_int_eq(target_url_parse(good[_i].text, good[_i].secret, &url, NULL), STATUS_OK);
    ck_assert_str_eq(url.shown, good[_i].shown);
    ck_assert_str_eq(url.user, good[_i].user);
    ck_assert_str_eq(url.password, good[_i].password);
    ck_assert_str_eq(url.path, good[_i].path);
    ck_assert_uint_eq(url.hosts[url.host_count - 1].port, good[_i].last_port);
    target_url_free(&url);
}
END_TEST

START_TEST(a_refusal_names_its_cause_and_quotes_nothing)
{
    struct target_url url = {0};
    struct error error;

    ck_assert_int_eq(target_url_parse(bad[_i].text, bad[_i].secret, &url, &error), STATUS_INVALID);
    ck_assert_msg(strstr(error.message, bad[_i].cause), "%s", error.message);
    ck_assert_ptr_null(strstr(error.message, "hush"));
    target_url_free(&url);
}
END_TEST

START_TEST(a_password_that_a_broker_quotes_is_hidden)
{
    struct target_url url = {0};
    struct error error = {"hush is wrong: hush"};

    ck_assert_int_eq(target_url_parse("nats://hush@h/s", "", &url, NULL), STATUS_OK);
    target_url_scrub(&url, &error);
    ck_assert_str_eq(error.message, "*** is wrong: ***");
    target_url_free(&url);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_url_gives_its_parts_and_shows_no_secret, 0, ARRAY_SIZE(good));
    tcase_add_loop_test(tests, a_refusal_names_its_cause_and_quotes_nothing, 0, ARRAY_SIZE(bad));
    tcase_add_test(tests, a_password_that_a_broker_quotes_is_hidden);
}
