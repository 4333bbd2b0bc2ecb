#include "gateway/admin/audit.h"

#include "gateway/access/audit.h"

/* A key's secret, or one that a mistaken request holds: `config set catalog.url ...`. */
static bool may_be_secret(const char *name, const json_t *value)
{
    const char *text = json_string_value(value);
    return strcasestr(name, "secret") || strcasestr(name, "password") || strcmp(name, "url") == 0 ||
           (text && (strstr(text, "://") || strcasestr(text, "password=")));
}

void audit_log(const struct admin_call *call, const char *outcome)
{
    json_auto_t *shown = json_copy(call->arguments);
    bool has_secret = false;
    const char *name;
    json_t *value;
    json_object_foreach(call->arguments, name, value) {
        if (may_be_secret(name, value)) {
            json_object_set_new(shown, name, json_string("(hidden)"));
            has_secret = true;
        }
    }

    char *arguments = json_dumps(shown, JSON_COMPACT);
    const char *cause = strcmp(outcome, "done") == 0 || has_secret ? NULL : call->error.message;
    audit_call(&(struct audited_call){.service = "admin",
                                      .head = call->head,
                                      .principal = &call->caller,
                                      .access_key = call->credentials.access_key,
                                      .action = call->head->raw_path,
                                      .arguments = arguments,
                                      .outcome = outcome,
                                      .cause = cause});
    free(arguments);
}
