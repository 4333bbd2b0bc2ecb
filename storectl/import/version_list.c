#include "storectl/import/version_list.h"

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "storectl/import/details.h"

void entries_free(struct entries *entries)
{
    for (size_t i = 0; i < entries->count; i++) {
        struct entry *entry = &entries->items[i];

        free(entry->key);
        free(entry->id);
        free(entry->etag);
        json_decref(entry->details);
    }
    free(entries->items);
    *entries = (struct entries){0};
}

struct version_list version_list_start(enum side side, const char *bucket)
{
    return (struct version_list){side, bucket,
                                 .query = object_of("versions", "", "encoding-type", "url",
                                                    "metadata", "true", "origin",
                                                    side == SIDE_HERE ? "import" : NULL, NULL)};
}

void version_list_free(struct version_list *list)
{
    entries_free(&list->page);
    json_decref(list->query);
}

static int64_t number_at(const json_t *object, const char *path)
{
    uint64_t number = 0;

    return parse_u64(member_text(object, path), &number) && number <= INT64_MAX / 2
               ? (int64_t)number
               : 0;
}

static void read_key(const json_t *page, const char *spelling, struct text *key)
{
    if (member_is(page, "EncodingType", "url"))
        query_decode(key, spelling, strlen(spelling));
    else
        text_add(key, spelling);
}

static struct entry read_entry(const json_t *page, const json_t *item, const char *remote)
{
    const json_t *fields = member(item, "value");
    const char *id = member_text(fields, "VersionId");
    const char *etag = member_text(fields, "ETag");
    struct text key = {0};
    struct entry entry = {.id = xstrdup(id[0] ? id : "null"),
                          .size = (uint64_t)number_at(fields, "Size"),
                          .modified_ms = number_at(fields, "Origin.Modified"),
                          .order_us = number_at(fields, "Origin.Order"),
                          .is_marker = member_is(item, "name", "DeleteMarker"),
                          .is_latest = !member_is(fields, "IsLatest", "false"),
                          .is_imported = member_is(fields, "Origin.Source", remote)};

    etag += etag[0] == '"';
    entry.etag = xstrndup(etag, entry.is_marker ? 0 : strcspn(etag, "\""));
    if (!entry.modified_ms)
        entry.modified_ms = time_from_iso(member_text(fields, "LastModified"));
    if (member(fields, "UserMetadata")) {
        entry.details = details_from_headers(member(fields, "UserMetadata"));
        json_object_set_new(entry.details, "tags",
                            tags_from_query(member_text(fields, "UserTags")));
    }

    read_key(page, member_text(fields, "Key"), &key);
    entry.has_bad_key =
        !key.length || strlen(key.data) < key.length || !utf8_is_valid(key.data, key.length);
    if (entry.has_bad_key) {
        SCOPED_TEXT raw = key;

        key = (struct text){0};
        text_add_printable(&key, text_string(&raw), raw.length);
    }
    entry.key = text_take(&key);
    return entry;
}

static int compare_places(const void *left, const void *right, void *entries)
{
    size_t i = *(const size_t *)left;
    size_t j = *(const size_t *)right;
    const struct entry *a = (const struct entry *)entries + i;
    const struct entry *b = (const struct entry *)entries + j;
    int order = strcmp(a->key, b->key);

    if (order || a->is_latest != b->is_latest)
        return order ? order : b->is_latest - a->is_latest;
    if (a->modified_ms != b->modified_ms)
        return a->modified_ms > b->modified_ms ? -1 : 1;
    return (i > j) - (i < j);
}

/* S3 lists each key's versions and markers together, the newest first. Some stores list a page's
 * markers apart, which leaves only their times to go by. */
static void merge_markers(struct entries *page)
{
    size_t switches = 0;
    bool is_in_order = true;

    for (size_t i = 1; i < page->count; i++) {
        const struct entry *entry = &page->items[i];
        int order = strcmp(entry[-1].key, entry->key);

        switches += entry[-1].is_marker != entry->is_marker;
        is_in_order &= order < 0 || (order == 0 && !entry->is_latest);
    }
    if (is_in_order || switches != 1)
        return;

    size_t *places = xcalloc(page->count, sizeof *places);
    struct entry *listed = xmemdup(page->items, page->count * sizeof *listed);
    for (size_t i = 0; i < page->count; i++)
        places[i] = i;
    qsort_r(places, page->count, sizeof *places, compare_places, listed);
    for (size_t i = 0; i < page->count; i++)
        page->items[i] = listed[places[i]];
    free(places);
    free(listed);
}

static enum status advance(const json_t *page, json_t *query, struct error *error)
{
    json_auto_t *before = json_copy(query);

    if (member(query, "list-type")) {
        set_text(query, "continuation-token", member_text(page, "NextContinuationToken"));
    } else {
        const char *id = member_text(page, "NextVersionIdMarker");
        SCOPED_TEXT key = {0};

        read_key(page, member_text(page, "NextKeyMarker"), &key);
        set_text(query, "key-marker", text_string(&key));
        json_object_del(query, "version-id-marker");
        set_text(query, "version-id-marker", id[0] ? id : NULL);
    }
    if (json_equal(before, query) ||
        !(member_text(query, "key-marker")[0] || member_text(query, "continuation-token")[0]))
        return error_set(error, STATUS_CORRUPT, "a page of the listing does not lead to the next");
    return STATUS_OK;
}

enum status version_list_parse_page(const struct text *xml, const char *remote, json_t *query,
                                    struct entries *page, bool *is_last, struct error *error)
{
    json_auto_t *document =
        xml_to_json_with_items(xml, (const char *[]){"Version", "DeleteMarker", "Contents", NULL});
    size_t i;
    json_t *item;

    if (!member(document, "IsTruncated"))
        return error_set(error, STATUS_CORRUPT, "the answer is not a listing of S3");
    *is_last = !member_is(document, "IsTruncated", "true");
    if (!*is_last)
        TRY(advance(document, query, error));
    json_array_foreach(member(document, "items"), i, item)
        *ARRAY_PUSH(page->items, page->count) = read_entry(document, item, remote);
    merge_markers(page);
    return STATUS_OK;
}

static enum status read_page(struct version_list *list, struct bridge *bridge, long *http_status,
                             struct error *error)
{
    json_t *read = read_of("GET", list->bucket, NULL, NULL, NULL, NULL);
    SCOPED_RESPONSE response = {0};

    json_object_update(member(read, "query"), list->query);

    enum status status = bridge_read(bridge, list->side, read, NULL, &response, error);
    *http_status = response.status;
    TRY(status);
    return version_list_parse_page(&response.body, bridge->remote, list->query, &list->page,
                                   &list->has_ended, error);
}

/* A source may refuse MinIO's ?metadata, or spoil its XML with it, or have no versions at all. */
static enum status fetch_page(struct version_list *list, struct bridge *bridge, struct error *error)
{
    json_t *query = list->query;
    long http_status;
    enum status status = read_page(list, bridge, &http_status, error);

    if (list->side == SIDE_HERE)
        return status;
    if ((status == STATUS_CORRUPT || status == STATUS_CONFLICT) &&
        json_object_del(query, "metadata") == 0)
        status = read_page(list, bridge, &http_status, error);
    if (http_status == 501 && !list->has_begun) {
        json_object_del(query, "versions");
        set_text(query, "list-type", "2");
        status = read_page(list, bridge, &http_status, error);
    }
    return status;
}

enum status version_list_peek(struct version_list *list, struct bridge *bridge, const char **key,
                              struct error *error)
{
    while (list->next == list->page.count && !list->has_ended) {
        entries_free(&list->page);
        list->next = 0;
        TRY(fetch_page(list, bridge, error));
        list->has_begun = true;
    }
    *key = list->next < list->page.count ? list->page.items[list->next].key : NULL;
    return STATUS_OK;
}

enum status version_list_take(struct version_list *list, struct bridge *bridge, const char *key,
                              struct entries *entries, struct error *error)
{
    while (entries->count < RUN_MAX_VERSIONS) {
        const char *next;

        TRY(version_list_peek(list, bridge, &next, error));
        if (!next || strcmp(next, key) != 0)
            break;

        struct entry *entry = &list->page.items[list->next++];
        *ARRAY_PUSH(entries->items, entries->count) = *entry;
        *entry = (struct entry){0};
    }
    return STATUS_OK;
}
