#include "gateway/access/guards.h"

#include <ctype.h>
#include <jansson.h>

#include "common/base/util.h"
#include "common/catalog/identity/mentions.h"
#include "gateway/access/policy/policy.h"

struct search {
    enum entity_kind kind;
    const char *name;
    struct error *detail;
    enum s3_error error;
    mention_cb *check;
};

static const char *const places[] = {[MENTION_OWNER] = "owner of the bucket",
                                     [MENTION_ACL] = "ACL of the bucket",
                                     [MENTION_BUCKET_POLICY] = "policy of the bucket",
                                     [MENTION_TRUST_POLICY] = "trust policy of the role"};

static bool acl_names(const struct mention *mention, const char *user)
{
    struct acl acl;

    acl_unpack(&acl, mention->owner, mention->value);
    for (size_t i = 0; i < acl.count; i++) {
        if (acl.grants[i].grantee == GRANTEE_USER && strcmp(acl.grants[i].user, user) == 0)
            return true;
    }
    return false;
}

static bool gives_rights(const struct mention *mention, const struct search *search)
{
    if (mention->kind == MENTION_OWNER)
        return search->kind == ENTITY_USER;
    if (!memmem(mention->value.data, mention->value.length, search->name, strlen(search->name)))
        return false;
    if (mention->kind == MENTION_ACL)
        return search->kind == ENTITY_USER && acl_names(mention, search->name);

    const struct policy *policy =
        mention->kind == MENTION_TRUST_POLICY
            ? policy_cached(POLICY_FOR_TRUST, mention->value, NULL)
            : policy_cached(POLICY_FOR_BUCKET, mention->value, mention->place);
    return policy && policy_favours(policy, search->kind, search->name);
}

static bool check_mention(const struct mention *mention, void *arg)
{
    struct search *search = arg;

    if (!gives_rights(mention, search))
        return true;
    search->error = s3_fail(search->detail, S3_ENTITY_ALREADY_EXISTS,
                            "A new %s would inherit rights from the one that was deleted. First "
                            "change the %s %s.",
                            search->name, places[mention->kind], mention->place);
    return false;
}

/* JSON may spell any character of a name as an escape. */
static bool check_unescaped(const struct mention *mention, void *arg)
{
    const struct search *search = arg;
    struct bytes value = mention->value;

    if (mention->kind == MENTION_ACL || !memchr(value.data, '\\', value.length))
        return search->check(mention, arg);

    json_auto_t *document = json_loadb((const char *)value.data, value.length, 0, NULL);
    char *text = document ? json_dumps(document, JSON_COMPACT) : NULL;
    struct mention plain = *mention;

    if (text)
        plain.value = bytes_of_string(text);
    bool goes_on = search->check(&plain, arg);
    free(text);
    return goes_on;
}

static enum s3_error run_search(struct db *db, struct search *search)
{
    if (mentions_search(db, search->name, check_unescaped, search) != STATUS_NO_SPACE)
        return search->error;
    return s3_fail(search->detail, S3_LIMIT_EXCEEDED,
                   "There are too many policies and ACLs to see that none names %s: over %d, or "
                   "%d MiB. Make a new %s under a name that was never used.",
                   search->name, MENTIONS_MAX_DOCUMENTS, MENTIONS_MAX_BYTES >> 20,
                   search->kind == ENTITY_USER ? "user" : "role");
}

enum s3_error guard_new_name(struct db *db, enum entity_kind kind, const char *name,
                             struct error *detail)
{
    struct search search = {kind, name, detail, S3_OK, check_mention};

    return entity_was_deleted(db, kind, name) ? run_search(db, &search) : S3_OK;
}

static bool is_name_character(uint8_t c)
{
    return isalnum(c) || (c && strchr("_+=,.@-", c));
}

/* Wherever it stands: in a principal, a condition or a resource. */
static bool has_name(struct bytes text, const char *name)
{
    const uint8_t *end = text.data + text.length;
    size_t length = strlen(name);

    for (const uint8_t *at = text.data; (at = memmem(at, (size_t)(end - at), name, length)); at++) {
        if ((at == text.data || !is_name_character(at[-1])) &&
            (at + length == end || !is_name_character(at[length])))
            return true;
    }
    return false;
}

static bool check_old_mention(const struct mention *mention, void *arg)
{
    struct search *search = arg;
    bool is_named = mention->kind == MENTION_OWNER ||
                    (mention->kind == MENTION_ACL ? acl_names(mention, search->name)
                                                  : has_name(mention->value, search->name));

    if (is_named)
        search->error = s3_fail(search->detail, S3_UNMODIFIABLE_ENTITY,
                                "%s cannot be renamed while that name is in use. First change the "
                                "%s %s.",
                                search->name, places[mention->kind], mention->place);
    return !is_named;
}

enum s3_error guard_old_name(struct db *db, const char *user, struct error *detail)
{
    struct search search = {ENTITY_USER, user, detail, S3_OK, check_old_mention};

    return run_search(db, &search);
}

static bool is_unhindered(struct db *db, const char *key_id)
{
    struct principal admin = {0};
    bool is_free = principal_find(db, &admin, key_id, NULL) == S3_OK &&
                   principal_load(db, &admin, 0, NULL) == S3_OK && !principal_is_limited(&admin);

    for (size_t i = 0; i < admin.policy_count && is_free; i++)
        is_free = admin.policies[i].policy && !policy_may_deny_admin(admin.policies[i].policy);
    principal_free(&admin);
    return is_free;
}

bool guard_admin_remains(struct db *db)
{
    char id[ACCESS_KEY_ID_SIZE] = "";

    while (access_key_next_admin(db, id)) {
        if (is_unhindered(db, id))
            return true;
    }
    return false;
}
