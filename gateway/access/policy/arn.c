#include "gateway/access/policy/arn.h"

#include <strings.h>

#include "common/base/util.h"
#include "gateway/access/policy/pattern.h"

#define USER_INFIX ":user/"

static const char *const resource_types[] = {[ENTITY_USER] = "user",
                                             [ENTITY_GROUP] = "group",
                                             [ENTITY_ROLE] = "role",
                                             [ENTITY_POLICY] = "policy",
                                             [ENTITY_PROVIDER] = "oidc-provider"};

void arn_add_entity(struct text *out, enum entity_kind kind, const char *path, const char *name)
{
    text_printf(out, ACCOUNT_PREFIX "%s%s%s", resource_types[kind], path ? path : "/", name);
}

/* What follows arn:aws:SERVICE::ACCOUNT:TYPE/, where the account may be left out; or NULL. */
static const char *after_type(const char *text, const char *service_prefix, const char *type)
{
    if (!string_take_prefix(&text, service_prefix))
        return NULL;
    string_take_prefix(&text, ACCOUNT_ID);
    return string_take_prefix(&text, ":") && string_take_prefix(&text, type) &&
                   string_take_prefix(&text, "/")
               ? text
               : NULL;
}

const char *arn_entity_name(const char *arn, enum entity_kind *kind)
{
    for (size_t i = 0; i < ARRAY_SIZE(resource_types); i++) {
        const char *type = resource_types[i];
        const char *rest = type ? after_type(arn, PRINCIPAL_PREFIX, type) : NULL;

        if (rest) {
            *kind = (enum entity_kind)i;
            return *kind == ENTITY_PROVIDER ? rest : strrchr(arn, '/') + 1;
        }
    }
    return NULL;
}

bool arn_has_path_of(const char *arn, const struct entity *entity)
{
    const char *path = strchr(arn, '/');
    size_t length = (size_t)(strrchr(arn, '/') + 1 - path);

    return length == 1 ||
           (length == strlen(entity->path) && strncmp(path, entity->path, length) == 0);
}

/* A name is unique whatever its path. */
static char *name_without_path(const char *rest)
{
    const char *slash = strrchr(rest, '/');
    return xstrdup(slash ? slash + 1 : rest);
}

static struct named spelled(const char *text)
{
    const char *user = after_type(text, PRINCIPAL_PREFIX, "user");
    const char *role = after_type(text, PRINCIPAL_PREFIX, "role");
    const char *session = after_type(text, "arn:aws:sts::", "assumed-role");

    if (!session) /* as Ceph spells it */
        session = after_type(text, PRINCIPAL_PREFIX, "assumed-role");

    const char *slash = session ? strchr(session, '/') : NULL;

    if (user)
        return (struct named){NAMED_USER, .name = name_without_path(user)};
    if (role)
        return (struct named){NAMED_ROLE, .name = name_without_path(role)};
    if (slash)
        return (struct named){NAMED_SESSION, xstrndup(session, (size_t)(slash - session)),
                              xstrdup(slash + 1)};
    return (struct named){NAMED_USER, .name = principal_name(text)};
}

bool named_parse(const char *text, struct named *named)
{
    *named = (struct named){.kind = strcmp(text, "*") == 0 ? NAMED_EVERYONE : NAMED_ACCOUNT};
    if (strcmp(text, "*") == 0 || strcmp(text, ACCOUNT_ID) == 0 || strcmp(text, ACCOUNT_ARN) == 0)
        return true;

    *named = spelled(text);
    if (named->name && user_name_is_valid(named->name) && !strpbrk(text, "*?") &&
        (!named->session || (named->session[0] && !strchr(named->session, '/'))))
        return true;
    named_free(named);
    return false;
}

bool named_parse_provider(const char *text, struct named *named)
{
    const char *rest = after_type(text, PRINCIPAL_PREFIX, resource_types[ENTITY_PROVIDER]);
    const char *name = rest ? rest : text;
    bool is_valid =
        name[0] && strncmp(name, "arn:", 4) != 0 && !strpbrk(name, "*? ") && !strstr(name, "://");

    *named = (struct named){NAMED_PROVIDER, .name = is_valid ? xstrdup(name) : NULL};
    return is_valid;
}

void named_free(struct named *named)
{
    free(named->name);
    free(named->session);
    named->name = named->session = NULL;
}

char *principal_name(const char *text)
{
    if (strncmp(text, PRINCIPAL_PREFIX, strlen(PRINCIPAL_PREFIX)) != 0)
        return user_name_is_valid(text) ? xstrdup(text) : NULL;

    const char *account = text + strlen(PRINCIPAL_PREFIX);
    size_t length = strcspn(account, ":");
    if (strcmp(account + length, PRINCIPAL_SUFFIX) == 0)
        return xstrndup(account, length);
    if (strncmp(account + length, USER_INFIX, strlen(USER_INFIX)) != 0)
        return NULL;

    const char *user = account + length + strlen(USER_INFIX);
    bool is_own = strlen(user) == length && strncmp(user, account, length) == 0;
    bool is_any = length == 0 || (length == 1 && account[0] == '*');
    return (is_any || is_own) && !strchr(user, '/') ? xstrdup(user) : NULL;
}

static bool can_match_entity(const char *pattern, unsigned flags)
{
    bool has_wildcards = flags & PATTERN_WILDCARDS;

    if (!string_take_prefix(&pattern, ACCOUNT_PREFIX) &&
        !(has_wildcards && (string_take_prefix(&pattern, PRINCIPAL_PREFIX "*:") ||
                            string_take_prefix(&pattern, "*:"))))
        return false;
    return string_take_prefix(&pattern, "user/") || string_take_prefix(&pattern, "role/") ||
           (has_wildcards && pattern[0] == '*');
}

bool principal_arn_can_match(const char *pattern, unsigned flags)
{
    if (can_match_entity(pattern, flags))
        return true;
    if (strncmp(pattern, ACCOUNT_PREFIX, strlen(ACCOUNT_PREFIX)) == 0)
        return false;

    /* What stands before the first wildcard or variable, and after the last, is literal. */
    const char *open_ended = flags & PATTERN_WILDCARDS ? "*?${}" : "${}";
    const char *end = pattern + strlen(pattern);
    const char *tail = end;
    while (tail > pattern && !strchr(open_ended, tail[-1]))
        tail--;

    size_t head_length = MIN(strcspn(pattern, open_ended), strlen(PRINCIPAL_PREFIX));
    size_t tail_length = MIN((size_t)(end - tail), strlen(PRINCIPAL_SUFFIX));
    const char *suffix = PRINCIPAL_SUFFIX;
    int (*compare)(const char *, const char *, size_t) =
        flags & PATTERN_ANY_CASE ? strncasecmp : strncmp;
    return *pattern && !strchr(pattern, '/') &&
           compare(pattern, PRINCIPAL_PREFIX, head_length) == 0 &&
           compare(end - tail_length, suffix + strlen(suffix) - tail_length, tail_length) == 0;
}
