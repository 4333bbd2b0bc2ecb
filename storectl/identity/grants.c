/* `grant`, `revoke`, `grants` and `access check`. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/naming.h"
#include "storectl/commands.h"
#include "storectl/identity/grant_policy.h"
#include "storectl/identity/holder.h"

enum {
    MAX_PREFIX_BYTES = 1024
};

/* A prefix is taken as a folder, so that a grant on team does not open team-secrets/ too. */
static enum status take_scope(struct invocation *run, struct object_name *name, char **scope)
{
    TRY(object_name_parse(run, run->arguments[1], false, name));
    size_t length = strlen(name->key);

    if (!bucket_name_is_valid(name->bucket))
        return wrong_usage(run, "'%s' is no bucket name; for several buckets, write a policy",
                           name->bucket);
    if (length >= MAX_PREFIX_BYTES)
        return wrong_usage(run, "the prefix is longer than any key");
    if (length == 0)
        *scope = xstrdup(name->bucket);
    else
        *scope =
            xasprintf("%s/%s%s", name->bucket, name->key, name->key[length - 1] == '/' ? "" : "/");
    return STATUS_OK;
}

/* Whoever made a bucket of a misspelt name would otherwise share it without knowing. */
static enum status check_bucket(struct invocation *run, const char *bucket)
{
    SCOPED_STRING *path = xasprintf("/%s", bucket);
    json_auto_t *query = object_of("location", "", NULL);
    enum status status = client_ask(
        run->client, &(struct request){"GET", .path = path, .query = query}, NULL, &run->error);

    if (status == STATUS_NOT_FOUND)
        return error_set(&run->error, status,
                         "no bucket is called '%s'; to make it, run `storectl bucket create %s`",
                         bucket, bucket);
    return status == STATUS_DENIED ? STATUS_OK : status;
}

static json_t *describe(struct holder holder, const char *scope, const char *level)
{
    return object_of("kind", holder.kind->word, "name", holder.name, "scope", scope, "level", level,
                     NULL);
}

enum status run_grant(struct invocation *run)
{
    static const char *const verbs[GRANT_LEVELS] = {"list and read", "list, read, write and delete",
                                                    "do anything with"};
    enum grant_level level = 0;
    while (level < GRANT_LEVELS && strcmp(run->arguments[2], grant_level_names[level]) != 0)
        level++;
    if (level == GRANT_LEVELS)
        return wrong_usage(run, "'%s' is not read, write or full", run->arguments[2]);

    struct object_name target;
    SCOPED_STRING *scope = NULL;
    struct holder holder;
    TRY(take_scope(run, &target, &scope));
    TRY(remote_connect(run));
    TRY(holder_find(run, run->arguments[0], &holder));
    TRY(check_bucket(run, target.bucket));

    json_auto_t *policy = grant_policy(scope, level);
    SCOPED_STRING *document = json_dumps(policy, JSON_COMPACT);
    SCOPED_STRING *name = grant_name(scope);
    TRY(holder_call(run, holder, "Put*Policy",
                    object_of("PolicyName", name, "PolicyDocument", document, NULL), NULL));

    if (strchr(target.key, '*'))
        complain("warning: the * is part of the folder's name, and no wildcard");
    json_auto_t *grant = describe(holder, scope, grant_level_names[level]);
    report(run, grant, "The %s %s may now %s %s%s.", holder.kind->word, holder.name, verbs[level],
           level == GRANT_FULL && !target.key[0] ? "the bucket " : "what is in ", scope);
    return STATUS_OK;
}

enum status run_revoke(struct invocation *run)
{
    struct object_name target;
    SCOPED_STRING *scope = NULL;
    struct holder holder;
    TRY(take_scope(run, &target, &scope));
    TRY(holder_find(run, run->arguments[0], &holder));

    SCOPED_STRING *name = grant_name(scope);
    enum status status =
        holder_call(run, holder, "Delete*Policy", object_of("PolicyName", name, NULL), NULL);
    if (status == STATUS_NOT_FOUND)
        return error_set(&run->error, status,
                         "the %s %s has no grant on exactly %s; see `storectl grants`",
                         holder.kind->word, holder.name, scope);
    TRY(status);

    json_auto_t *grant = describe(holder, scope, NULL);
    report(run, grant, "Revoked the grant of the %s %s on %s.", holder.kind->word, holder.name,
           scope);
    return STATUS_OK;
}

static enum status add_grants(struct invocation *run, struct holder holder, json_t *rows)
{
    const char *bucket = option_text(run, "bucket");
    json_auto_t *policies = NULL;
    const char *name;
    const json_t *policy;

    TRY(holder_read_inline(run, holder, &policies));
    json_object_foreach(policies, name, policy) {
        json_auto_t *grant = grant_describe(name, policy);
        const char *scope = member_text(grant, "scope");
        SCOPED_STRING *its_bucket = xstrndup(scope, strcspn(scope, "/"));

        if (grant && (!bucket || strcmp(bucket, its_bucket) == 0))
            json_array_append_new(rows, describe(holder, scope, member_text(grant, "level")));
    }
    return STATUS_OK;
}

/* Those of IAM's descriptions. One that has been deleted since has no grants. */
static enum status add_grants_of_each(struct invocation *run, const struct holder_kind *kind,
                                      const json_t *holders, json_t *rows)
{
    for (size_t i = 0; i < json_array_size(holders); i++) {
        struct holder holder = {kind, holder_name_in(kind, json_array_get(holders, i))};
        enum status status = add_grants(run, holder, rows);

        if (status != STATUS_NOT_FOUND)
            TRY(status);
    }
    return STATUS_OK;
}

static enum status gather_grants(struct invocation *run, json_t *rows)
{
    for (size_t i = 0; !run->arguments[0] && i < HOLDER_KINDS; i++) {
        json_auto_t *holders = NULL;
        TRY(holders_list(run, &holder_kinds[i], &holders));
        TRY(add_grants_of_each(run, &holder_kinds[i], holders, rows));
    }
    if (!run->arguments[0])
        return STATUS_OK;

    struct holder holder;
    json_auto_t *groups = NULL;
    TRY(holder_find(run, run->arguments[0], &holder));
    TRY(add_grants(run, holder, rows));
    if (holder.kind == KIND_USER)
        TRY(holder_list(run, holder, "ListGroupsForUser", "Groups", &groups));
    return add_grants_of_each(run, KIND_GROUP, groups, rows);
}

enum status run_grants(struct invocation *run)
{
    static const struct column columns[] = {
        {"KIND", "kind", COLUMN_TEXT},
        {"NAME", "name", COLUMN_TEXT},
        {"LEVEL", "level", COLUMN_TEXT},
        {"ON", "scope", COLUMN_TEXT},
        {0},
    };
    json_auto_t *rows = json_array();
    TRY(gather_grants(run, rows));
    report_table(run, rows, columns);
    return STATUS_OK;
}

static enum status take_resource(struct invocation *run, json_t *query)
{
    const char *text = run->arguments[2];
    struct object_name name;

    if (!text || strncmp(text, "arn:", 4) == 0) {
        set_text(query, "resource", text);
        return STATUS_OK;
    }
    TRY(object_name_parse(run, text, false, &name));
    set_text(query, "bucket", name.bucket);
    set_text(query, "key", name.key[0] ? name.key : NULL);
    return STATUS_OK;
}

enum status run_access_check(struct invocation *run)
{
    const char *scheme = option_text(run, "scheme");
    if (scheme && strcmp(scheme, "http") != 0 && strcmp(scheme, "https") != 0)
        return wrong_usage(run, "--scheme: '%s' is not http or https", scheme);

    const char *secure = !scheme ? NULL : strcmp(scheme, "https") == 0 ? "true" : "false";
    SCOPED_STRING *action =
        xasprintf("%s%s", strchr(run->arguments[1], ':') ? "" : "s3:", run->arguments[1]);
    json_auto_t *query = object_of("principal", run->arguments[0], "action", action, "source_ip",
                                   option_text(run, "source-ip"), "secure", secure, NULL);
    json_auto_t *answer = NULL;
    TRY(take_resource(run, query));
    TRY(admin_get(run, "access", json_incref(query), &answer));

    run->answered_no = !member_flag(answer, "allowed");
    report(run, answer, "%s: %s", run->answered_no ? "Denied" : "Allowed",
           member_text(answer, "reason"));
    return STATUS_OK;
}
