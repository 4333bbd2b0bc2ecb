/* Which changes a notification rule asks for. No I/O. */
#pragma once

#include "common/catalog/feed/feed.h"
#include "proto/events.pb-c.h"

#define TARGET_ARN_PREFIX "arn:stripestore:sqs:::"

/* Appends their stored form. */
void event_rules_pack(const Events__Rules *rules, struct text *stored);

/* NULL if this version cannot read them. */
Events__Rules *event_rules_unpack(const struct text *stored);
void event_rules_free(Events__Rules *rules); /* takes NULL */

/* The first that asks for the change, or NULL. AWS has a prefix or suffix spelled as the key is in
 * an event, and most people spell it plainly, so it matches either way. */
const Events__Rule *event_rules_match(const Events__Rules *rules, const struct feed_record *record);

/* Whether both could ask for the same change. */
bool event_rules_overlap(const Events__Rule *a, const Events__Rule *b);

/* Appends a key as an event spells it: as in a form, but for its slashes. */
void event_add_key(struct text *out, struct bytes key);
