/* The patterns of policies: * and ? as wildcards, and ${...} as variables. */
#pragma once

#include "common/base/bytes.h"

enum pattern_flags {
    PATTERN_WILDCARDS = 1 << 0,
    PATTERN_ANY_CASE = 1 << 1,
    PATTERN_VARIABLES = 1 << 2
};

/* `user` is the value of the variables. With NULL, a pattern that has one matches nothing. */
bool pattern_matches(const char *pattern, struct bytes value, unsigned flags, const char *user);

/* Whether each ${...} is one that pattern_matches() knows. */
bool pattern_has_valid_variables(const char *pattern);
