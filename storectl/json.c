#include "storectl/json.h"

#include "storectl/scoped.h"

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
