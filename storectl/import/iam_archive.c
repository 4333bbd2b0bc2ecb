#include "storectl/import/iam_archive.h"

#include <zip.h>

#include "common/base/scoped.h"
#include "common/base/util.h"

enum {
    MAX_FILES = 100,
    CHUNK_BYTES = 16 << 10
};

#define TYPE(name) (1U << JSON_##name)
#define OPTIONAL (1U << 16 | TYPE(NULL))

struct field {
    const char *name;
    unsigned types;
};

/* A field of another type would read as empty, which could lose a limit or a Deny. */
static const struct part {
    const char *name;
    bool may_hold_limits;
    struct field fields[6];
} parts[] = {
    {"policies", true, {{"Statement", TYPE(ARRAY) | TYPE(OBJECT) | TYPE(NULL)}}},
    {"users", true, {{"secretKey", TYPE(STRING)}, {"status", TYPE(STRING)}}},
    {"groups", true, {{"status", TYPE(STRING)}, {"members", TYPE(ARRAY) | OPTIONAL}}},
    {"svcaccts",
     false,
     {{"parent", TYPE(STRING)},
      {"secretKey", TYPE(STRING)},
      {"status", TYPE(STRING)},
      {"sessionPolicy", TYPE(OBJECT) | OPTIONAL},
      {"expiration", TYPE(STRING) | OPTIONAL},
      {"claims", TYPE(OBJECT) | OPTIONAL}}},
    {"user_mappings", true, {{"policy", TYPE(STRING)}}},
    {"group_mappings", true, {{"policy", TYPE(STRING)}}},
    {"stsuser_mappings", false, {{"policy", TYPE(STRING)}}},
};

static enum status check_part(const struct part *part, json_t *content, struct error *error)
{
    const char *name;
    json_t *item;

    if (!json_is_object(content))
        return error_set(error, STATUS_INVALID, "%s.json does not hold an object", part->name);
    json_object_foreach(content, name, item) {
        for (size_t i = 0; i < ARRAY_SIZE(part->fields) && part->fields[i].name; i++) {
            const struct field *field = &part->fields[i];
            const json_t *value = json_object_get(item, field->name);

            if (value ? !(field->types & 1U << json_typeof(value))
                      : (field->types & OPTIONAL) != OPTIONAL)
                return error_set(error, STATUS_INVALID,
                                 "%s.json: the %s of %s is missing or of the wrong type",
                                 part->name, field->name, name);
        }
    }
    return STATUS_OK;
}

/* The sizes that the archive states are not trusted. */
static enum status unpack(zip_t *zip, zip_uint64_t index, size_t *room, struct text *out,
                          struct error *error)
{
    zip_file_t *file = zip_fopen_index(zip, index, 0);
    char chunk[CHUNK_BYTES];
    enum status status = STATUS_OK;

    if (!file)
        return error_set(error, STATUS_INVALID, "%s", zip_strerror(zip));
    for (zip_int64_t length;
         status == STATUS_OK && (length = zip_fread(file, chunk, sizeof chunk));) {
        if (length < 0) {
            status = error_set(error, STATUS_INVALID, "%s", zip_file_strerror(file));
        } else if ((size_t)length > *room) {
            status = error_set(error, STATUS_INVALID, "the archive unpacks to more than %d MiB",
                               IAM_ARCHIVE_MAX_BYTES >> 20);
        } else {
            *room -= (size_t)length;
            text_append(out, chunk, (size_t)length);
        }
    }
    zip_fclose(file);
    return status;
}

static enum status read_part(zip_t *zip, zip_uint64_t index, const struct part *part, size_t *room,
                             json_t *archive, struct error *error)
{
    SCOPED_TEXT text = {0};
    json_error_t fault;

    if (json_object_get(archive, part->name))
        return error_set(error, STATUS_INVALID, "it has %s.json twice", part->name);
    if (unpack(zip, index, room, &text, error) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "%s.json: %s", part->name,
                         error ? error->message : "");

    const char *start = text_string(&text);
    string_take_prefix(&start, "\xef\xbb\xbf");

    json_auto_t *content = json_loadb(start, text.length - (size_t)(start - text_string(&text)),
                                      JSON_REJECT_DUPLICATES, &fault);
    if (!content)
        return error_set(error, STATUS_INVALID, "%s.json %s at line %d, column %d", part->name,
                         json_error_code(&fault) == json_error_duplicate_key
                             ? "has a name twice"
                             : "is not JSON in UTF-8",
                         fault.line, fault.column);
    TRY(check_part(part, content, error));
    json_object_set(archive, part->name, content);
    return STATUS_OK;
}

/* An archive that was unpacked, edited and packed again may have other folders. */
static const struct part *part_named(const char *path)
{
    const char *name = path + strlen(path);

    while (name > path && !strchr("/\\", name[-1]))
        name--;
    for (const struct part *part = parts; part < parts + ARRAY_SIZE(parts); part++) {
        const char *rest = name;

        if (string_take_prefix(&rest, part->name) && strcmp(rest, ".json") == 0)
            return part;
    }
    return NULL;
}

static enum status read_files(zip_t *zip, json_t *archive, struct error *error)
{
    zip_int64_t count = zip_get_num_entries(zip, 0);
    size_t room = IAM_ARCHIVE_MAX_BYTES;
    json_auto_t *unknown = json_array();
    json_auto_t *missing = json_array();

    if (count > MAX_FILES)
        return error_set(error, STATUS_INVALID, "it has more than %d files", MAX_FILES);
    for (zip_int64_t i = 0; i < count; i++) {
        const char *path = zip_get_name(zip, (zip_uint64_t)i, 0);
        const struct part *part = path ? part_named(path) : NULL;

        if (part)
            TRY(read_part(zip, (zip_uint64_t)i, part, &room, archive, error));
        else if (path && path[0] && path[strlen(path) - 1] != '/')
            json_array_append_new(unknown, json_string(path));
    }
    if (json_object_size(archive) == 0)
        return error_set(error, STATUS_INVALID,
                         "it has none of the files of `mc admin cluster iam export`, such as "
                         "iam-assets/users.json");
    for (const struct part *part = parts; part < parts + ARRAY_SIZE(parts); part++) {
        if (json_object_get(archive, part->name))
            continue;
        if (part->may_hold_limits)
            return error_set(
                error, STATUS_INVALID,
                "it lacks %s.json, without which a user could gain rights; export it again",
                part->name);
        json_array_append_new(missing, json_sprintf("%s.json", part->name));
        json_object_set_new(archive, part->name, json_object());
    }
    json_object_set(archive, "unknown", unknown);
    json_object_set(archive, "missing", missing);
    return STATUS_OK;
}

enum status iam_archive_parse(struct bytes bytes, json_t **archive, struct error *error)
{
    json_auto_t *read = json_object();
    zip_error_t fault;
    enum status status;

    zip_error_init(&fault);

    zip_source_t *source = zip_source_buffer_create(bytes.data, bytes.length, 0, &fault);
    zip_t *zip = source ? zip_open_from_source(source, ZIP_RDONLY, &fault) : NULL;
    if (zip) {
        status = read_files(zip, read, error);
        zip_discard(zip);
    } else {
        status = error_set(error, STATUS_INVALID,
                           "%s; give the ZIP file of `mc admin cluster iam export`",
                           zip_error_strerror(&fault));
        zip_source_free(source);
    }
    zip_error_fini(&fault);
    if (status == STATUS_OK)
        *archive = json_incref(read);
    return status;
}
