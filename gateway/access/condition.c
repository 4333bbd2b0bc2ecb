#include "gateway/access/condition.h"

#include <arpa/inet.h>
#include <math.h>
#include <strings.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/access/pattern.h"
#include "gateway/http/date.h"

enum {
    LESS = 1 << 0,
    EQUAL = 1 << 1,
    GREATER = 1 << 2,

    ADDRESS_BITS = 128,
    IPV4_OFFSET_BITS = 96,
    /* AWS counts a wider network as public. */
    NARROW_IPV4_BITS = 8,
    NARROW_IPV6_BITS = 32
};

struct comparison {
    const char *name;
    enum fact_type type;
    unsigned how; /* pattern flags for a string, and otherwise the orders that match */
    bool is_negated;
};

static const struct comparison comparisons[] = {
    {"StringEquals", FACT_STRING, 0, false},
    {"StringNotEquals", FACT_STRING, 0, true},
    {"StringEqualsIgnoreCase", FACT_STRING, PATTERN_ANY_CASE, false},
    {"StringNotEqualsIgnoreCase", FACT_STRING, PATTERN_ANY_CASE, true},
    {"StringLike", FACT_STRING, PATTERN_WILDCARDS, false},
    {"StringNotLike", FACT_STRING, PATTERN_WILDCARDS, true},
    {"ArnEquals", FACT_STRING, PATTERN_WILDCARDS, false},
    {"ArnNotEquals", FACT_STRING, PATTERN_WILDCARDS, true},
    {"ArnLike", FACT_STRING, PATTERN_WILDCARDS, false},
    {"ArnNotLike", FACT_STRING, PATTERN_WILDCARDS, true},
    {"NumericEquals", FACT_NUMBER, EQUAL, false},
    {"NumericNotEquals", FACT_NUMBER, EQUAL, true},
    {"NumericLessThan", FACT_NUMBER, LESS, false},
    {"NumericLessThanEquals", FACT_NUMBER, LESS | EQUAL, false},
    {"NumericGreaterThan", FACT_NUMBER, GREATER, false},
    {"NumericGreaterThanEquals", FACT_NUMBER, GREATER | EQUAL, false},
    {"DateEquals", FACT_DATE, EQUAL, false},
    {"DateNotEquals", FACT_DATE, EQUAL, true},
    {"DateLessThan", FACT_DATE, LESS, false},
    {"DateLessThanEquals", FACT_DATE, LESS | EQUAL, false},
    {"DateGreaterThan", FACT_DATE, GREATER, false},
    {"DateGreaterThanEquals", FACT_DATE, GREATER | EQUAL, false},
    {"Bool", FACT_BOOL, EQUAL, false},
    {"IpAddress", FACT_ADDRESS, 0, false},
    {"NotIpAddress", FACT_ADDRESS, 0, true},
};

/* Compares whether the key is absent, and so fits a key of any type. */
static const struct comparison null_comparison = {"Null", FACT_BOOL, EQUAL, false};

static const char *const value_forms[] = {
    [FACT_STRING] = "text whose only variables name the user",
    [FACT_NUMBER] = "a number",
    [FACT_DATE] = "a date such as 2030-01-31T12:00:00Z",
    [FACT_BOOL] = "true or false",
    [FACT_ADDRESS] = "an address, or a network such as 192.0.2.0/24",
};

struct network {
    struct in6_addr address; /* IPv4 is mapped */
    uint64_t prefix_bits;
};

static bool parse_network(const char *text, struct network *network)
{
    char host[INET6_ADDRSTRLEN] = "";
    size_t length = strcspn(text, "/");
    if (length >= sizeof host)
        return false;
    memcpy(host, text, length);

    *network = (struct network){.address.s6_addr = {[10] = 0xff, [11] = 0xff}};
    uint64_t offset_bits = IPV4_OFFSET_BITS;
    if (inet_pton(AF_INET, host, network->address.s6_addr + IPV4_OFFSET_BITS / 8) != 1) {
        offset_bits = 0;
        if (inet_pton(AF_INET6, host, &network->address) != 1)
            return false;
    }
    uint64_t bits = ADDRESS_BITS - offset_bits;
    if (text[length] && (!parse_u64(text + length + 1, &bits) || bits > ADDRESS_BITS - offset_bits))
        return false;
    network->prefix_bits = offset_bits + bits;
    return true;
}

static bool is_in_network(const char *address_text, const char *network_text)
{
    struct network host;
    struct network network;
    if (!parse_network(address_text, &host) || !parse_network(network_text, &network) ||
        IN6_IS_ADDR_V4MAPPED(&host.address) != IN6_IS_ADDR_V4MAPPED(&network.address))
        return false;
    for (size_t bit = 0; bit < network.prefix_bits; bit++) {
        if ((host.address.s6_addr[bit / 8] ^ network.address.s6_addr[bit / 8]) & (0x80 >> bit % 8))
            return false;
    }
    return true;
}

static bool parse_number(const char *text, double *number)
{
    char *end;
    *number = strtod(text, &end);
    return end != text && !*end && !text[strspn(text, "0123456789+-.eE")] && isfinite(*number);
}

/* Puts a number, a truth value or a date, in seconds, on one scale. */
static bool parse_ordered(enum fact_type type, const char *text, double *value)
{
    if (type == FACT_BOOL) {
        *value = strcasecmp(text, "true") == 0;
        return *value > 0 || strcasecmp(text, "false") == 0;
    }
    int64_t time_ms;
    if (type == FACT_DATE && date_parse_iso(text, &time_ms)) {
        *value = (double)time_ms / 1000;
        return true;
    }
    return parse_number(text, value);
}

static bool is_valid_value(const struct condition *condition, const char *value)
{
    enum fact_type type = condition->comparison->type;
    if (type == FACT_STRING)
        return !(condition->pattern_flags & PATTERN_VARIABLES) ||
               pattern_has_valid_variables(value);
    if (type == FACT_ADDRESS)
        return parse_network(value, &(struct network){0});
    return parse_ordered(type, value, &(double){0});
}

static bool take_prefix(const char **text, const char *prefix)
{
    if (strncmp(*text, prefix, strlen(prefix)) != 0)
        return false;
    *text += strlen(prefix);
    return true;
}

static const struct comparison *find_comparison(struct condition *condition, const char *name)
{
    if (strcmp(name, null_comparison.name) == 0)
        return &null_comparison;
    if (take_prefix(&name, "ForAnyValue:"))
        condition->quantifier = QUANTIFIER_ANY;
    else if (take_prefix(&name, "ForAllValues:"))
        condition->quantifier = QUANTIFIER_ALL;

    for (size_t i = 0; i < ARRAY_SIZE(comparisons); i++) {
        const char *rest = name;
        if (!take_prefix(&rest, comparisons[i].name))
            continue;
        condition->if_exists = take_prefix(&rest, "IfExists");
        if (!*rest)
            return &comparisons[i];
    }
    return NULL;
}

static bool fits_key(const struct comparison *comparison, const struct fact_key *key)
{
    if (comparison == &null_comparison || comparison->type == key->type)
        return true;
    if (comparison->type == FACT_DATE)
        return key->type == FACT_NUMBER; /* seconds since 1970 */
    return comparison->type == FACT_STRING && (key->type == FACT_NUMBER || key->type == FACT_BOOL);
}

enum s3_error condition_init(struct condition *condition, const char *comparison, const char *key,
                             struct error *detail)
{
    condition->comparison = find_comparison(condition, comparison);
    if (!condition->comparison)
        return s3_fail(detail, S3_MALFORMED_POLICY, "Invalid Condition type: %s", comparison);
    condition->key = fact_key_find(key, &condition->argument);
    if (!condition->key)
        return s3_fail(detail, S3_MALFORMED_POLICY,
                       "Policy has a condition key that this store does not evaluate: %s", key);
    if (!fits_key(condition->comparison, condition->key))
        return s3_fail(detail, S3_MALFORMED_POLICY, "%s cannot compare the values of %s",
                       comparison, key);

    for (size_t i = 0; i < condition->values.count; i++) {
        if (!is_valid_value(condition, condition->values.items[i]))
            return s3_fail(detail, S3_MALFORMED_POLICY, "Invalid value for %s of %s: %s. Write %s",
                           comparison, key, condition->values.items[i],
                           value_forms[condition->comparison->type]);
    }
    return S3_OK;
}

static bool compare(const struct condition *condition, const char *actual, const char *wanted,
                    struct matcher *matcher)
{
    const struct comparison *comparison = condition->comparison;
    if (comparison->type == FACT_STRING)
        return pattern_matches(wanted, bytes_of_string(actual),
                               comparison->how | condition->pattern_flags, matcher);
    matcher->steps += strlen(actual);
    if (comparison->type == FACT_ADDRESS)
        return is_in_network(actual, wanted);

    double left;
    double right;
    if (!parse_ordered(comparison->type, actual, &left) ||
        !parse_ordered(comparison->type, wanted, &right))
        return false;
    if (left < right)
        return comparison->how & LESS;
    return comparison->how & (left > right ? GREATER : EQUAL);
}

static bool holds_for(const struct condition *condition, const char *actual,
                      struct matcher *matcher)
{
    bool matches = false;
    for (size_t i = 0; i < condition->values.count && !matches && !matcher_is_spent(matcher); i++)
        matches = compare(condition, actual, condition->values.items[i], matcher);
    return matches != condition->comparison->is_negated;
}

static bool holds_for_values(const struct condition *condition, const struct text *values,
                             struct matcher *matcher, bool is_deny)
{
    if (condition->comparison == &null_comparison)
        return holds_for(condition, values->length == 0 ? "true" : "false", matcher);
    if (values->length == 0)
        return condition->if_exists || condition->quantifier == QUANTIFIER_ALL ||
               (condition->quantifier == QUANTIFIER_NONE && condition->comparison->is_negated);

    /* Without a quantifier, a second value can only count against the request. */
    bool needs_all = condition->quantifier == QUANTIFIER_ALL ||
                     (condition->quantifier == QUANTIFIER_NONE && !is_deny);
    const char *end = values->data + values->length;
    for (const char *value = values->data; value < end; value += strlen(value) + 1) {
        if (holds_for(condition, value, matcher) != needs_all)
            return !needs_all;
    }
    return needs_all;
}

bool condition_holds(const struct condition *condition, const struct access_query *query,
                     bool is_deny, struct matcher *matcher)
{
    struct text values = {0};
    fact_read(condition->key, condition->argument, query, &values);
    bool holds = holds_for_values(condition, &values, matcher, is_deny);
    text_free(&values);
    return holds;
}

static bool is_fixed_sender(enum fact_type type, const char *value)
{
    struct network network;
    if (type != FACT_ADDRESS)
        return !strpbrk(value, "*?$");
    if (!parse_network(value, &network))
        return false;
    return network.prefix_bits >= (IN6_IS_ADDR_V4MAPPED(&network.address)
                                       ? IPV4_OFFSET_BITS + NARROW_IPV4_BITS
                                       : NARROW_IPV6_BITS);
}

bool condition_limits_senders(const struct condition *condition)
{
    if (!condition->key->names_sender || condition->comparison == &null_comparison ||
        condition->comparison->is_negated || condition->if_exists ||
        condition->quantifier == QUANTIFIER_ALL)
        return false;
    for (size_t i = 0; i < condition->values.count; i++) {
        if (!is_fixed_sender(condition->comparison->type, condition->values.items[i]))
            return false;
    }
    return true;
}
