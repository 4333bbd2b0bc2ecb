#include "storectl/identity/holder.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/help.h"

const struct holder_kind holder_kinds[HOLDER_KINDS] = {
    {"user", "User"}, {"group", "Group"}, {"role", "Role"}};

struct holder holder_of_command(const struct invocation *run)
{
    const struct holder_kind *kind = holder_kinds;

    while (!command_is_in(run->command, kind->word))
        kind++;
    return (struct holder){kind, run->arguments[0]};
}

static char *spell(const struct holder_kind *kind, const char *pattern)
{
    size_t before = strcspn(pattern, "*");

    if (!pattern[before])
        return xstrdup(pattern);
    return xasprintf("%.*s%s%s", (int)before, pattern, kind->noun, pattern + before + 1);
}

static json_t *with_name(struct holder holder, json_t *parameters)
{
    SCOPED_STRING *field = spell(holder.kind, "*Name");

    parameters = parameters ? parameters : json_object();
    set_text(parameters, field, holder.name);
    return parameters;
}

enum status holder_call(struct invocation *run, struct holder holder, const char *action,
                        json_t *parameters, json_t **result)
{
    SCOPED_STRING *spelled = spell(holder.kind, action);
    return iam_call(run, spelled, with_name(holder, parameters), result);
}

enum status holder_list(struct invocation *run, struct holder holder, const char *action,
                        const char *name, json_t **items)
{
    SCOPED_STRING *spelled = spell(holder.kind, action);
    return iam_list(run, spelled, with_name(holder, NULL), name, items);
}

enum status holders_list(struct invocation *run, const struct holder_kind *kind, json_t **items)
{
    SCOPED_STRING *action = spell(kind, "List*s");
    SCOPED_STRING *name = spell(kind, "*s");
    return iam_list(run, action, object_of("MaxItems", "1000", NULL), name, items);
}

const char *holder_name_in(const struct holder_kind *kind, const json_t *description)
{
    SCOPED_STRING *field = spell(kind, "*Name");
    return member_text(description, field);
}

enum status holder_find(struct invocation *run, const char *text, struct holder *holder)
{
    for (size_t i = 0; i < HOLDER_KINDS; i++) {
        size_t length = strlen(holder_kinds[i].word);

        if (strncmp(text, holder_kinds[i].word, length) == 0 && text[length] == '/') {
            *holder = (struct holder){&holder_kinds[i], text + length + 1};
            return STATUS_OK;
        }
    }

    *holder = (struct holder){.name = text};
    for (size_t i = 0; i < HOLDER_KINDS; i++) {
        struct holder guess = {&holder_kinds[i], text};
        enum status status = holder_call(run, guess, "Get*", NULL, NULL);

        /* A group's name may be longer than the others' can. */
        if (status == STATUS_NOT_FOUND ||
            (status == STATUS_CONFLICT && iam_error_is(run, "ValidationError")))
            continue;
        TRY(status);
        if (holder->kind)
            return error_set(&run->error, STATUS_CONFLICT,
                             "both a %s and a %s are called %s: write %s/%s or %s/%s",
                             holder->kind->word, guess.kind->word, text, holder->kind->word, text,
                             guess.kind->word, text);
        *holder = guess;
    }
    if (!holder->kind)
        return error_set(&run->error, STATUS_NOT_FOUND,
                         "no user, group or role is called '%s'; see `storectl user list`", text);
    return STATUS_OK;
}

enum status holder_read_inline(struct invocation *run, struct holder holder, json_t **policies)
{
    json_auto_t *names = NULL;

    *policies = json_object();
    TRY(holder_list(run, holder, "List*Policies", "PolicyNames", &names));
    for (size_t i = 0; i < json_array_size(names); i++) {
        const char *name = json_string_value(json_array_get(names, i));
        json_auto_t *found = NULL;
        enum status status =
            holder_call(run, holder, "Get*Policy", object_of("PolicyName", name, NULL), &found);

        if (status == STATUS_NOT_FOUND)
            continue; /* it has just been deleted */
        TRY(status);
        json_object_set_new(*policies, name, decode_policy(found, "PolicyDocument"));
    }
    return STATUS_OK;
}
