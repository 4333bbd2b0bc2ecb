/* The S3 layer's plain functions: XML, routes, ranges and lifecycle rules. */
#include "common/base/util.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/lifecycle/rules.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/s3.h"
#include "gateway/s3/xml/xml_schema.h"
#include "tests/unit/support/parsed_head.h"

#define DAY_MS ((int64_t)86400000)

static enum s3_error parse(const char *document)
{
    struct xml_element *root;
    enum s3_error error = xml_parse_stored(bytes_of_string(document), "A", &root, NULL);

    xml_free(root);
    return error;
}

static enum s3_error parse_repeated(const char *opening, const char *closing, size_t count)
{
    struct text document = {0};

    text_add(&document, "<A>");
    for (size_t i = 0; i < 2 * count; i++)
        text_add(&document, i < count ? opening : closing);
    text_add(&document, "</A>");

    enum s3_error error = parse(document.data);
    text_free(&document);
    return error;
}

START_TEST(xml_is_bounded_and_has_no_entities)
{
    ck_assert_s3(parse("<s3:A xmlns:s3='x'>&amp;<![CDATA[<]]></s3:A>"), S3_OK);
    ck_assert_s3(parse(""), S3_MALFORMED_XML);
    ck_assert_s3(parse("<B/>"), S3_MALFORMED_XML);
    ck_assert_s3(parse("<A/><A/>"), S3_MALFORMED_XML);
    ck_assert_s3(parse("<A>\xff</A>"), S3_MALFORMED_XML);
    ck_assert_s3(parse("<!DOCTYPE A [<!ENTITY e 'x'>]><A>&e;</A>"), S3_MALFORMED_XML);
    ck_assert_s3(parse_repeated("<B>", "</B>", XML_MAX_DEPTH - 1), S3_OK);
    ck_assert_s3(parse_repeated("<B>", "</B>", XML_MAX_DEPTH), S3_MALFORMED_XML);
    ck_assert_s3(parse_repeated("<B/>", "", XML_MAX_ELEMENTS - 1), S3_OK);
    ck_assert_s3(parse_repeated("<B/>", "", XML_MAX_ELEMENTS), S3_MALFORMED_XML);
}
END_TEST

START_TEST(xml_text_stays_text)
{
    struct text out = {0};

    xml_add(&out, "K", "</K>&\r\x01\u00e9\uFFFE\uFFFF\xff\xc3");
    ck_assert_str_eq(out.data, "<K>&lt;/K&gt;&amp;&#xd;\uFFFD\u00e9\uFFFD\uFFFD\uFFFD\uFFFD</K>");
    text_free(&out);
}
END_TEST

static const char *operation(const char *target, const char *headers, enum s3_scope scope)
{
    const struct s3_route *route;
    enum s3_error error = s3_route_find(parsed_head(target, headers), scope, &route, NULL);

    return error ? s3_error_code(error) : route->operation;
}

START_TEST(nothing_falls_through_to_another_operation)
{
    ck_assert_str_eq(operation("DELETE /b", "", TARGET_BUCKET), "DeleteBucket");
    ck_assert_str_eq(operation("DELETE /b?versioning", "", TARGET_BUCKET), "NotImplemented");
    ck_assert_str_eq(operation("DELETE /b?new=1", "", TARGET_BUCKET), "NotImplemented");
    ck_assert_str_eq(operation("DELETE /b/k?retention", "", TARGET_OBJECT), "NotImplemented");
    ck_assert_str_eq(operation("PUT /b/k?partNumber=1", "", TARGET_OBJECT), "NotImplemented");
    ck_assert_str_eq(operation("PUT /b/k?versionId=null", "", TARGET_OBJECT), "NotImplemented");
    ck_assert_str_eq(operation("GET /b/k?uploadId=1&new=1", "", TARGET_OBJECT), "NotImplemented");
    ck_assert_str_eq(operation("GET /b/k?torrent", "", TARGET_OBJECT), "NotImplemented");
    ck_assert_str_eq(operation("GET /b/k?v=2&x-id=GetObject", "", TARGET_OBJECT), "GetObject");
    ck_assert_str_eq(operation("PUT /b/k", "x-amz-copy-source: b/j\n", TARGET_OBJECT),
                     "CopyObject");
    ck_assert_str_eq(operation("PATCH /b/k", "", TARGET_OBJECT), "MethodNotAllowed");
}
END_TEST

START_TEST(every_document_has_a_schema)
{
    for (size_t i = 0; i < s3_route_count; i++) {
        const char *root = s3_routes[i].document;

        ck_assert_msg(!root || xml_schema_find(root), "%s has none", root);
    }
}
END_TEST

START_TEST(no_row_hides_another)
{
    for (size_t i = 0; i < s3_route_count; i++) {
        const struct s3_route *route = &s3_routes[i];
        struct http_field parameter = {route->subresource, "", 0};
        struct http_field header = {"x-amz-copy-source", "b/k", 3};
        struct http_head head = {.method = route->method,
                                 .parameters = &parameter,
                                 .parameter_count = route->subresource != NULL,
                                 .headers = &header,
                                 .header_count = (route->flags & ROUTE_COPY) != 0};
        const struct s3_route *found;

        ck_assert_s3(s3_route_find(&head, route->scope, &found, NULL), S3_OK);
        ck_assert_ptr_eq(found, route);
    }
}
END_TEST

START_TEST(only_a_subdomain_names_a_bucket)
{
    struct config config = {.gateway.domains = {(char *[]){"s3.test", "test"}, 2}};

    ck_assert(s3_is_virtual_host(&config, parsed_head("GET /", "Host: a.b.S3.test:9000\n")));
    ck_assert(s3_is_virtual_host(&config, parsed_head("GET /", "Host: xs3.test\n")));
    ck_assert(s3_is_virtual_host(&config, parsed_head("GET /", "Host: b.s3.test.:9000\n")));
    ck_assert(!s3_is_virtual_host(&config, parsed_head("GET /", "Host: s3.test.\n")));
    ck_assert(!s3_is_virtual_host(&config, parsed_head("GET /", "Host: s3.test\n")));
    ck_assert(!s3_is_virtual_host(&config, parsed_head("GET /", "Host: contest\n")));
    ck_assert(!s3_is_virtual_host(&config, parsed_head("GET /", "Host: [::1]:9000\n")));
}
END_TEST

static const struct {
    const char *header;
    uint64_t size;
    enum s3_error error;
    struct byte_range range;
} range_cases[] = {
    {"Range: bytes=2-99999999999999999999999\n", 10, S3_OK, {2, 8, true}},
    {"Range: bytes=-99999999999999999999999\n", 10, S3_OK, {0, 10, true}},
    {"Range: bytes=5368709119-\n", 5 * GIB, S3_OK, {5 * GIB - 1, 1, true}},
    {"Range: items=1-2\n", 10, S3_OK, {0, 10, false}},
    {"Range: bytes=18446744073709551617-\n", 10, S3_INVALID_RANGE, {0}},
    {"Range: bytes=0-\n", 0, S3_INVALID_RANGE, {0}},
    {"Range: bytes=5-2\n", 10, S3_OK, {0, 10, false}},
    {"Range: bytes=-\n", 10, S3_OK, {0, 10, false}},
    {"Range: bytes=5\n", 10, S3_OK, {0, 10, false}},
};

START_TEST(ranges_at_their_limits)
{
    Object__Record object = OBJECT__RECORD__INIT;
    struct byte_range range;

    object.size = range_cases[_i].size;
    ck_assert_s3(
        range_for_read(parsed_head("GET /", range_cases[_i].header), &object, &range, NULL),
        range_cases[_i].error);
    if (range_cases[_i].error)
        return;
    ck_assert_uint_eq(range.offset, range_cases[_i].range.offset);
    ck_assert_uint_eq(range.length, range_cases[_i].range.length);
    ck_assert_int_eq(range.is_partial, range_cases[_i].range.is_partial);
}
END_TEST

static Lifecycle__Rules *rules_of(const char *document)
{
    struct xml_element *root;
    struct text stored = {0};

    ck_assert_s3(xml_parse(bytes_of_string(document), "LifecycleConfiguration", &root, NULL),
                 S3_OK);
    ck_assert_s3(rules_from_xml(root, 0, &stored, NULL), S3_OK);

    Lifecycle__Rules *rules = rules_unpack(&stored);
    xml_free(root);
    text_free(&stored);
    return rules;
}

START_TEST(rules_act_at_midnight_and_not_before)
{
    Lifecycle__Rules *rules =
        rules_of("<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix>logs/a</Prefix>"
                 "<Expiration><Days>3</Days></Expiration></Rule>"
                 "<Rule><Status>Enabled</Status><Prefix>logs/</Prefix>"
                 "<Expiration><Days>5</Days></Expiration><NoncurrentVersionExpiration>"
                 "<NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration></Rule>"
                 "</LifecycleConfiguration>");
    struct bytes key = bytes_of_string("logs/a1");
    Object__Record record = OBJECT__RECORD__INIT;
    struct version version = {.record = &record};

    record.modified_ms = 10 * DAY_MS + 1;
    ck_assert_uint_eq(rules_common_prefix(rules).length, strlen("logs/"));
    ck_assert_int_eq(rules_evaluate(rules, key, &version, 14 * DAY_MS - 1, DAY_MS).action,
                     OUTCOME_KEEP);
    ck_assert_int_eq(rules_evaluate(rules, key, &version, 14 * DAY_MS, DAY_MS).action,
                     OUTCOME_EXPIRE);

    /* An old version's age counts from when it was replaced. */
    version.replaced_ms = 100 * DAY_MS + 1;
    ck_assert_int_eq(rules_evaluate(rules, key, &version, 102 * DAY_MS - 1, DAY_MS).action,
                     OUTCOME_KEEP);
    ck_assert_int_eq(rules_evaluate(rules, key, &version, 102 * DAY_MS, DAY_MS).action,
                     OUTCOME_REMOVE);
    rules_free(rules);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, xml_is_bounded_and_has_no_entities);
    tcase_add_test(tests, xml_text_stays_text);
    tcase_add_test(tests, nothing_falls_through_to_another_operation);
    tcase_add_test(tests, every_document_has_a_schema);
    tcase_add_test(tests, no_row_hides_another);
    tcase_add_test(tests, only_a_subdomain_names_a_bucket);
    tcase_add_loop_test(tests, ranges_at_their_limits, 0, ARRAY_SIZE(range_cases));
    tcase_add_test(tests, rules_act_at_midnight_and_not_before);
}
