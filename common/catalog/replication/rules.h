/* Replication rules in their stored form, and what they say of a version. No I/O.
 *
 * A *link* is one destination of one bucket. A version's record notes what each link has got. */
#pragma once

#include "common/catalog/names/versions.h"
#include "proto/replication.pb-c.h"

#define REPLICATION_ARN_PREFIX "arn:stripestore:s3:"

/* Whoever sets a rule needs these on its destination's ARN: the second only for DeleteReplication.
 */
#define ACTION_USE_REMOTE "admin:UseRemote"
#define ACTION_REPLICATE_DELETES "admin:ReplicateDeletes"

enum {
    REPLICATION_MAX_RULES = 1000,
    REPLICATION_MAX_LINKS = 8
};

/* Rules own their strings and tags. */
Replication__Rules *replication_rules_new(void);
Replication__Rule *replication_rules_add(Replication__Rules *rules);
void replication_rules_free(Replication__Rules *rules); /* takes NULL */

void replication_rules_pack(Replication__Rules *rules, struct text *packed);

/* NULL if there are none, or if this build cannot read them. */
Replication__Rules *replication_rules_unpack(const struct text *packed);

static inline bool switch_is_on(Replication__Switch value)
{
    return value == REPLICATION__SWITCH__ENABLED;
}

bool rules_share_destination(const Replication__Rule *a, const Replication__Rule *b);

/* Whether no earlier rule has the destination of the one at `index`. */
bool rule_is_first_of_destination(const Replication__Rules *rules, size_t index);

/* Whether both would send the same versions to the same place. */
bool rules_select_alike(const Replication__Rule *a, const Replication__Rule *b);

/* The rule that has this version go over the link, or NULL. One that has gone already is kept up
 * to date even if its tags no longer pass. */
const Replication__Rule *rule_for_version(const Replication__Rules *rules, uint64_t link,
                                          struct bytes key, const struct version *version);

/* Whether a deletion of one of the key's versions, in the commit `sequence`, goes over the link. */
bool rules_pass_deletion(const Replication__Rules *rules, uint64_t link, struct bytes key,
                         uint64_t sequence);

/* NULL if the link has had nothing of the version. */
const Object__Copy *copy_find(Object__Copy *const *copies, size_t count, uint64_t link);

/* Whether the link has the version with its present tags and locks. */
bool copy_is_current(const Object__Copy *copy, const Object__Record *record);

/* Puts `copy` in place of its link's. When there are too many, the oldest goes. */
void record_set_copy(Object__Record *record, const Object__Copy *copy);

/* From the least to the most pressing. Over several links, the most pressing counts. */
enum replication_status {
    REPLICATION_NONE,
    REPLICATION_REPLICA,
    REPLICATION_COMPLETED,
    REPLICATION_PENDING,
    REPLICATION_FAILED
};

/* `rules` may be NULL. */
enum replication_status replication_status_of(const Replication__Rules *rules, struct bytes key,
                                              const struct version *version);

/* As x-amz-replication-status spells it; NULL for none. */
const char *replication_status_name(enum replication_status status);
