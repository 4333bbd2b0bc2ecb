#include "gateway/http/form.h"

#include <string.h>
#include <strings.h>

#include "common/base/bytes.h"
#include "common/base/text.h"
#include "common/base/util.h"

enum {
    MAX_BOUNDARY_BYTES = 70
};

enum form_state {
    FORM_CONTENT, /* of a field, or the preamble */
    FORM_AFTER_DELIMITER,
    FORM_HEADERS,
    FORM_FILE,
    FORM_AFTER_FILE,
    FORM_ENDED_WITHOUT_FILE
};

struct form {
    enum form_state state;
    size_t prelude_bytes;

    /* CRLF--BOUNDARY. Its only CR is the first byte, so a failed match never hides another, and
     * the bytes that were held back for it can be taken from here. */
    char *delimiter;
    size_t delimiter_length;
    size_t matched;
    struct bytes owed;

    struct text gathered; /* a line, or a field's value */
    char *name;
    char *filename;
    struct http_field fields[FORM_MAX_FIELDS];
    size_t field_count;
};

/* The value of `name` in `type; a=b; c="d"`, or NULL. Browsers escape nothing with backslashes. */
static char *find_attribute(const char *header, const char *name)
{
    while ((header = strchr(header, ';'))) {
        header += 1 + strspn(header + 1, " \t");
        size_t name_length = strcspn(header, "=;");
        bool is_wanted = name_length == strlen(name) && strncasecmp(header, name, name_length) == 0;
        header += name_length;
        if (*header != '=')
            continue;
        bool is_quoted = *++header == '"';
        header += is_quoted;
        size_t length = strcspn(header, is_quoted ? "\"" : "; \t");
        if (is_wanted)
            return xstrndup(header, length);
        header += length;
    }
    return NULL;
}

enum s3_error form_new(const char *content_type, struct form **form, struct error *detail)
{
    static const char type[] = "multipart/form-data";
    *form = NULL;
    if (!content_type || strncasecmp(content_type, type, strlen(type)) != 0)
        return s3_fail(detail, S3_PRECONDITION_FAILED, "A POST to a bucket must be %s.", type);

    char *boundary = find_attribute(content_type, "boundary");
    if (boundary && *boundary && strlen(boundary) <= MAX_BOUNDARY_BYTES) {
        *form = xcalloc(1, sizeof **form);
        (*form)->delimiter = xasprintf("\r\n--%s", boundary);
        (*form)->delimiter_length = strlen((*form)->delimiter);
        (*form)->matched = strlen("\r\n"); /* the first one may start the body */
    }
    free(boundary);
    return *form ? S3_OK : s3_fail_plainly(detail, S3_MALFORMED_POST_REQUEST);
}

void form_free(struct form *form)
{
    if (!form)
        return;
    for (size_t i = 0; i < form->field_count; i++) {
        free((char *)form->fields[i].name);
        free((char *)form->fields[i].value);
    }
    free(form->delimiter);
    free(form->name);
    free(form->filename);
    text_free(&form->gathered);
    free(form);
}

/* How much of `data` is surely content. */
static size_t content_span(const struct form *form, const uint8_t *data, size_t length)
{
    const uint8_t *found = memmem(data, length, form->delimiter, form->delimiter_length);
    size_t tail = MIN(length, form->delimiter_length - 1);
    if (!found)
        found = memrchr(data + length - tail, '\r', tail);
    return found ? (size_t)(found - data) : length;
}

static bool is_at_delimiter(const struct form *form)
{
    return form->matched == form->delimiter_length;
}

/* Passes content on until the delimiter is complete, or `sink` takes less. */
static size_t read_content(struct form *form, const uint8_t *data, size_t length, form_sink sink,
                           void *arg)
{
    const uint8_t *delimiter = (const uint8_t *)form->delimiter;
    size_t used = 0;
    while (used < length && !is_at_delimiter(form)) {
        if (form->owed.length > 0) {
            size_t taken = sink(arg, form->owed.data, form->owed.length);
            form->owed = bytes_of(form->owed.data + taken, form->owed.length - taken);
            if (form->owed.length > 0)
                break;
        } else if (form->matched > 0 && data[used] != delimiter[form->matched]) {
            form->owed = bytes_of(delimiter, form->matched);
            form->matched = 0;
        } else {
            size_t span = form->matched > 0 ? 0 : content_span(form, data + used, length - used);
            size_t taken = span > 0 ? sink(arg, data + used, span) : 0;
            used += taken;
            if (taken < span)
                break;
            if (used < length) {
                form->matched++;
                used++;
            }
        }
    }
    return used;
}

static size_t gather(void *gathered, const uint8_t *data, size_t length)
{
    text_append(gathered, data, length);
    return length;
}

static enum s3_error end_field(struct form *form, struct error *detail)
{
    form->matched = 0;
    form->state = FORM_AFTER_DELIMITER;
    size_t length = form->gathered.length;
    if (!form->name) {
        text_free(&form->gathered);
        return S3_OK;
    }
    if (form->field_count == FORM_MAX_FIELDS)
        return s3_fail_plainly(detail, S3_MAX_POST_PRE_DATA_LENGTH_EXCEEDED);
    if (strlen(text_string(&form->gathered)) != length)
        return s3_fail(detail, S3_MALFORMED_POST_REQUEST, "A field of the form holds a NUL.");
    if (http_field_value(form->fields, form->field_count, form->name))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The form has a field twice.");

    form->fields[form->field_count++] =
        (struct http_field){form->name, text_take(&form->gathered), length};
    form->name = NULL;
    return S3_OK;
}

static enum s3_error fill_in_filename(struct form *form, struct error *detail)
{
    static const char variable[] = "${filename}";
    const char *filename = form->filename ? form->filename : "";
    for (const char *slash; (slash = strpbrk(filename, "/\\"));)
        filename = slash + 1;

    for (struct http_field *field = form->fields; field < form->fields + form->field_count;
         field++) {
        struct text value = {0};
        const char *rest = field->value;
        for (const char *found; (found = strstr(rest, variable)); rest = found + strlen(variable)) {
            form->prelude_bytes += strlen(filename);
            if (form->prelude_bytes > FORM_MAX_PRELUDE_BYTES) {
                text_free(&value);
                return s3_fail_plainly(detail, S3_MAX_POST_PRE_DATA_LENGTH_EXCEEDED);
            }
            text_append(&value, rest, (size_t)(found - rest));
            text_add(&value, filename);
        }
        text_add(&value, rest);
        free((char *)field->value);
        field->value_length = value.length;
        field->value = text_take(&value);
    }
    return S3_OK;
}

static enum s3_error read_header(struct form *form, const char *line, struct error *detail)
{
    static const char disposition[] = "content-disposition:";
    if (strncasecmp(line, disposition, strlen(disposition)) == 0 && !form->name) {
        form->name = find_attribute(line, "name");
        free(form->filename);
        form->filename = find_attribute(line, "filename");
    }
    if (*line)
        return S3_OK;

    if (!form->name)
        return s3_fail(detail, S3_MALFORMED_POST_REQUEST, "A field of the form has no name.");
    http_lower_case(form->name);
    form->state = strcmp(form->name, "file") == 0 ? FORM_FILE : FORM_CONTENT;
    return form->state == FORM_FILE ? fill_in_filename(form, detail) : S3_OK;
}

static enum s3_error read_line(struct form *form, const uint8_t *data, size_t length, size_t *used,
                               struct error *detail)
{
    const uint8_t *newline = memchr(data, '\n', length);
    *used = newline ? (size_t)(newline - data) + 1 : length;
    text_append(&form->gathered, data, *used);
    if (form->state == FORM_AFTER_DELIMITER && strncmp(form->gathered.data, "--", 2) == 0)
        form->state = FORM_ENDED_WITHOUT_FILE;
    if (!newline || form->state == FORM_ENDED_WITHOUT_FILE)
        return S3_OK;

    char *line = text_take(&form->gathered);
    line[strcspn(line, "\r\n")] = '\0';
    enum s3_error error = S3_OK;
    if (form->state == FORM_HEADERS)
        error = read_header(form, line, detail);
    else if (line[strspn(line, " \t")])
        error = s3_fail_plainly(detail, S3_MALFORMED_POST_REQUEST);
    else
        form->state = FORM_HEADERS;
    free(line);
    return error;
}

enum s3_error form_read_fields(struct form *form, const uint8_t *data, size_t length, size_t *used,
                               struct error *detail)
{
    for (*used = 0; *used < length && !form_is_at_file(form);) {
        if (form->state == FORM_ENDED_WITHOUT_FILE)
            return form_finish(form, detail);
        size_t part = MIN(length - *used, FORM_MAX_PRELUDE_BYTES - form->prelude_bytes);
        if (part == 0)
            return s3_fail_plainly(detail, S3_MAX_POST_PRE_DATA_LENGTH_EXCEEDED);

        if (form->state == FORM_CONTENT)
            part = read_content(form, data + *used, part, gather, &form->gathered);
        else
            S3_TRY(read_line(form, data + *used, part, &part, detail));
        *used += part;
        form->prelude_bytes += part;
        if (is_at_delimiter(form))
            S3_TRY(end_field(form, detail));
    }
    return S3_OK;
}

bool form_is_at_file(const struct form *form)
{
    return form->state == FORM_FILE || form->state == FORM_AFTER_FILE;
}

struct http_field *form_fields(struct form *form, size_t *count)
{
    *count = form->field_count;
    return form->fields;
}

size_t form_read_file(struct form *form, const uint8_t *data, size_t length, form_sink sink,
                      void *arg)
{
    size_t used = read_content(form, data, length, sink, arg);
    if (!is_at_delimiter(form))
        return used;
    form->state = FORM_AFTER_FILE;
    return length;
}

enum s3_error form_finish(const struct form *form, struct error *detail)
{
    if (form->state == FORM_ENDED_WITHOUT_FILE)
        return s3_fail_plainly(detail, S3_INCORRECT_NUMBER_OF_FILES_IN_POST_REQUEST);
    if (form->state != FORM_AFTER_FILE)
        return s3_fail_plainly(detail, S3_MALFORMED_POST_REQUEST);
    return S3_OK;
}
