/* ARNs, and the other spellings of a principal in a policy. */
#pragma once

#include "common/base/text.h"
#include "common/catalog/identity/entities.h"
#include "common/catalog/names/naming.h"

#define PRINCIPAL_PREFIX "arn:aws:iam::"
#define PRINCIPAL_SUFFIX ":root"
#define ACCOUNT_PREFIX PRINCIPAL_PREFIX ACCOUNT_ID ":"
#define ACCOUNT_ARN ACCOUNT_PREFIX "root"
#define SESSION_ARN_PREFIX "arn:aws:sts::" ACCOUNT_ID ":assumed-role/"

/* Appends it. `path` may be NULL for "/". */
void arn_add_entity(struct text *out, enum entity_kind kind, const char *path, const char *name);

/* The name in the ARN of a user, group, role, policy or provider, which it points into; or NULL. */
const char *arn_entity_name(const char *arn, enum entity_kind *kind);

/* Whether the ARN of a user, group, role or policy has the entity's path, or leaves it out. */
bool arn_has_path_of(const char *arn, const struct entity *entity);

/* One item of a statement's Principal. */
struct named {
    enum named_kind {
        NAMED_EVERYONE,
        NAMED_ACCOUNT,
        NAMED_USER,
        NAMED_ROLE,
        NAMED_SESSION,
        NAMED_PROVIDER
    } kind;
    char *name;    /* of the user, the role or the provider; or NULL */
    char *session; /* the name of the role's session; or NULL */
};

/* Of the lists AWS and Federated. False, with nothing to free, if it names nobody here. */
bool named_parse(const char *text, struct named *named);
bool named_parse_provider(const char *text, struct named *named);
void named_free(struct named *named);

/* The NAME of arn:aws:iam::NAME:root, arn:aws:iam:::user/NAME, arn:aws:iam::NAME:user/NAME or a
 * bare NAME. In an ARN it may be a pattern. The caller frees it. NULL for anything else, such as
 * the ARN of a role or of another account's user. */
char *principal_name(const char *text);

/* Whether the aws:PrincipalArn of some user or role may match `pattern`. */
bool principal_arn_can_match(const char *pattern, unsigned flags);
