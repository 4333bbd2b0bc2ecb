/* What rules_xml.c and transitions_xml.c share. */
#pragma once

#include "gateway/s3/xml/xml.h"
#include "proto/lifecycle.pb-c.h"

enum {
    RULE_MAX_NEWER_VERSIONS = 100
};

/* Both leave the value alone if the element is not there. The second reads Date. */
enum s3_error rules_read_number(const struct xml_element *parent, const char *name, uint64_t min,
                                uint64_t max, uint64_t *value, struct error *detail);
enum s3_error rules_read_date(const struct xml_element *parent, int64_t *date_ms,
                              struct error *detail);

/* For a rule whose expirations have been read. */
enum s3_error transitions_from_xml(const struct xml_element *element, Lifecycle__Rule *rule,
                                   struct error *detail);
void transitions_to_xml(const Lifecycle__Rule *rule, struct text *out);
