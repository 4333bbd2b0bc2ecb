#include "common/base/json.h"

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

json_t *member(const json_t *object, const char *path)
{
    for (const char *dot; (dot = strchr(path, '.')); path = dot + 1)
        object = json_object_getn(object, path, (size_t)(dot - path));
    return json_object_get(object, path);
}

const char *member_text(const json_t *object, const char *path)
{
    const char *text = json_string_value(member(object, path));
    return text ? text : "";
}

int64_t member_number(const json_t *object, const char *path)
{
    return json_integer_value(member(object, path));
}

bool member_flag(const json_t *object, const char *path)
{
    return json_is_true(member(object, path));
}

bool member_is(const json_t *object, const char *path, const char *text)
{
    return strcmp(member_text(object, path), text) == 0;
}

void set_text(json_t *object, const char *name, const char *text)
{
    if (!text || json_object_set_new(object, name, json_string(text)) == 0)
        return;
    SCOPED_TEXT printable = {0};
    text_add_printable(&printable, text, strlen(text));
    json_object_set_new(object, name, json_string(text_string(&printable)));
}

void set_number(json_t *object, const char *name, int64_t number)
{
    json_object_set_new(object, name, json_integer(number));
}

json_t *object_of(const char *name, ...)
{
    json_t *object = json_object();
    va_list pairs;
    va_start(pairs, name);
    for (; name; name = va_arg(pairs, const char *))
        set_text(object, name, va_arg(pairs, const char *));
    va_end(pairs);
    return object;
}

bool list_has_text(const json_t *list, const char *text)
{
    for (size_t i = 0; i < json_array_size(list); i++) {
        const char *item = json_string_value(json_array_get(list, i));
        if (item && strcmp(item, text) == 0)
            return true;
    }
    return false;
}

enum status json_file_read(const char *path, json_t **json, struct error *error)
{
    json_error_t problem;

    *json = json_load_file(path, 0, &problem);
    if (!*json)
        return error_set(error, STATUS_CORRUPT, "%s:%d: %s", path, problem.line, problem.text);
    return STATUS_OK;
}

enum status json_file_write(const char *path, const json_t *json, struct error *error)
{
    SCOPED_STRING *text = json_dumps(json, JSON_INDENT(2) | JSON_SORT_KEYS);
    SCOPED_STRING *file = xasprintf("%s\n", text);
    return file_write(path, file, strlen(file), 0600, error);
}
