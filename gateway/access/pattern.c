#include "gateway/access/pattern.h"

#include <ctype.h>
#include <strings.h>

#include "common/base/text.h"
#include "common/base/util.h"

enum {
    MATCH_SETUP_STEPS = 32
};

/* An expanded pattern is literal but for these two bytes, which UTF-8 never uses. */
enum {
    ANY_RUN = 0xff,
    ANY_CHARACTER = 0xfe
};

static const struct variable {
    const char *spelling;
    const char *value; /* NULL for the user's name */
} variables[] = {
    {"${aws:username}", NULL},
    {"${aws:userid}", NULL},
    {"${aws:PrincipalAccount}", NULL},
    {"${*}", "*"},
    {"${?}", "?"},
    {"${$}", "$"},
};

static const struct variable *find_variable(const char *text)
{
    for (size_t i = 0; i < ARRAY_SIZE(variables); i++) {
        if (strncasecmp(text, variables[i].spelling, strlen(variables[i].spelling)) == 0)
            return &variables[i];
    }
    return NULL;
}

bool pattern_has_valid_variables(const char *pattern)
{
    for (; (pattern = strstr(pattern, "${")); pattern += 2) {
        if (!find_variable(pattern))
            return false;
    }
    return true;
}

static bool expand(struct text *out, const char *pattern, unsigned flags, const char *user)
{
    while (*pattern) {
        const struct variable *variable =
            *pattern == '$' && (flags & PATTERN_VARIABLES) ? find_variable(pattern) : NULL;
        if (variable) {
            if (!variable->value && !user)
                return false;
            text_add(out, variable->value ? variable->value : user);
            pattern += strlen(variable->spelling);
        } else if ((flags & PATTERN_WILDCARDS) && (*pattern == '*' || *pattern == '?')) {
            text_add_char(out, (char)(*pattern++ == '*' ? ANY_RUN : ANY_CHARACTER));
        } else {
            size_t length = 1 + strcspn(pattern + 1, "$*?");
            text_append(out, pattern, length);
            pattern += length;
        }
    }
    return true;
}

static size_t next_character(struct bytes value, size_t offset)
{
    do
        offset++;
    while (offset < value.length && (value.data[offset] & 0xc0) == 0x80);
    return offset;
}

/* On a mismatch only the last ANY_RUN takes more, which is enough and needs no recursion. */
static bool glob(const uint8_t *pattern, struct bytes value, bool is_any_case,
                 struct matcher *matcher)
{
    const uint8_t *after_run = NULL;
    size_t run_end = 0;
    size_t offset = 0;
    for (; offset < value.length; matcher->steps++) {
        if (matcher_is_spent(matcher))
            return false;
        uint8_t c = value.data[offset];
        if (*pattern == ANY_RUN) {
            after_run = ++pattern;
            run_end = offset;
        } else if (*pattern == ANY_CHARACTER) {
            pattern++;
            offset = next_character(value, offset);
        } else if (*pattern && (is_any_case ? tolower(*pattern) == tolower(c) : *pattern == c)) {
            pattern++;
            offset++;
        } else if (after_run) {
            pattern = after_run;
            offset = run_end = next_character(value, run_end);
        } else {
            return false;
        }
    }
    while (*pattern == ANY_RUN)
        pattern++;
    return !*pattern;
}

bool pattern_matches(const char *pattern, struct bytes value, unsigned flags,
                     struct matcher *matcher)
{
    matcher->steps += MATCH_SETUP_STEPS + strlen(pattern);
    if (matcher_is_spent(matcher))
        return false;

    struct text expanded = {0};
    bool matches =
        expand(&expanded, pattern, flags, matcher->user) &&
        glob((const uint8_t *)text_string(&expanded), value, flags & PATTERN_ANY_CASE, matcher);
    text_free(&expanded);
    return matches;
}
