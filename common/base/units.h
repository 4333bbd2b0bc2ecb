/* Numbers, sizes and durations as people write them. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Decimal digits and nothing else. */
bool parse_u64(const char *string, uint64_t *value);

/* "4096", "64K", "8 MiB" or "1.5G" in powers of 1024; "10MB" in powers of 1000. */
bool parse_size(const char *string, uint64_t *bytes);

/* "2ms", "30s", "10m", "1.5h" or "7d". Only "0" may go without a unit. */
bool parse_duration(const char *string, uint64_t *duration_ms);

/* `format_size(n).chars` lives to the end of the enclosing expression. */
struct unit_text {
    char chars[24];
};
struct unit_text format_size(uint64_t bytes);
struct unit_text format_duration(uint64_t duration_ms);
