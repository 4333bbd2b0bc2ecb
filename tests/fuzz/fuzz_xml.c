/* An XML document, read as rules of lifecycle and of replication, and as tags. What is accepted and
 * written out again must be accepted again, and mean the same. Any text must come back from an
 * element as it went in. */
#include "gateway/s3/api/tags.h"
#include "gateway/s3/lifecycle/rules.h"
#include "gateway/s3/replication/rules_xml.h"
#include "tests/fuzz/fuzz.h"

enum {
    DAY_MS = 24 * 60 * 60 * 1000
};

static struct bytes bytes_in(const struct text *text)
{
    return bytes_of(text_string(text), text->length);
}

/* Appends the document that the gateway would answer with. */
static bool restate_rules(struct bytes document, struct text *restated)
{
    struct xml_element *root = NULL;
    struct text stored = {0};
    struct error detail;
    bool accepted = xml_parse(document, "LifecycleConfiguration", &root, &detail) == S3_OK &&
                    rules_from_xml(root, 0, &stored, &detail) == S3_OK;

    if (accepted) {
        Lifecycle__Rules *rules = rules_unpack(&stored);
        struct version version = {.record = record_new()};
        REQUIRE(rules);
        version.record->modified_ms = FUZZ_NOW_MS;
        rules_evaluate(rules, rules_common_prefix(rules), &version, FUZZ_NOW_MS + DAY_MS, DAY_MS);
        rules_upload_deadline(rules, bytes_of_string("key"), version.record, DAY_MS);
        rules_to_xml(rules, restated);
        record_free(version.record);
        rules_free(rules);
    }
    text_free(&stored);
    xml_free(root);
    return accepted;
}

static bool restate_replication(struct bytes document, struct text *restated)
{
    struct xml_element *root = NULL;
    Replication__Rules *rules = replication_rules_new();
    struct text stored = {0};
    struct error detail;
    bool accepted = xml_parse(document, "ReplicationConfiguration", &root, &detail) == S3_OK &&
                    replication_from_xml(root, rules, &detail) == S3_OK;

    if (accepted) {
        struct version version = {.record = record_new()};

        replication_rules_pack(rules, &stored);
        replication_rules_free(rules);
        REQUIRE((rules = replication_rules_unpack(&stored)));
        replication_status_of(rules, bytes_of_string(rules->rules[0]->prefix), &version);
        replication_to_xml(rules, restated);
        record_free(version.record);
    }
    replication_rules_free(rules);
    text_free(&stored);
    xml_free(root);
    return accepted;
}

static bool restate_tags(struct bytes document, struct text *restated)
{
    struct xml_element *root = NULL;
    Object__Field **tags = NULL;
    size_t count = 0;
    struct error detail;
    bool accepted = xml_parse(document, "Tagging", &root, &detail) == S3_OK &&
                    tags_from_document(root, OBJECT_MAX_TAGS, &tags, &count, &detail) == S3_OK;

    if (accepted) {
        text_add(restated, "<Tagging><TagSet>");
        tags_add_xml(restated, tags, count);
        text_add(restated, "</TagSet></Tagging>");
    }
    fields_clear(&tags, &count);
    xml_free(root);
    return accepted;
}

static void check_restating(bool (*restate)(struct bytes, struct text *), struct bytes document)
{
    struct text once = {0};
    struct text twice = {0};

    if (restate(document, &once))
        REQUIRE(restate(bytes_in(&once), &twice) && texts_equal(&once, &twice));
    text_free(&once);
    text_free(&twice);
}

static void check_text_stays_text(struct bytes text)
{
    struct xml_element *root = NULL;
    struct text document = {0};

    /* XML 1.0 has no spelling for most control characters, so a reader may refuse them. */
    xml_add_bytes(&document, "Key", text);
    if (utf8_is_valid(text.data, text.length) && !memchr(text.data, '\0', text.length) &&
        xml_parse_stored(bytes_in(&document), "Key", &root, NULL) == S3_OK)
        REQUIRE(!root->children && bytes_compare(bytes_in(&root->text), text) == 0);
    xml_free(root);
    text_free(&document);
}

void fuzz_one(struct bytes input)
{
    check_restating(restate_rules, input);
    check_restating(restate_replication, input);
    check_restating(restate_tags, input);
    check_text_stays_text(input);
}
