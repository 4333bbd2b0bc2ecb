#include "common/base/units.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "common/base/util.h"

#define DIGITS "0123456789"

struct unit {
    const char *name;
    uint64_t factor;
};

static const struct unit size_units[] = {
    {"", 1},
    {"B", 1},
    {"K", KIB},
    {"KiB", KIB},
    {"KB", 1000},
    {"M", MIB},
    {"MiB", MIB},
    {"MB", 1000000},
    {"G", GIB},
    {"GiB", GIB},
    {"GB", 1000000000},
    {"T", GIB << 10},
    {"TiB", GIB << 10},
    {"TB", 1000000000000},
};

static const struct unit duration_units[] = {
    {"ms", 1}, {"s", 1000}, {"m", 60000}, {"min", 60000}, {"h", 3600000}, {"d", 86400000},
};

static bool parse_digits(const char *digits, size_t count, uint64_t *value)
{
    uint64_t number = 0;
    for (size_t i = 0; i < count; i++) {
        if (__builtin_mul_overflow(number, 10, &number) ||
            __builtin_add_overflow(number, digits[i] - '0', &number))
            return false;
    }
    if (count > 0)
        *value = number;
    return count > 0;
}

bool parse_u64(const char *string, uint64_t *value)
{
    size_t count = strspn(string, DIGITS);
    return string[count] == '\0' && parse_digits(string, count, value);
}

static bool parse_with_unit(const char *string, const struct unit *units, size_t unit_count,
                            uint64_t *value)
{
    uint64_t whole;
    size_t count = strspn(string, DIGITS);
    if (!parse_digits(string, count, &whole))
        return false;
    string += count;

    uint64_t fraction = 0;
    uint64_t scale = 1;
    if (*string == '.') {
        /* Three decimals could be a thousands separator, so two is the most. */
        count = strspn(++string, DIGITS);
        if (count > 2 || !parse_digits(string, count, &fraction))
            return false;
        scale = count == 1 ? 10 : 100;
        string += count;
    }
    string += strspn(string, " ");

    for (size_t i = 0; i < unit_count; i++) {
        uint64_t factor = units[i].factor;
        if (strcasecmp(string, units[i].name) != 0 || (factor == 1 && fraction != 0))
            continue;
        return !__builtin_mul_overflow(whole, factor, value) &&
               !__builtin_add_overflow(*value, fraction * factor / scale, value);
    }
    return false;
}

bool parse_size(const char *string, uint64_t *bytes)
{
    return parse_with_unit(string, size_units, ARRAY_SIZE(size_units), bytes);
}

bool parse_duration(const char *string, uint64_t *duration_ms)
{
    if (strcmp(string, "0") == 0)
        string = "0s";
    return parse_with_unit(string, duration_units, ARRAY_SIZE(duration_units), duration_ms);
}

struct unit_text format_size(uint64_t bytes)
{
    static const char *const names[] = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    struct unit_text text;

    if (bytes < KIB) {
        snprintf(text.chars, sizeof text.chars, "%" PRIu64 " B", bytes);
        return text;
    }
    size_t unit = 0;
    double amount = (double)bytes / 1024;
    for (; amount >= 1024; unit++)
        amount /= 1024;
    snprintf(text.chars, sizeof text.chars, "%.1f %s", amount, names[unit]);
    return text;
}

struct unit_text format_duration(uint64_t duration_ms)
{
    struct unit_text text;
    unsigned seconds = (unsigned)MIN(duration_ms / 1000, UINT32_MAX);
    unsigned minutes = seconds / 60;
    unsigned hours = minutes / 60;

    if (seconds == 0)
        snprintf(text.chars, sizeof text.chars, "%ums", (unsigned)duration_ms);
    else if (minutes == 0)
        snprintf(text.chars, sizeof text.chars, "%us", seconds);
    else if (hours == 0)
        snprintf(text.chars, sizeof text.chars, "%um %us", minutes, seconds % 60);
    else if (hours < 24)
        snprintf(text.chars, sizeof text.chars, "%uh %um", hours, minutes % 60);
    else
        snprintf(text.chars, sizeof text.chars, "%ud %uh", hours / 24, hours % 24);
    return text;
}
