/* A password or a token that somebody has saved in a file, or piped in. */
#pragma once

#include "common/base/status.h"
#include "common/base/text.h"

/* Drops what editors and shells put around a line: a byte-order mark, empty or blank lines, and its
 * ending. Blanks on the line stay, since a password may have them. Fails for what is not text, with
 * `source` in the message. */
enum status secret_trim(struct text *secret, const char *source, struct error *error);

/* Sets an empty `secret` to the trimmed file. It blocks. */
enum status secret_file_read(const char *path, size_t max_size, struct text *secret,
                             struct error *error);

/* Such a blank is seldom meant, and cannot be seen, so it deserves this warning. */
bool secret_has_outer_blank(const struct text *secret);
#define OUTER_BLANK_WARNING "begins or ends with a blank, which counts as a part of it"
