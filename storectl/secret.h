/* A key that the user brings: --access-key ID --secret-key - */
#pragma once

#include "storectl/invocation.h"

/* If those options are given, reads the secret, and sets `access_key` and `secret_key`. */
enum status pass_given_key(struct invocation *run, json_t *arguments);
