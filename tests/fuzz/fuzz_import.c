/* A byte that picks what follows: MinIO's archive of identities; the files of one, between form
 * feeds; or XML from the source of an import. No translated policy allows anything but S3, and
 * every key of a listing can be sent in a request. */
#include <zip.h>

#include "common/base/scoped.h"
#include "storectl/import/details.h"
#include "storectl/import/iam_archive.h"
#include "storectl/import/iam_plan.h"
#include "storectl/import/minio_policy.h"
#include "storectl/import/version_list.h"
#include "tests/fuzz/fuzz.h"

static void translate(const json_t *original)
{
    json_auto_t *remarks = json_array();
    json_auto_t *policy = minio_identity_policy(original, false, remarks);
    size_t i, j;
    json_t *statement, *action;

    json_array_foreach(member(policy, "Statement"), i, statement) {
        REQUIRE(member(statement, "Action") && !member(statement, "NotAction"));
        REQUIRE(!member_is(statement, "Effect", "Deny") || minio_policy_denies(original));
        json_array_foreach(member(statement, "Action"), j, action)
            REQUIRE(!strncmp(json_string_value(action), "s3:", 3) &&
                    !strchr(json_string_value(action), '*'));
    }
    json_decref(minio_bucket_policy(original, remarks));
}

static void read_archive(struct bytes zip)
{
    json_auto_t *archive = NULL;
    struct error error = {""};
    const char *name;
    json_t *policy;

    if (iam_archive_parse(zip, &archive, &error) != STATUS_OK) {
        REQUIRE(error.message[0]);
        return;
    }

    json_auto_t *plan = iam_plan_make(archive, NULL, FUZZ_NOW_MS);
    REQUIRE(json_object_size(member(plan, "users")) >= json_object_size(member(archive, "users")));
    json_object_foreach(member(plan, "policies"), name, policy)
        translate(member(policy, "original"));
}

/* A mutation of packed bytes would hardly pass their CRC. */
static void pack_and_read(struct bytes input)
{
    static const char *const names[] = {
        "policies.json",      "users.json",          "groups.json",          "svcaccts.json",
        "user_mappings.json", "group_mappings.json", "stsuser_mappings.json"};
    zip_source_t *packed = zip_source_buffer_create(NULL, 0, 0, NULL);
    zip_t *zip = zip_open_from_source(packed, ZIP_TRUNCATE, NULL);
    SCOPED_TEXT bytes = {0};
    char chunk[4096];

    zip_source_keep(packed);
    for (size_t i = 0; i < ARRAY_SIZE(names) && (input.length || !i); i++) {
        struct bytes file = take_until(&input, "\f");

        zip_file_add(zip, names[i], zip_source_buffer(zip, file.data, file.length, 0), 0);
        zip_set_file_compression(zip, i, ZIP_CM_STORE, 0);
    }
    REQUIRE(zip_close(zip) == 0 && zip_source_open(packed) == 0);
    for (zip_int64_t length; (length = zip_source_read(packed, chunk, sizeof chunk)) > 0;)
        text_append(&bytes, chunk, (size_t)length);
    zip_source_free(packed);
    read_archive(bytes_of(bytes.data, bytes.length));
}

static void read_xml(struct bytes input)
{
    json_auto_t *query = json_object();
    struct entries page = {0};
    SCOPED_TEXT xml = {0};
    bool is_last;

    text_append(&xml, input.data, input.length);
    version_list_parse_page(&xml, "remote", query, &page, &is_last, NULL);
    for (size_t i = 0; i < page.count; i++) {
        const struct entry *entry = &page.items[i];

        REQUIRE(utf8_is_valid(entry->key, strlen(entry->key)) && entry->id[0]);
        REQUIRE(entry->has_bad_key || entry->key[0]);
        time_to_iso(entry->modified_ms);
    }
    entries_free(&page);

    json_auto_t *tags = tags_from_xml(&xml);
    SCOPED_STRING *encoded = tags_to_query(tags);
    json_auto_t *decoded = tags_from_query(encoded);
    REQUIRE(!tags || json_equal(tags, decoded));
    free(tags_to_xml(tags));
    acl_is_shared(&xml);
}

void fuzz_one(struct bytes input)
{
    static void (*const readers[])(struct bytes input) = {read_archive, pack_and_read, read_xml};
    size_t choice = take_byte(&input) % ARRAY_SIZE(readers);

    readers[choice](input);
}
