#include "common/base/text.h"

#include <stdio.h>
#include <string.h>

#include "common/base/util.h"

enum {
    FIRST_CAPACITY = 256
};

/* Makes room for `more` bytes and the NUL. */
static void reserve(struct text *text, size_t more)
{
    size_t needed = text->length + more + 1;
    if (text->data && needed <= text->capacity)
        return;
    text->capacity = MAX(needed, MAX(2 * text->capacity, FIRST_CAPACITY));
    text->data = xreallocarray(text->data, text->capacity, 1);
}

void text_append(struct text *text, const void *data, size_t length)
{
    reserve(text, length);
    if (length)
        memcpy(text->data + text->length, data, length);
    text->length += length;
    text->data[text->length] = '\0';
}

void text_add(struct text *text, const char *string)
{
    text_append(text, string, strlen(string));
}

void text_add_char(struct text *text, char c)
{
    text_append(text, &c, 1);
}

void text_printf(struct text *text, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    text_vprintf(text, format, arguments);
    va_end(arguments);
}

void text_vprintf(struct text *text, const char *format, va_list arguments)
{
    va_list again;
    va_copy(again, arguments);

    reserve(text, 0);
    size_t room = text->capacity - text->length;
    int printed = vsnprintf(text->data + text->length, room, format, arguments);
    size_t length = printed > 0 ? (size_t)printed : 0;
    if (length >= room) {
        reserve(text, length);
        vsnprintf(text->data + text->length, length + 1, format, again);
    }
    text_truncate(text, text->length + length);
    va_end(again);
}

size_t utf8_character(const uint8_t *bytes, size_t length, uint32_t *code)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};

    *code = bytes[0];
    if (bytes[0] < 0x80)
        return 1;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;

    size_t size = 2 + (size_t)(bytes[0] >= 0xe0) + (size_t)(bytes[0] >= 0xf0);
    if (size > length)
        return 0;
    *code &= 0x7fU >> size;
    for (size_t i = 1; i < size; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        *code = *code << 6 | (bytes[i] & 0x3fU);
    }
    bool surrogate = *code >= 0xd800 && *code <= 0xdfff;
    return *code < smallest[size] || *code > 0x10ffff || surrogate ? 0 : size;
}

bool utf8_is_valid(const void *data, size_t length)
{
    for (size_t at = 0; at < length;) {
        uint32_t code;
        size_t size = utf8_character((const uint8_t *)data + at, length - at, &code);
        if (size == 0)
            return false;
        at += size;
    }
    return true;
}

void text_add_printable(struct text *text, const void *data, size_t length)
{
    const uint8_t *bytes = data;

    for (size_t at = 0; at < length;) {
        uint32_t code;
        size_t size = utf8_character(bytes + at, length - at, &code);
        bool control = code < 0x20 || (code >= 0x7f && code < 0xa0);
        if (size == 0 || control) {
            text_printf(text, "\\x%02x", bytes[at++]);
        } else {
            text_append(text, bytes + at, size);
            at += size;
        }
    }
}

static bool is_unreserved(uint8_t c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '-' ||
           c == '.' || c == '_' || c == '~';
}

void text_add_uri_encoded(struct text *text, const void *data, size_t length, bool keep_slash)
{
    static const char digits[] = "0123456789ABCDEF";
    const uint8_t *bytes = data;

    reserve(text, 3 * length);
    char *out = text->data + text->length;
    for (size_t i = 0; i < length; i++) {
        if (is_unreserved(bytes[i]) || (keep_slash && bytes[i] == '/')) {
            *out++ = (char)bytes[i];
        } else {
            *out++ = '%';
            *out++ = digits[bytes[i] >> 4];
            *out++ = digits[bytes[i] & 15];
        }
    }
    text_truncate(text, (size_t)(out - text->data));
}

const char *text_string(const struct text *text)
{
    return text->data ? text->data : "";
}

char *text_take(struct text *text)
{
    char *string = text->data ? text->data : xstrdup("");
    *text = (struct text){0};
    return string;
}

void text_truncate(struct text *text, size_t length)
{
    if (!text->data)
        return;
    text->length = length;
    text->data[length] = '\0';
}

void text_free(struct text *text)
{
    free(text->data);
    *text = (struct text){0};
}

void text_add_shell_word(struct text *text, const char *word)
{
    static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
                                "0123456789_-+.,:/@%";
    if (word[0] && word[strspn(word, plain)] == '\0') {
        text_add(text, word);
        return;
    }
    text_add_char(text, '\'');
    for (; *word; word++) {
        if (*word == '\'')
            text_add(text, "'\\''");
        else
            text_add_char(text, *word);
    }
    text_add_char(text, '\'');
}
