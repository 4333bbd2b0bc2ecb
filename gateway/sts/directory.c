/* on a thread, for each server until one answers:
 *   connect -> bind as the gateway -> find the user -> bind as the user -> find the groups */
#include "gateway/sts/directory.h"

#include <stdatomic.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/config/secret_file.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "gateway/auth/providers.h"
#include "gateway/sts/ldap_connection.h"
#include "gateway/sts/ldap_filter.h"

enum {
    MAX_THREADS = 16,
    MAX_QUEUED = 256,
    PASSWORD_FILE_MAX_BYTES = 4096,
    VALUE_MAX_BYTES = 1024
};

struct directory {
    const struct config *config;
    struct workers *workers;
    atomic_size_t preferred; /* the server that answered last */
};

struct attempt {
    struct task task;
    struct directory *directory;
    const char *name;
    const char *password;
    uint64_t queued_ms;
    struct loop *loop;
    directory_cb *done;
    void *arg;

    struct directory_user user;
    enum s3_error error;
    struct error detail;
};

static void wipe(struct text *text)
{
    if (text->data)
        explicit_bzero(text->data, text->capacity);
    text_free(text);
}

/* It is read for each use, so that a new password needs no restart. */
static enum status read_password(const char *path, struct text *password, struct error *error)
{
    TRY(secret_file_read(path, PASSWORD_FILE_MAX_BYTES, password, error));
    text_truncate(password, strcspn(text_string(password), "\r\n"));
    if (password->length == 0)
        return error_set(error, STATUS_INVALID, "%s, the ldap.bind_password_file, is empty", path);
    return STATUS_OK;
}

static enum status check_config(const struct config *config, struct error *error)
{
    for (size_t i = 0; i < config->ldap.urls.count; i++)
        TRY(ldap_connection_check_url(config->ldap.urls.items[i], error));
    TRY(config_require(config,
                       (const char *[]){"ldap.user_base", "ldap.user_filter", "ldap.user_attribute",
                                        "ldap.group_filter", "ldap.group_attribute", "ldap.ca_file",
                                        "ldap.role", NULL},
                       error));
    TRY(ldap_filter_check("ldap.user_filter", config->ldap.user_filter, false, error));
    TRY(ldap_filter_check("ldap.group_filter", config->ldap.group_filter, true, error));
    if (access(config->ldap.ca_file, R_OK) != 0)
        return error_errno(error, "cannot read %s, the ldap.ca_file", config->ldap.ca_file);
    if (!config->ldap.bind_dn && !config->ldap.bind_password_file)
        return STATUS_OK;

    TRY(config_require(config, (const char *[]){"ldap.bind_dn", "ldap.bind_password_file", NULL},
                       error));
    struct text password = {0};
    enum status status = read_password(config->ldap.bind_password_file, &password, error);
    if (status == STATUS_OK && secret_has_outer_blank(&password))
        log_warning("the password in %s " OUTER_BLANK_WARNING, config->ldap.bind_password_file);
    wipe(&password);
    return status;
}

enum status directory_new(const struct config *config, struct directory **directory,
                          struct error *error)
{
    *directory = NULL;
    if (config->ldap.urls.count == 0)
        return STATUS_OK;
    TRY(check_config(config, error));
    *directory = xcalloc(1, sizeof **directory);
    (*directory)->config = config;
    (*directory)->workers = workers_new("ldap", MAX_THREADS, MAX_QUEUED);
    return STATUS_OK;
}

void directory_free(struct directory *directory)
{
    if (directory)
        workers_free(directory->workers);
    free(directory);
}

static void user_free(struct directory_user *user)
{
    for (size_t i = 0; i < user->group_count; i++)
        free(user->groups[i]);
    free(user->groups);
    free(user->name);
    free(user->dn);
    *user = (struct directory_user){0};
}

/* Without an ldap.bind_dn, that is an anonymous bind. */
static enum status bind_as_gateway(struct ldap_connection *connection, const struct config *config,
                                   struct error *problem)
{
    struct text password = {0};
    enum status status = STATUS_OK;

    if (config->ldap.bind_dn)
        status = read_password(config->ldap.bind_password_file, &password, problem);
    if (status == STATUS_OK) {
        int code = ldap_connection_bind(connection, config->ldap.bind_dn, text_string(&password));
        if (code != LDAP_SUCCESS)
            status = ldap_connection_fail(connection, code, "the bind as ldap.bind_dn", problem);
    }
    wipe(&password);
    return status;
}

static bool is_text(const char *value, size_t length)
{
    return length > 0 && length <= VALUE_MAX_BYTES && !memchr(value, '\0', length) &&
           utf8_is_valid(value, length);
}

/* Appends the attribute's values. False if it has none, or one that is not text. */
static bool take_values(LDAP *ldap, LDAPMessage *entry, const char *attribute, char ***list,
                        size_t *count)
{
    struct berval **values = ldap_get_values_len(ldap, entry, attribute);
    bool is_valid = values && values[0];

    for (size_t i = 0; is_valid && values[i]; i++) {
        is_valid = is_text(values[i]->bv_val, values[i]->bv_len);
        if (is_valid)
            *ARRAY_PUSH(*list, *count) = xstrndup(values[i]->bv_val, values[i]->bv_len);
    }
    ldap_value_free_len(values);
    return is_valid;
}

/* A directory matches names loosely, so ALICE finds alice. Policies must see one spelling however
 * the user typed it: the directory's own, and of several the first in order. */
static enum status take_user(LDAP *ldap, LDAPMessage *entry, const struct config *config,
                             struct directory_user *user, struct error *problem)
{
    char *dn = ldap_get_dn(ldap, entry), **names = NULL;
    size_t count = 0;
    bool is_valid = dn && is_text(dn, strlen(dn)) &&
                    take_values(ldap, entry, config->ldap.user_attribute, &names, &count);

    if (is_valid) {
        const char *first = names[0];
        for (size_t i = 1; i < count; i++)
            first = strcmp(names[i], first) < 0 ? names[i] : first;
        user->name = xstrdup(first);
        user->dn = xstrdup(dn);
    }
    for (size_t i = 0; i < count; i++)
        free(names[i]);
    free(names);
    ldap_memfree(dn);
    return is_valid ? STATUS_OK
                    : error_set(problem, STATUS_INVALID,
                                "the user's entry has no readable %s, the ldap.user_attribute",
                                config->ldap.user_attribute);
}

static enum status find_user(struct ldap_connection *connection, struct attempt *op,
                             struct error *problem)
{
    const struct config *config = op->directory->config;
    char *filter = ldap_filter_fill(config->ldap.user_filter, op->name, NULL);
    LDAPMessage *result;
    int code = ldap_connection_search(connection, config->ldap.user_base, filter,
                                      config->ldap.user_attribute, 2, &result);
    int count = result ? ldap_count_entries(connection->ldap, result) : 0;
    enum status status = STATUS_OK;

    if (count > 1)
        op->error = s3_fail(&op->detail, S3_ACCESS_DENIED,
                            "Several entries of the directory match that LDAPUsername.");
    else if (code != LDAP_SUCCESS)
        status = ldap_connection_fail(connection, code, "the search of ldap.user_base", problem);
    else if (count == 1)
        status = take_user(connection->ldap, ldap_first_entry(connection->ldap, result), config,
                           &op->user, problem);
    ldap_msgfree(result);
    free(filter);
    return status;
}

/* A group that went missing might be the one with a Deny, so the list is whole or an error. */
static enum status find_groups(struct ldap_connection *connection, const struct config *config,
                               struct directory_user *user, struct error *problem)
{
    char *filter = ldap_filter_fill(config->ldap.group_filter, user->name, user->dn);
    LDAPMessage *result;
    int code = ldap_connection_search(connection, config->ldap.group_base, filter,
                                      config->ldap.group_attribute, DIRECTORY_MAX_GROUPS, &result);
    enum status status = STATUS_OK;

    if (code != LDAP_SUCCESS)
        status = ldap_connection_fail(connection, code, "the search of ldap.group_base", problem);
    for (LDAPMessage *entry = status ? NULL : ldap_first_entry(connection->ldap, result);
         entry && !status; entry = ldap_next_entry(connection->ldap, entry)) {
        if (!take_values(connection->ldap, entry, config->ldap.group_attribute, &user->groups,
                         &user->group_count))
            status = error_set(problem, STATUS_INVALID,
                               "a group has no readable %s, the ldap.group_attribute",
                               config->ldap.group_attribute);
        else if (user->group_count > DIRECTORY_MAX_GROUPS)
            status = error_set(problem, STATUS_INVALID, "the user is in more than %d groups",
                               DIRECTORY_MAX_GROUPS);
    }
    ldap_msgfree(result);
    free(filter);
    return status;
}

/* Servers say in these ways that the password is wrong, or the account locked or without one. */
static bool is_refusal(int code)
{
    return code == LDAP_INVALID_CREDENTIALS || code == LDAP_INAPPROPRIATE_AUTH ||
           code == LDAP_UNWILLING_TO_PERFORM || code == LDAP_CONSTRAINT_VIOLATION;
}

/* STATUS_OK if the server gave its verdict, which is then in `op->error`. */
static enum status converse(struct ldap_connection *connection, struct attempt *op,
                            struct error *problem)
{
    const struct config *config = op->directory->config;

    op->error = s3_fail(&op->detail, S3_ACCESS_DENIED,
                        "The directory does not accept that LDAPUsername and LDAPPassword.");
    TRY(bind_as_gateway(connection, config, problem));
    TRY(find_user(connection, op, problem));
    if (!op->user.dn)
        return STATUS_OK;

    int code = ldap_connection_bind(connection, op->user.dn, op->password);
    if (is_refusal(code))
        return STATUS_OK;
    if (code != LDAP_SUCCESS)
        return ldap_connection_fail(connection, code, "the user's bind", problem);
    if (config->ldap.group_base) {
        TRY(bind_as_gateway(connection, config, problem));
        TRY(find_groups(connection, config, &op->user, problem));
    }
    op->error = S3_OK;
    return STATUS_OK;
}

static bool ask_server(struct attempt *op, const char *url)
{
    const struct config *config = op->directory->config;
    uint64_t began_us = clock_now_us();
    struct ldap_connection connection;
    struct error problem;

    user_free(&op->user);
    enum status status = ldap_connection_open(&connection, url, config->ldap.ca_file,
                                              config->ldap.timeout_ms, &problem);
    if (status == STATUS_OK)
        status = converse(&connection, op, &problem);
    ldap_connection_close(&connection);

    provider_report(PROVIDER_LDAP, url, began_us, status ? problem.message : NULL);
    if (status != STATUS_OK)
        op->error = s3_fail(&op->detail, S3_IDP_COMMUNICATION_ERROR,
                            "The LDAP server cannot be used: %s.", problem.message);
    return status == STATUS_OK;
}

static void finish(struct task *task)
{
    struct attempt *op = CONTAINER_OF(task, struct attempt, task);

    op->done(op->error, &op->user, &op->detail, op->arg);
    user_free(&op->user);
    free(op);
}

static void refuse_as_busy(struct attempt *op)
{
    op->error = s3_fail(&op->detail, S3_IDP_COMMUNICATION_ERROR,
                        "Too many sign-ons wait for the LDAP server.");
}

static void run(struct task *task)
{
    struct attempt *op = CONTAINER_OF(task, struct attempt, task);
    struct directory *directory = op->directory;
    const struct string_list *urls = &directory->config->ldap.urls;
    size_t first = atomic_load(&directory->preferred);
    bool is_late = clock_now_ms() - op->queued_ms > directory->config->ldap.timeout_ms;

    if (is_late)
        refuse_as_busy(op);
    for (size_t i = 0; !is_late && i < urls->count; i++) {
        size_t server = (first + i) % urls->count;
        if (ask_server(op, urls->items[server])) {
            atomic_store(&directory->preferred, server);
            break;
        }
    }
    task->run = finish;
    loop_post(op->loop, task);
}

void directory_sign_on(struct directory *directory, const char *name, const char *password,
                       struct loop *loop, directory_cb *done, void *arg)
{
    struct attempt *op = xmalloc(sizeof *op);

    *op = (struct attempt){.task.run = run,
                           .directory = directory,
                           .name = name,
                           .password = password,
                           .queued_ms = clock_now_ms(),
                           .loop = loop,
                           .done = done,
                           .arg = arg};

    /* A server may take a bind without a password as an anonymous one, and report success. */
    if (!password[0])
        op->error = s3_fail(&op->detail, S3_VALIDATION_ERROR, "LDAPPassword must not be empty.");
    else if (workers_submit(directory->workers, &op->task))
        return;
    else
        refuse_as_busy(op);
    op->task.run = finish;
    loop_post(loop, &op->task);
}
