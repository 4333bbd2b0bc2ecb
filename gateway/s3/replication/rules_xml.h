/* A ReplicationConfiguration, held to AWS's rules. No I/O. */
#pragma once

#include "common/catalog/replication/rules.h"
#include "gateway/s3/xml/xml.h"

/* Adds to `rules`, which is new. Whatever would not be honoured is refused. */
enum s3_error replication_from_xml(const struct xml_element *document, Replication__Rules *rules,
                                   struct error *detail);
void replication_to_xml(const Replication__Rules *rules, struct text *out);

/* Appends the ARN of the rule's destination. */
void replication_add_arn(struct text *out, const Replication__Rule *rule);
