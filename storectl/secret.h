/* Credentials that the user brings: --access-key ID --secret-key -, --secret - and --ca FILE. */
#pragma once

#include "common/base/text.h"
#include "storectl/invocation.h"

/* If those options are given, reads the secret, and sets `access_key` and `secret_key`. */
enum status pass_given_key(struct invocation *run, json_t *arguments);

/* For an option that is given, and must be "-": standard input, after secret_trim(). It is
 * read only a little further than `max_bytes`. */
enum status read_secret_option(struct invocation *run, const char *option, size_t max_bytes,
                               struct text *secret);

/* If --ca is given, sets `ca` to the file's text, or to "" for no file. */
enum status pass_ca(struct invocation *run, json_t *arguments);
