#include "repaird/replication/wire.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/origins.h"
#include "common/net/s3/xml.h"

#define XMLNS " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\""

/* By Record.checksum_kind. */
static const struct checksum_traits {
    const char *name;
    const char *header;
    size_t bytes;
} checksums[] = {
    {0},
    {"CRC32", "x-amz-checksum-crc32", 4},
    {"CRC32C", "x-amz-checksum-crc32c", 4},
    {"CRC64NVME", "x-amz-checksum-crc64nvme", 8},
    {"SHA1", "x-amz-checksum-sha1", 20},
    {"SHA256", "x-amz-checksum-sha256", 32},
};

const struct aspect_traits aspects[] = {
    [ASPECT_TAGS] = {"tagging", WIRE_HEADER("tags-changed"), "tags"},
    [ASPECT_RETENTION] = {"retention", WIRE_HEADER("retention-changed"), "retention"},
    [ASPECT_HOLD] = {"legal-hold", WIRE_HEADER("hold-changed"), "legal hold"},
};

int64_t aspect_changed_ms(const Object__Record *record, enum aspect aspect)
{
    return (int64_t[]){record->tags_changed_ms, record->retention_changed_ms,
                       record->hold_changed_ms}[aspect];
}

int64_t aspect_sent_ms(const Object__Copy *copy, enum aspect aspect)
{
    return (int64_t[]){copy->tags_changed_ms, copy->retention_changed_ms,
                       copy->hold_changed_ms}[aspect];
}

bool record_is_sealed(const Object__Record *record)
{
    return record->encryption == OBJECT__ENCRYPTION__CUSTOMER_KEY ||
           record->encryption == OBJECT__ENCRYPTION__KMS_KEY;
}

/* A header's value may be any bytes. */
static void set_header(json_t *headers, const char *name, const char *value)
{
    json_object_set_new_nocheck(headers, name, json_string_nocheck(value));
}

static void set_time(json_t *headers, const char *name, int64_t time)
{
    if (time)
        json_object_set_new(headers, name, json_sprintf("%" PRId64, time));
}

struct iso_time {
    char chars[48];
};

static struct iso_time iso_time(int64_t time_ms)
{
    struct iso_time text;
    time_t seconds = time_ms / 1000;
    struct tm parts;
    size_t length = strftime(text.chars, sizeof text.chars, "%FT%T", gmtime_r(&seconds, &parts));

    snprintf(text.chars + length, sizeof text.chars - length, ".%03dZ", (int)(time_ms % 1000));
    return text;
}

static const char *mode_name(const Object__Record *record)
{
    return record->lock_mode == OBJECT__LOCK_MODE__COMPLIANCE ? "COMPLIANCE" : "GOVERNANCE";
}

static const char *hold_name(const Object__Record *record)
{
    return record->legal_hold == OBJECT__LEGAL_HOLD__ON ? "ON" : "OFF";
}

static void set_tags(json_t *headers, const Object__Record *record)
{
    SCOPED_TEXT query = {0};

    fields_add_query(&query, record->tags, record->n_tags);
    if (record->n_tags)
        set_header(headers, "x-amz-tagging", query.data);
}

/* Other stores refuse a date that has passed. */
static void set_locks(json_t *headers, const Object__Record *record, int64_t earliest_ms)
{
    if (record->lock_mode && record->retain_until_ms > earliest_ms) {
        set_header(headers, "x-amz-object-lock-mode", mode_name(record));
        set_header(headers, "x-amz-object-lock-retain-until-date",
                   iso_time(record->retain_until_ms).chars);
    }
    if (record->legal_hold)
        set_header(headers, "x-amz-object-lock-legal-hold", hold_name(record));
}

/* Not every store takes these, and a seal has its own. NULL if none is to be sent. */
static const struct checksum_traits *checksum_to_send(const Object__Record *record, uint32_t kind,
                                                      bool keeps_origins)
{
    bool is_sent =
        keeps_origins && !record_is_sealed(record) && kind && kind < ARRAY_SIZE(checksums);

    return is_sent ? &checksums[kind] : NULL;
}

struct checksum_text {
    char chars[BASE64_SIZE(PART_CHECKSUM_MAX_BYTES)];
};

static struct checksum_text checksum_text(const uint8_t *checksum, size_t length)
{
    struct checksum_text text;

    base64_encode(text.chars, checksum, MIN(length, PART_CHECKSUM_MAX_BYTES));
    return text;
}

static void set_body(json_t *headers, const Object__Record *record)
{
    const struct checksum_traits *checksum = checksum_to_send(record, record->checksum_kind, true);
    struct etag etag = record_etag(record);

    if (etag.chars[0]) {
        etag.chars[strlen(etag.chars) - 1] = '\0';
        set_header(headers, WIRE_HEADER("etag"), etag.chars + 1);
    }
    if (checksum && record->part_count) {
        set_header(headers, "x-amz-checksum-algorithm", checksum->name);
        set_header(headers, "x-amz-checksum-type",
                   record->checksum_is_composite ? "COMPOSITE" : "FULL_OBJECT");
    } else if (checksum) {
        set_header(headers, checksum->header,
                   checksum_text(record->checksum.data, record->checksum.len).chars);
    }
    if (record_is_sealed(record)) {
        SCOPED_STRING *seal = record_seal(record);
        set_header(headers, WIRE_HEADER("sealed"), seal);
    } else if (record->encryption == OBJECT__ENCRYPTION__CLUSTER_KEY) {
        set_header(headers, "x-amz-server-side-encryption", "AES256");
    }
}

json_t *wire_version_headers(const struct version *version, bool keeps_origins, int64_t now_ms)
{
    const Object__Record *record = version->record;
    json_t *headers = json_object();

    if (keeps_origins) {
        set_header(headers, WIRE_HEADER("version-id"), version_id(version).chars);
        set_time(headers, WIRE_HEADER("modified"), record->modified_ms);
        set_time(headers, WIRE_HEADER("order"), version_order_us(version));
    }
    if (version->is_marker)
        return headers;

    for (size_t i = 0; i < record->n_headers; i++)
        set_header(headers, record->headers[i]->name, record->headers[i]->value);
    set_tags(headers, record);
    set_locks(headers, record, keeps_origins ? 0 : now_ms);
    if (keeps_origins) {
        set_body(headers, record);
        for (enum aspect aspect = 0; aspect < ASPECT_COUNT; aspect++)
            set_time(headers, aspects[aspect].time_header, aspect_changed_ms(record, aspect));
    }
    return headers;
}

json_t *wire_part_headers(const Object__Record *record, const struct part *part, bool keeps_origins)
{
    const struct checksum_traits *checksum =
        checksum_to_send(record, part->checksum_kind, keeps_origins);
    json_t *headers = json_object();

    if (checksum)
        set_header(headers, checksum->header, checksum_text(part->checksum, checksum->bytes).chars);
    if (record_is_sealed(record)) {
        SCOPED_STRING *seal = part_seal(part);
        set_header(headers, WIRE_HEADER("sealed"), seal);
    }
    return headers;
}

static void add_element(struct text *document, const char *name, const char *text)
{
    text_printf(document, "<%s>", name);
    xml_add_escaped(document, text, strlen(text));
    text_printf(document, "</%s>", name);
}

void wire_add_part(struct text *completion, const Object__Record *record, const struct part *part,
                   const char *etag, bool keeps_origins)
{
    const struct checksum_traits *checksum =
        checksum_to_send(record, record->checksum_kind, keeps_origins);

    text_printf(completion, "<Part><PartNumber>%u</PartNumber>", part->number);
    add_element(completion, "ETag", etag);
    if (checksum && part->checksum_kind == record->checksum_kind)
        text_printf(completion, "<Checksum%s>%s</Checksum%s>", checksum->name,
                    checksum_text(part->checksum, checksum->bytes).chars, checksum->name);
    text_add(completion, "</Part>");
}

void wire_add_aspect(struct text *document, const Object__Record *record, enum aspect aspect)
{
    if (aspect == ASPECT_TAGS) {
        text_add(document, "<Tagging" XMLNS "><TagSet>");
        for (size_t i = 0; i < record->n_tags; i++) {
            text_add(document, "<Tag>");
            add_element(document, "Key", record->tags[i]->name);
            add_element(document, "Value", record->tags[i]->value);
            text_add(document, "</Tag>");
        }
        text_add(document, "</TagSet></Tagging>");
    } else if (aspect == ASPECT_RETENTION) {
        text_add(document, "<Retention" XMLNS ">");
        if (record->lock_mode) {
            add_element(document, "Mode", mode_name(record));
            add_element(document, "RetainUntilDate", iso_time(record->retain_until_ms).chars);
        }
        text_add(document, "</Retention>");
    } else {
        text_printf(document, "<LegalHold" XMLNS "><Status>%s</Status></LegalHold>",
                    hold_name(record));
    }
}

/* Stores differ in the fraction of a second that they keep. The destination may have a default
 * retention of its own, so a version that has never had one is not held to that. */
bool wire_shows_retention(const json_t *headers, const Object__Record *record, int64_t now_ms)
{
    const char *date = member_text(headers, "x-amz-object-lock-retain-until-date");
    size_t seconds_length = strlen("1970-01-01T00:00:00");

    if (!record->lock_mode || record->retain_until_ms <= now_ms)
        return !record->retention_changed_ms ||
               strncmp(date, iso_time(now_ms).chars, seconds_length) <= 0;
    return member_is(headers, "x-amz-object-lock-mode", mode_name(record)) &&
           strncmp(date, iso_time(record->retain_until_ms).chars, seconds_length) == 0;
}

bool wire_shows_hold(const json_t *headers, const Object__Record *record)
{
    return member_is(headers, "x-amz-object-lock-legal-hold", "ON") ==
           (record->legal_hold == OBJECT__LEGAL_HOLD__ON);
}

bool wire_shows_tags(const json_t *tagging, const Object__Record *record)
{
    const json_t *tags = member(tagging, "TagSet.Tag");
    const json_t *tag;
    size_t i;

    json_array_foreach(tags, i, tag) {
        const char *value = fields_find(record->tags, record->n_tags, member_text(tag, "Key"));

        if (!value || !member_is(tag, "Value", value))
            return false;
    }
    return json_array_size(tags) == record->n_tags;
}
