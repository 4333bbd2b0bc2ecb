/* A growing string, which may hold any bytes. Start from {0}. */
#pragma once

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct text {
    char *data; /* NUL-terminated; NULL until something is appended */
    size_t length;
    size_t capacity;
};

void text_append(struct text *text, const void *data, size_t length);
void text_add(struct text *text, const char *string);
void text_add_char(struct text *text, char c);
void text_printf(struct text *text, const char *format, ...) __attribute__((format(printf, 2, 3)));
void text_vprintf(struct text *text, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

/* Appends a user's bytes for a log or a terminal: controls and invalid UTF-8 become \xNN. */
void text_add_printable(struct text *text, const void *data, size_t length);

/* Appends with all but letters, digits and -._~ as %XX, as SigV4 and S3 listings want. */
void text_add_uri_encoded(struct text *text, const void *data, size_t length, bool keep_slash);

/* Never NULL. */
const char *text_string(const struct text *text);

/* Hands the string, never NULL, to the caller, and leaves `text` empty. */
char *text_take(struct text *text);
void text_truncate(struct text *text, size_t length);
void text_free(struct text *text);

bool utf8_is_valid(const void *data, size_t length);

/* Decodes the character that starts `bytes`, which are not empty. Its size, or 0 if it is invalid.
 */
size_t utf8_character(const uint8_t *bytes, size_t length, uint32_t *code);

/* Appends one word for a POSIX shell, quoted only if it has to be. */
void text_add_shell_word(struct text *text, const char *word);
