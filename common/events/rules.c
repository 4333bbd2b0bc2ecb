#include "common/events/rules.h"

#include "common/base/scoped.h"
#include "common/base/util.h"

void event_rules_pack(const Events__Rules *rules, struct text *stored)
{
    uint8_t *packed = xmalloc(events__rules__get_packed_size(rules) + 1);

    text_append(stored, packed, events__rules__pack(rules, packed));
    free(packed);
}

Events__Rules *event_rules_unpack(const struct text *stored)
{
    return events__rules__unpack(NULL, stored->length, (const uint8_t *)stored->data);
}

void event_rules_free(Events__Rules *rules)
{
    events__rules__free_unpacked(rules, NULL);
}

void event_add_key(struct text *out, struct bytes key)
{
    for (size_t i = 0; i < key.length; i++) {
        if (key.data[i] == ' ')
            text_add_char(out, '+');
        else
            text_add_uri_encoded(out, key.data + i, 1, true);
    }
}

static bool starts_with(struct bytes key, const char *prefix)
{
    return key_has_prefix(key, bytes_of_string(prefix));
}

static bool ends_with(struct bytes key, const char *suffix)
{
    size_t length = strlen(suffix);

    return key.length >= length && memcmp(key.data + key.length - length, suffix, length) == 0;
}

static bool fits(bool (*test)(struct bytes key, const char *part), struct bytes key,
                 const char *part)
{
    SCOPED_TEXT encoded = {0};

    if (test(key, part))
        return true;
    if (!strpbrk(part, "%+"))
        return false;
    event_add_key(&encoded, key);
    return test(bytes_of(encoded.data, encoded.length), part);
}

const Events__Rule *event_rules_match(const Events__Rules *rules, const struct feed_record *record)
{
    struct bytes key = feed_record_key(record);

    for (size_t i = 0; i < rules->n_rules; i++) {
        const Events__Rule *rule = rules->rules[i];

        if ((rule->kinds & FEED_BIT(feed_record_kind(record))) &&
            fits(starts_with, key, rule->prefix) && fits(ends_with, key, rule->suffix))
            return rule;
    }
    return NULL;
}

static bool either(bool (*test)(struct bytes key, const char *part), const char *a, const char *b)
{
    return fits(test, bytes_of_string(a), b) || fits(test, bytes_of_string(b), a);
}

bool event_rules_overlap(const Events__Rule *a, const Events__Rule *b)
{
    return (a->kinds & b->kinds) && either(starts_with, a->prefix, b->prefix) &&
           either(ends_with, a->suffix, b->suffix);
}
