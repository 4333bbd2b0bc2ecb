/* The actions of IAM, STS, KMS and the admin API, in the words of policies. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Whether a pattern such as iam:List* names any. With `service`, such as "sts:", only of that. */
bool call_action_is_known(const char *spelling, const char *service);

/* The action of that name, in its own letter case; or NULL. */
const char *call_action_find(const char *name);

/* Whether it is a Get... or a List..., and so changes nothing. */
bool call_action_only_reads(const char *action);

/* Each in turn, and then NULL. */
const char *call_action_at(size_t index);
