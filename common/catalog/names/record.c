#include "common/catalog/names/record.h"

#include <stdio.h>

#include "common/base/util.h"

enum {
    RECORD_FORMAT = 1,
    RECORD_KNOWN_FEATURES = RECORD_FEATURE_CUSTOMER_KEY | RECORD_FEATURE_KMS_KEY |
                            RECORD_FEATURE_COMPRESSED | RECORD_FEATURE_ORIGIN,
    RECORD_USUAL_BYTES = 512
};

Object__Record *record_new(void)
{
    Object__Record *record = xmalloc(sizeof *record);

    object__record__init(record);
    return record;
}

void record_set_string(char **member, const char *value)
{
    char *copy = xstrdup(value);

    if (*member != protobuf_c_empty_string)
        free(*member);
    *member = copy;
}

void record_set_bytes(ProtobufCBinaryData *member, struct bytes value)
{
    uint8_t *copy = value.length ? xmemdup(value.data, value.length) : NULL;

    free(member->data);
    *member = (ProtobufCBinaryData){.len = value.length, .data = copy};
}

void record_set_place(Object__Record *record, const char *version_id, int64_t order_us)
{
    if (!record->place) {
        record->place = xmalloc(sizeof *record->place);
        object__place__init(record->place);
    }
    record_set_string(&record->place->version_id, version_id);
    record->place->order_us = order_us;
}

void fields_add(Object__Field ***fields, size_t *count, const char *name, const char *value)
{
    Object__Field *field = xmalloc(sizeof *field);

    object__field__init(field);
    field->name = xstrdup(name);
    field->value = xstrdup(value);
    *fields = xreallocarray(*fields, *count + 1, sizeof(Object__Field *));
    (*fields)[(*count)++] = field;
}

void fields_clear(Object__Field ***fields, size_t *count)
{
    for (size_t i = 0; i < *count; i++)
        protobuf_c_message_free_unpacked(&(*fields)[i]->base, NULL);
    free(*fields);
    *fields = NULL;
    *count = 0;
}

void fields_copy(Object__Field ***fields, size_t *count, Object__Field *const *source,
                 size_t source_count)
{
    fields_clear(fields, count);
    for (size_t i = 0; i < source_count; i++)
        fields_add(fields, count, source[i]->name, source[i]->value);
}

void fields_add_query(struct text *out, Object__Field *const *fields, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        text_add(out, i ? "&" : "");
        text_add_uri_encoded(out, fields[i]->name, strlen(fields[i]->name), false);
        text_add_char(out, '=');
        text_add_uri_encoded(out, fields[i]->value, strlen(fields[i]->value), false);
    }
}

const char *fields_find(Object__Field *const *fields, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++) {
        if (strcmp(fields[i]->name, name) == 0)
            return fields[i]->value;
    }
    return NULL;
}

void record_pack(const Object__Record *record, struct text *packed)
{
    Object__Record stamped = *record;
    uint8_t usual[RECORD_USUAL_BYTES];

    stamped.format = RECORD_FORMAT;
    size_t size = object__record__get_packed_size(&stamped);
    uint8_t *bytes = size <= sizeof usual ? usual : xmalloc(size);

    object__record__pack(&stamped, bytes);
    text_truncate(packed, 0);
    text_append(packed, bytes, size);
    if (bytes != usual)
        free(bytes);
}

static enum status check_record(const Object__Record *record)
{
    if (record->format > RECORD_FORMAT || (record->required_features & ~RECORD_KNOWN_FEATURES))
        return STATUS_UNSUPPORTED;
    if (record->format == 0 || (record->md5.len && record->md5.len != RECORD_MD5_BYTES))
        return STATUS_CORRUPT;
    if ((record->encryption == OBJECT__ENCRYPTION__KMS_KEY) != (record->kms != NULL))
        return STATUS_CORRUPT;
    if (record_is_compressed(record) != !!(record->required_features & RECORD_FEATURE_COMPRESSED))
        return STATUS_CORRUPT;
    return STATUS_OK;
}

enum status record_unpack(struct bytes packed, Object__Record **record)
{
    *record = object__record__unpack(NULL, packed.length, packed.data);
    if (!*record)
        return STATUS_CORRUPT;

    enum status status = check_record(*record);
    if (status != STATUS_OK) {
        record_free(*record);
        *record = NULL;
    }
    return status;
}

void record_free(Object__Record *record)
{
    if (record)
        object__record__free_unpacked(record, NULL);
}

struct etag etag_of(const uint8_t md5[RECORD_MD5_BYTES], uint32_t part_count)
{
    struct etag etag = {"\""};
    char *end = etag.chars + 1 + (size_t)2 * RECORD_MD5_BYTES;

    hex_encode(etag.chars + 1, md5, RECORD_MD5_BYTES);
    if (part_count)
        snprintf(end, etag.chars + sizeof etag.chars - end, "-%u\"", part_count);
    else
        *end = '"';
    return etag;
}

struct etag record_etag(const Object__Record *record)
{
    if (record->origin && record->origin->etag[0]) {
        struct etag given;

        snprintf(given.chars, sizeof given.chars, "\"%s\"", record->origin->etag);
        return given;
    }
    return record->md5.len ? etag_of(record->md5.data, record->part_count) : (struct etag){""};
}

bool record_has_body_key(const Object__Record *record)
{
    return record->encryption == OBJECT__ENCRYPTION__CUSTOMER_KEY ||
           record->encryption == OBJECT__ENCRYPTION__KMS_KEY;
}

void record_set_packing(Object__Record *record, uint64_t packed_size, uint64_t bare_size)
{
    record->packed_size = packed_size;
    record->bare_size = bare_size;
    record->required_features &= ~(uint32_t)RECORD_FEATURE_COMPRESSED;
    if (packed_size)
        record->required_features |= RECORD_FEATURE_COMPRESSED;
}

bool record_is_locked(const Object__Record *record, int64_t now_ms, bool bypass_governance)
{
    if (record->legal_hold == OBJECT__LEGAL_HOLD__ON)
        return true;
    if (record->lock_mode == OBJECT__LOCK_MODE__NONE || record->retain_until_ms <= now_ms)
        return false;
    return record->lock_mode != OBJECT__LOCK_MODE__GOVERNANCE || !bypass_governance;
}
