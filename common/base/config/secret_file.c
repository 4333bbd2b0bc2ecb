#include "common/base/config/secret_file.h"

#include <ctype.h>
#include <string.h>

#include "common/base/file.h"
#include "common/base/util.h"

enum status secret_trim(struct text *secret, const char *source, struct error *error)
{
    const char *line = text_string(secret);

    if (strlen(line) < secret->length)
        return error_set(error, STATUS_INVALID, "%s is not one line of text; save it as UTF-8",
                         source);
    string_take_prefix(&line, "\xef\xbb\xbf");

    const char *first = line + strspn(line, " \t\r\n");
    const char *end = first + strlen(first);

    while (end > first && strchr(" \t\r\n", end[-1]))
        end--;
    while (*first && first > line && isblank((unsigned char)first[-1]))
        first--;
    end += strspn(end, " \t");
    if (secret->data)
        memmove(secret->data, first, (size_t)(end - first));
    text_truncate(secret, (size_t)(end - first));
    return STATUS_OK;
}

enum status secret_file_read(const char *path, size_t max_size, struct text *secret,
                             struct error *error)
{
    TRY(file_read(path, max_size, secret, error));
    return secret_trim(secret, path, error);
}

bool secret_has_outer_blank(const struct text *secret)
{
    return secret->length > 0 && (isblank((unsigned char)secret->data[0]) ||
                                  isblank((unsigned char)secret->data[secret->length - 1]));
}
