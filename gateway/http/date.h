/* Dates as HTTP and S3 spell them. Times are milliseconds since 1970, in UTC. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* `date_http(t).chars` lives to the end of the enclosing expression. */
struct date_text {
    char chars[32];
};

struct date_text date_http(int64_t time_ms); /* Sun, 06 Nov 1994 08:49:37 GMT */
struct date_text date_iso(int64_t time_ms);  /* 1994-11-06T08:49:37.000Z */

/* HTTP's three forms; the first may also have a numeric zone, or UTC. */
bool date_parse_http(const char *text, int64_t *time_ms);

/* 1994-11-06, or that with T08:49, seconds and a fraction if wanted, and Z or an offset. */
bool date_parse_iso(const char *text, int64_t *time_ms);

/* 19941106T084937Z, as in SigV4. */
bool date_parse_compact(const char *text, int64_t *time_ms);
