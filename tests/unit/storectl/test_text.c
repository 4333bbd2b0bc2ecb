/* storectl's plain functions: signatures, config edits, XML replies and shell words. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/sigv4.h"
#include "common/net/s3/xml.h"
#include "storectl/output.h"
#include "storectl/site/config_text.h"
#include "tests/unit/support/unit.h"

/* The example of query-string authentication in the S3 API reference. */
START_TEST(presigns_as_aws_documents)
{
    const struct signer signer = {"AKIAIOSFODNN7EXAMPLE",
                                  "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", "us-east-1", NULL};
    const struct signable request = {
        "GET", "examplebucket.s3.amazonaws.com", "/test.txt", NULL, 1369353600, NULL, NULL};
    SCOPED_STRING *query = sigv4_presign(&signer, &request, 86400);
    ck_assert_str_eq(query, "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE"
                            "%2F20130524%2Fus-east-1%2Fs3%2Faws4_request"
                            "&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400"
                            "&X-Amz-SignedHeaders=host&X-Amz-Signature="
                            "aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404");
}
END_TEST

static const struct {
    const char *before;
    const char *name;
    const char *value;
    const char *after;
} edits[] = {
    {"", "repair.rate", "1M", "\n[repair]\nrate = 1M\n"},
    {"[repair]\ndelay = 1s\n\n[scrub]\nrate = 2M", "repair.rate", "1M",
     "[repair]\ndelay = 1s\nrate = 1M\n\n[scrub]\nrate = 2M\n"},
    {"\xef\xbb\xbf[ Repair ]\r\n# rate = 3M\r\n  RATE=2M ; old\r\n", "repair.rate", "1M",
     "\xef\xbb\xbf[ Repair ]\r\n# rate = 3M\r\nrate = 1M\n"},
    {"[node]\ndisk = /a\n", "node.disk", "/b", "[node]\ndisk = /a\ndisk = /b\n"},
    {"[node]\ndisk = /a\ndisk = /b\n", "node.disk", "/a", "[node]\ndisk = /a\ndisk = /b\n"},
    {"[node]\n", "node.zone", "'a'", "[node]\nzone = \"'a'\"\n"},
};

START_TEST(an_edit_changes_one_line)
{
    SCOPED_TEXT file = {0};
    text_add(&file, edits[_i].before);
    config_text_set(&file, edits[_i].name, edits[_i].value);
    ck_assert_str_eq(file.data, edits[_i].after);
}
END_TEST

START_TEST(a_value_cannot_add_a_line_or_a_comment)
{
    ck_assert_int_eq(config_text_check("k", "a\n[tls]", NULL), STATUS_INVALID);
    ck_assert_int_eq(config_text_check("k", "a #b", NULL), STATUS_INVALID);
    ck_assert_int_eq(config_text_check("k", "/srv/disk#1 b", NULL), STATUS_OK);
}
END_TEST

static json_t *parse(const char *xml)
{
    SCOPED_TEXT text = {0};
    text_add(&text, xml);
    return xml_to_json(&text);
}

START_TEST(a_single_entry_is_still_a_list)
{
    json_auto_t *page = parse("  <?xml version='1.0'?><R><Name>a&amp;b</Name>"
                              "<Contents><Key>k</Key></Contents><Empty/></R>");
    json_auto_t *expected =
        json_pack("{s:s, s:[{s:s}], s:s}", "Name", "a&b", "Contents", "Key", "k", "Empty", "");
    ck_assert(json_equal(page, expected));
}
END_TEST

START_TEST(broken_or_deep_xml_is_refused)
{
    SCOPED_TEXT deep = {0};
    for (int i = 0; i < 200; i++)
        text_add(&deep, i < 100 ? "<a>" : "</a>");
    ck_assert_ptr_null(xml_to_json(&deep));
    ck_assert_ptr_null(parse("<R><Name>a</Name>"));
    ck_assert_ptr_null(parse(""));
}
END_TEST

START_TEST(a_shell_word_stays_one_word)
{
    SCOPED_TEXT words = {0};
    text_add_shell_word(&words, "http://a:1,b");
    text_add_shell_word(&words, "it's $x");
    text_add_shell_word(&words, "");
    ck_assert_str_eq(words.data, "http://a:1,b'it'\\''s $x'''");
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, presigns_as_aws_documents);
    tcase_add_loop_test(tests, an_edit_changes_one_line, 0, ARRAY_SIZE(edits));
    tcase_add_test(tests, a_value_cannot_add_a_line_or_a_comment);
    tcase_add_test(tests, a_single_entry_is_still_a_list);
    tcase_add_test(tests, broken_or_deep_xml_is_refused);
    tcase_add_test(tests, a_shell_word_stays_one_word);
}
