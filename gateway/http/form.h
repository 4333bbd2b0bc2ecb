/* Reads a browser's multipart/form-data as it streams: the fields, and then the one that is called
 * "file". What follows the file is ignored. No I/O. */
#pragma once

#include "gateway/http/head.h"
#include "gateway/s3_error.h"

enum {
    FORM_MAX_PRELUDE_BYTES = 64 << 10, /* all that comes before the file's content */
    FORM_MAX_FIELDS = 128
};

struct form;

/* Returns how much it took. */
typedef size_t (*form_sink)(void *arg, const uint8_t *data, size_t length);

enum s3_error form_new(const char *content_type, struct form **form, struct error *detail);
void form_free(struct form *form); /* takes NULL */

/* Uses all of `data`, unless the file starts in it. */
enum s3_error form_read_fields(struct form *form, const uint8_t *data, size_t length, size_t *used,
                               struct error *detail);
bool form_is_at_file(const struct form *form);

/* Once at the file. Names are in lower case, and ${filename} in a value has been replaced. */
struct http_field *form_fields(struct form *form, size_t *count);

/* Once at the file. Returns less than `length` only if `sink` took less than it was offered. */
size_t form_read_file(struct form *form, const uint8_t *data, size_t length, form_sink sink,
                      void *arg);

/* At the end of the body: whether it had a whole file. */
enum s3_error form_finish(const struct form *form, struct error *detail);
