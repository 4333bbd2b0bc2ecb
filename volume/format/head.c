/* One function lists the fields of each struct, and serves for both writing and reading them. */
#include "volume/format/head.h"

#include "common/base/util.h"
#include "common/codec/checksum.h"

#define MAGIC "SSVOLUME"

enum {
    AT_VERSION = 8,
    AT_CRC = 12,
    AT_FIELDS = 16,

    /* A head is padded to a multiple of this, so that a bucket at its quota takes most changes. */
    PADDING_BYTES = 4096
};

struct fields {
    struct text *out; /* NULL when reading */
    struct bytes in;
    bool is_bad;
};

static void raw(struct fields *fields, void *data, size_t length)
{
    if (fields->out) {
        text_append(fields->out, data, length);
    } else if (length <= fields->in.length) {
        memcpy(data, fields->in.data, length);
        fields->in = bytes_of(fields->in.data + length, fields->in.length - length);
    } else {
        fields->is_bad = true;
    }
}

static void require(struct fields *fields, bool condition)
{
    fields->is_bad |= !condition;
}

static void u32(struct fields *fields, uint32_t *value)
{
    uint32_t stored = htole32(*value);
    raw(fields, &stored, sizeof stored);
    if (!fields->out)
        *value = le32toh(stored);
}

static void u64(struct fields *fields, uint64_t *value)
{
    uint64_t stored = htole64(*value);
    raw(fields, &stored, sizeof stored);
    if (!fields->out)
        *value = le64toh(stored);
}

static void count(struct fields *fields, uint32_t *value, uint32_t max)
{
    u32(fields, value);
    require(fields, *value <= max);
    if (fields->is_bad && !fields->out)
        *value = 0;
}

static void string(struct fields *fields, char *text, size_t size)
{
    uint32_t length = (uint32_t)strlen(text);
    count(fields, &length, (uint32_t)size - 1);
    raw(fields, text, length);
    require(fields, strlen(text) == length && utf8_is_valid(text, length));
}

static void name_fields(struct fields *fields, char name[VOLUME_NAME_SIZE])
{
    string(fields, name, VOLUME_NAME_SIZE);
    require(fields, name_is_valid(name));
}

static void home_fields(struct fields *fields, struct home *home)
{
    name_fields(fields, home->name.bucket);
    name_fields(fields, home->name.name);
    raw(fields, home->id.bytes, ID_SIZE);
}

static void location_fields(struct fields *fields, struct location *location)
{
    u64(fields, &location->object);
    u32(fields, &location->offset);
    u32(fields, &location->length);
    u32(fields, &location->crc);
}

static bool is_segment(uint64_t number)
{
    return number_kind(number) == OBJECT_SEGMENT && number_epoch(number) > 0 &&
           number_serial(number) > 0;
}

static void moment_fields(struct fields *fields, struct moment *moment)
{
    u64(fields, &moment->size);
    u32(fields, &moment->generation);
    location_fields(fields, &moment->root);
    u64(fields, &moment->mapped_blocks);
    require(fields, moment->size > 0 && moment->size <= VOLUME_MAX_BYTES &&
                        moment->size % VOLUME_SECTOR_BYTES == 0 &&
                        moment->root.length <= PAGE_MAX_BYTES);

    count(fields, &moment->run_count, MAX_RUNS);
    for (uint32_t i = 0; i < moment->run_count; i++) {
        struct run *run = &moment->runs[i];
        u64(fields, &run->first);
        u64(fields, &run->end);
        require(fields, is_segment(run->first) && is_segment(run->end) && run->first < run->end &&
                            number_epoch(run->first) == number_epoch(run->end) &&
                            (i == 0 || run[-1].end <= run->first));
    }
}

static void writer_fields(struct fields *fields, struct writer *writer)
{
    u64(fields, &writer->token);
    u64(fields, &writer->since_ms);
    string(fields, writer->host, sizeof writer->host);
    raw(fields, writer->machine.bytes, ID_SIZE);
    raw(fields, writer->boot.bytes, ID_SIZE);
    u64(fields, &writer->pid_namespace);
    u32(fields, &writer->pid);
    u64(fields, &writer->started_ticks);
}

static void family_fields(struct fields *fields, struct head *head)
{
    count(fields, &head->ancestor_count, MAX_ANCESTORS);
    for (uint32_t i = 0; i < head->ancestor_count; i++) {
        home_fields(fields, &head->ancestors[i].home);
        u32(fields, &head->ancestors[i].last_epoch);
        name_fields(fields, head->ancestors[i].snapshot);
        require(fields, head->ancestors[i].last_epoch <= head->epoch);
    }

    uint32_t total = head->snapshot_count;
    count(fields, &total, MAX_SNAPSHOTS);
    for (uint32_t i = 0; i < total && !fields->is_bad; i++) {
        struct snapshot *snapshot =
            fields->out ? &head->snapshots[i] : ARRAY_PUSH(head->snapshots, head->snapshot_count);
        name_fields(fields, snapshot->name);
        u64(fields, &snapshot->id);
        u64(fields, &snapshot->created_ms);
        moment_fields(fields, &snapshot->moment);
    }

    total = head->clone_count;
    count(fields, &total, MAX_CLONES);
    for (uint32_t i = 0; i < total && !fields->is_bad; i++) {
        struct clone *clone =
            fields->out ? &head->clones[i] : ARRAY_PUSH(head->clones, head->clone_count);
        u64(fields, &clone->snapshot_id);
        home_fields(fields, &clone->home);
    }
}

static void head_fields(struct fields *fields, struct head *head)
{
    raw(fields, head->id.bytes, ID_SIZE);
    u64(fields, &head->revision);
    u64(fields, &head->created_ms);
    count(fields, &head->is_ready, 1);
    count(fields, &head->epoch, MAX_EPOCH);
    writer_fields(fields, &head->writer);
    moment_fields(fields, &head->moment);
    u64(fields, &head->open_first);
    require(fields, head->open_first == 0 || is_segment(head->open_first));

    u64(fields, &head->stored_bytes);
    count(fields, &head->usage_count, MAX_USAGE_OBJECTS);
    for (uint32_t i = 0; i < head->usage_count; i++)
        location_fields(fields, &head->usage[i]);
    family_fields(fields, head);
}

void head_encode(const struct head *head, struct text *out)
{
    static const char zeros[PADDING_BYTES];

    text_truncate(out, 0);
    text_append(out, zeros, AT_FIELDS);
    head_fields(&(struct fields){.out = out}, (struct head *)head);
    text_append(out, zeros, round_up(out->length, PADDING_BYTES) - out->length);

    memcpy(out->data, MAGIC, AT_VERSION);
    store_le32(out->data + AT_VERSION, VOLUME_FORMAT_VERSION);
    store_le32(out->data + AT_CRC,
               checksum_crc32c(0, out->data + AT_FIELDS, out->length - AT_FIELDS));
}

enum status head_decode(struct bytes bytes, struct head *head)
{
    head_free(head);
    if (bytes.length < AT_FIELDS || memcmp(bytes.data, MAGIC, AT_VERSION) != 0)
        return STATUS_CORRUPT;
    if (load_le32(bytes.data + AT_VERSION) != VOLUME_FORMAT_VERSION)
        return STATUS_UNSUPPORTED;

    struct fields fields = {.in = bytes_of(bytes.data + AT_FIELDS, bytes.length - AT_FIELDS)};
    if (load_le32(bytes.data + AT_CRC) != checksum_crc32c(0, fields.in.data, fields.in.length))
        return STATUS_CORRUPT;
    head_fields(&fields, head);
    if (!fields.is_bad)
        return STATUS_OK;
    head_free(head);
    return STATUS_CORRUPT;
}

void head_free(struct head *head)
{
    free(head->snapshots);
    free(head->clones);
    memset(head, 0, sizeof *head);
}

struct snapshot *head_find_snapshot(const struct head *head, const char *name)
{
    for (uint32_t i = 0; i < head->snapshot_count; i++) {
        if (strcmp(head->snapshots[i].name, name) == 0)
            return &head->snapshots[i];
    }
    return NULL;
}

bool head_has_in_log(const struct head *head, uint64_t number)
{
    for (uint32_t i = 0; i < head->moment.run_count; i++) {
        if (number >= head->moment.runs[i].first && number < head->moment.runs[i].end)
            return true;
    }
    return number_kind(number) == OBJECT_SEGMENT && number >= head->open_first;
}
