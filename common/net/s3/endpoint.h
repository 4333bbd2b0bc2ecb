/* The URL of an S3 store. */
#pragma once

#include "common/base/status.h"

/* It must be http(s)://HOST[:PORT], with a slash after it at most. The error does not quote it. */
enum status s3_endpoint_check(const char *url, struct error *error);

/* The Host header for a URL that has passed that check. The caller frees it. */
char *s3_endpoint_host(const char *url);
