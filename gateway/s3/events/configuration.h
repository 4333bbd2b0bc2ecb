/* A NotificationConfiguration: its XML, and the rules that it has for each target. No I/O. */
#pragma once

#include "common/events/rules.h"
#include "gateway/s3/xml/xml.h"

enum {
    NOTIFICATION_MAX_RULES = 100,
    NOTIFICATION_MAX_EVENTS = 64 /* in one rule */
};

/* Start from {0}. It borrows from its document. */
struct notification {
    struct queue_rule {
        const char *target;
        Events__Rule rule;
        char *events[NOTIFICATION_MAX_EVENTS];
        char made_id[ID_TEXT_SIZE];
    } * rules;
    size_t count;
};

/* Checks all but that the targets exist. Whatever it gives, pair it with notification_free(). */
enum s3_error notification_from_xml(const struct xml_element *document,
                                    struct notification *notification, struct error *detail);
void notification_free(struct notification *notification);

/* Appends the stored form of the rules that name `target`, and gives the kinds that they want. */
uint64_t notification_pack(const struct notification *notification, const char *target,
                           const char *region, struct text *stored);

/* Appends one QueueConfiguration. */
void notification_rule_to_xml(const char *target, const Events__Rule *rule, struct text *out);
