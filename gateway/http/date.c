#include "gateway/http/date.h"

#include <ctype.h>
#include <string.h>

#include "common/base/util.h"

#define LAST_MS 253402300799999 /* the end of the year 9999 */

static const char days[7][4] = {"Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"};
static const char months[12][4] = {"Jan", "Feb", "Mar", "Apr", "May", "Jun",
                                   "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"};

struct civil {
    int year;
    int month; /* from 1 */
    int day;
    int hour;
    int minute;
    int second;
    int millisecond;
    int zone_minutes;
};

/* Both directions count in 400-year eras of years that start in March, which puts the leap day
 * last. gmtime_r() and timegm() would take a lock that all threads share. */
enum {
    DAYS_PER_ERA = 146097,
    DAYS_BEFORE_1970 = 719468,
    SECONDS_PER_DAY = 86400
};

static struct civil civil_from_time(int64_t time_ms)
{
    int64_t seconds = time_ms / 1000;
    int day_number = (int)(seconds / SECONDS_PER_DAY) + DAYS_BEFORE_1970;
    int of_era = day_number % DAYS_PER_ERA;
    int year = (of_era - of_era / 1460 + of_era / 36524 - of_era / 146096) / 365;
    int of_year = of_era - (365 * year + year / 4 - year / 100);
    int from_march = (5 * of_year + 2) / 153;
    return (struct civil){
        .year = year + day_number / DAYS_PER_ERA * 400 + (from_march >= 10),
        .month = (from_march + 2) % 12 + 1,
        .day = of_year - (153 * from_march + 2) / 5 + 1,
        .hour = (int)(seconds / 3600 % 24),
        .minute = (int)(seconds / 60 % 60),
        .second = (int)(seconds % 60),
        .millisecond = (int)(time_ms % 1000),
    };
}

static int days_in_month(int year, int month)
{
    static const int lengths[12] = {31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};
    bool is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    return lengths[month - 1] + (month == 2 && is_leap);
}

static bool time_from_civil(const struct civil *civil, int64_t *time_ms)
{
    if (civil->year < 1 || civil->month < 1 || civil->month > 12 || civil->day < 1 ||
        civil->day > days_in_month(civil->year, civil->month) || civil->hour > 23 ||
        civil->minute > 59 || civil->second > 60)
        return false;

    int64_t year = civil->year - (civil->month <= 2);
    int of_year = (153 * ((civil->month + 9) % 12) + 2) / 5 + civil->day - 1;
    int64_t day = 365 * year + year / 4 - year / 100 + year / 400 + of_year - DAYS_BEFORE_1970;
    int64_t minutes = (day * 24 + civil->hour) * 60 + civil->minute - civil->zone_minutes;
    *time_ms = (minutes * 60 + civil->second) * 1000 + civil->millisecond;
    return true;
}

static int64_t clamp_time(int64_t time_ms)
{
    return MIN(MAX(time_ms, 0), LAST_MS);
}

static void put_digits(char *out, int count, int value)
{
    for (; count-- > 0; value /= 10)
        out[count] = (char)('0' + value % 10);
}

static void put_clock(char *out, const struct civil *civil)
{
    put_digits(out, 2, civil->hour);
    put_digits(out + 3, 2, civil->minute);
    put_digits(out + 6, 2, civil->second);
}

struct date_text date_http(int64_t time_ms)
{
    time_ms = clamp_time(time_ms);
    struct civil civil = civil_from_time(time_ms);
    struct date_text text = {"Thu, 01 Jan 1970 00:00:00 GMT"};
    memcpy(text.chars, days[(time_ms / 1000 / SECONDS_PER_DAY + 4) % 7], 3);
    put_digits(text.chars + 5, 2, civil.day);
    memcpy(text.chars + 8, months[civil.month - 1], 3);
    put_digits(text.chars + 12, 4, civil.year);
    put_clock(text.chars + 17, &civil);
    return text;
}

struct date_text date_iso(int64_t time_ms)
{
    struct civil civil = civil_from_time(clamp_time(time_ms));
    struct date_text text = {"1970-01-01T00:00:00.000Z"};
    put_digits(text.chars, 4, civil.year);
    put_digits(text.chars + 5, 2, civil.month);
    put_digits(text.chars + 8, 2, civil.day);
    put_clock(text.chars + 11, &civil);
    put_digits(text.chars + 20, 3, civil.millisecond);
    return text;
}

static bool take(const char **cursor, const char *word)
{
    size_t length = strlen(word);
    if (strncmp(*cursor, word, length) != 0)
        return false;
    *cursor += length;
    return true;
}

static bool take_digits(const char **cursor, int count, int *value)
{
    int number = 0;
    for (int i = 0; i < count; i++) {
        if (!isdigit((unsigned char)(*cursor)[i]))
            return false;
        number = number * 10 + ((*cursor)[i] - '0');
    }
    *cursor += count;
    *value = number;
    return true;
}

static bool take_day(const char **cursor, struct civil *civil)
{
    return take_digits(cursor, 2, &civil->day) || take_digits(cursor, 1, &civil->day);
}

static bool take_month(const char **cursor, struct civil *civil)
{
    for (civil->month = 1; civil->month <= 12; civil->month++) {
        if (take(cursor, months[civil->month - 1]))
            return true;
    }
    return false;
}

static bool take_weekday(const char **cursor)
{
    for (size_t i = 0; i < ARRAY_SIZE(days); i++) {
        if (take(cursor, days[i])) {
            while (islower((unsigned char)**cursor))
                ++*cursor;
            return true;
        }
    }
    return false;
}

static bool take_clock(const char **cursor, struct civil *civil)
{
    return take_digits(cursor, 2, &civil->hour) && take(cursor, ":") &&
           take_digits(cursor, 2, &civil->minute) && take(cursor, ":") &&
           take_digits(cursor, 2, &civil->second);
}

static bool take_zone(const char **cursor, struct civil *civil)
{
    if (take(cursor, "GMT") || take(cursor, "UTC") || take(cursor, "Z"))
        return true;

    bool is_west = take(cursor, "-");
    int hours;
    int minutes;
    if ((!is_west && !take(cursor, "+")) || !take_digits(cursor, 2, &hours))
        return false;
    take(cursor, ":");
    if (!take_digits(cursor, 2, &minutes) || hours > 23 || minutes > 59)
        return false;
    civil->zone_minutes = (is_west ? -1 : 1) * (hours * 60 + minutes);
    return true;
}

/* "06 Nov 1994 08:49:37 GMT" or "06-Nov-94 08:49:37 GMT" */
static bool take_day_first(const char **cursor, struct civil *civil)
{
    if (!take_day(cursor, civil))
        return false;
    const char *separator = **cursor == '-' ? "-" : " ";
    if (!take(cursor, separator) || !take_month(cursor, civil) || !take(cursor, separator))
        return false;
    if (!take_digits(cursor, 4, &civil->year)) {
        if (!take_digits(cursor, 2, &civil->year))
            return false;
        civil->year += civil->year < 70 ? 2000 : 1900;
    }
    return take(cursor, " ") && take_clock(cursor, civil) && take(cursor, " ") &&
           take_zone(cursor, civil);
}

/* " Nov  6 08:49:37 1994" */
static bool take_month_first(const char **cursor, struct civil *civil)
{
    return take(cursor, " ") && take_month(cursor, civil) &&
           (take(cursor, "  ") || take(cursor, " ")) && take_day(cursor, civil) &&
           take(cursor, " ") && take_clock(cursor, civil) && take(cursor, " ") &&
           take_digits(cursor, 4, &civil->year);
}

bool date_parse_http(const char *text, int64_t *time_ms)
{
    struct civil civil = {0};
    if (!take_weekday(&text))
        return false;
    bool is_read =
        take(&text, ", ") ? take_day_first(&text, &civil) : take_month_first(&text, &civil);
    return is_read && !*text && time_from_civil(&civil, time_ms);
}

static bool take_iso_clock(const char **cursor, struct civil *civil)
{
    if (!take_digits(cursor, 2, &civil->hour) || !take(cursor, ":") ||
        !take_digits(cursor, 2, &civil->minute))
        return false;
    if (take(cursor, ":") && !take_digits(cursor, 2, &civil->second))
        return false;
    if (take(cursor, ".")) {
        if (!isdigit((unsigned char)**cursor))
            return false;
        for (int digit, weight = 100; take_digits(cursor, 1, &digit); weight /= 10)
            civil->millisecond += digit * weight;
    }
    return take_zone(cursor, civil);
}

bool date_parse_iso(const char *text, int64_t *time_ms)
{
    struct civil civil = {0};
    if (!take_digits(&text, 4, &civil.year) || !take(&text, "-") ||
        !take_digits(&text, 2, &civil.month) || !take(&text, "-") ||
        !take_digits(&text, 2, &civil.day))
        return false;
    if (take(&text, "T") && !take_iso_clock(&text, &civil))
        return false;
    return !*text && time_from_civil(&civil, time_ms);
}

bool date_parse_compact(const char *text, int64_t *time_ms)
{
    struct civil civil = {0};
    return take_digits(&text, 4, &civil.year) && take_digits(&text, 2, &civil.month) &&
           take_digits(&text, 2, &civil.day) && take(&text, "T") &&
           take_digits(&text, 2, &civil.hour) && take_digits(&text, 2, &civil.minute) &&
           take_digits(&text, 2, &civil.second) && take(&text, "Z") && !*text &&
           time_from_civil(&civil, time_ms);
}
