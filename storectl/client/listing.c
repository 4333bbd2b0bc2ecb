#include "storectl/client/listing.h"

#include <curl/curl.h>

#include "common/base/json.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"

/* Keys come percent-encoded, because XML cannot carry every character. */
static json_t *decode_key(const char *encoded)
{
    int length = 0;
    char *decoded = curl_easy_unescape(NULL, encoded, 0, &length);
    json_t *key = json_stringn(decoded, (size_t)length);
    curl_free(decoded);
    return key;
}

static json_t *describe_object(const json_t *item)
{
    uint64_t size = 0;
    parse_u64(member_text(item, "Size"), &size);
    return json_pack("{s:o, s:I, s:s, s:s, s:s}", "key", decode_key(member_text(item, "Key")),
                     "size", (json_int_t)size, "modified", member_text(item, "LastModified"),
                     "etag", member_text(item, "ETag"), "storage_class",
                     member_text(item, "StorageClass"));
}

static json_t *describe_version(const json_t *item)
{
    json_t *entry = describe_object(member(item, "value"));
    set_text(entry, "version", member_text(item, "value.VersionId"));
    json_object_set_new(entry, "latest", json_boolean(member_is(item, "value.IsLatest", "true")));
    json_object_set_new(entry, "delete_marker",
                        json_boolean(member_is(item, "name", "DeleteMarker")));
    return entry;
}

static json_t *entries_of(const json_t *page)
{
    json_t *entries = json_array();
    size_t i;
    const json_t *item;
    json_array_foreach(member(page, "CommonPrefixes"), i, item)
        json_array_append_new(
            entries, json_pack("{s:o}", "prefix", decode_key(member_text(item, "Prefix"))));
    json_array_foreach(member(page, "Contents"), i, item)
        json_array_append_new(entries, describe_object(item));
    json_array_foreach(member(page, "items"), i, item)
        json_array_append_new(entries, describe_version(item));
    return entries;
}

struct listing listing_start(const char *bucket, const char *prefix, bool by_folder)
{
    return (struct listing){
        .path = xasprintf("/%s", bucket),
        .query = object_of("list-type", "2", "encoding-type", "url", "prefix", prefix, "delimiter",
                           by_folder ? "/" : NULL, NULL),
    };
}

struct listing listing_start_versions(const char *bucket, const char *prefix, bool by_folder)
{
    struct listing listing = listing_start(bucket, prefix, by_folder);
    json_object_del(listing.query, "list-type");
    set_text(listing.query, "versions", "");
    return listing;
}

void listing_free(struct listing *listing)
{
    free(listing->path);
    json_decref(listing->query);
}

static enum status next_versions(struct listing *listing, struct client *client, json_t **entries,
                                 struct error *error)
{
    SCOPED_RESPONSE response = {0};
    TRY(client_send(client, &(struct request){"GET", listing->path, .query = listing->query},
                    &response, error));

    json_auto_t *page =
        xml_to_json_with_items(&response.body, (const char *[]){"Version", "DeleteMarker", NULL});
    if (!member(page, "IsTruncated"))
        return error_set(error, STATUS_CORRUPT, "the reply is no listing of versions");

    const char *version = member_text(page, "NextVersionIdMarker");
    listing->has_ended = !member_is(page, "IsTruncated", "true");
    json_object_set_new(listing->query, "key-marker",
                        decode_key(member_text(page, "NextKeyMarker")));
    json_object_del(listing->query, "version-id-marker");
    set_text(listing->query, "version-id-marker", version[0] ? version : NULL);
    *entries = entries_of(page);
    return STATUS_OK;
}

enum status listing_next(struct listing *listing, struct client *client, json_t **entries,
                         struct error *error)
{
    if (member(listing->query, "versions"))
        return next_versions(listing, client, entries, error);

    json_auto_t *page = NULL;
    TRY(client_ask(client, &(struct request){"GET", listing->path, .query = listing->query}, &page,
                   error));
    const char *token = member_text(page, "NextContinuationToken");
    set_text(listing->query, "continuation-token", token);
    listing->has_ended = !token[0];
    *entries = entries_of(page);
    return STATUS_OK;
}
