/* call -> get a token -> post -> refused: is the token bad? -> get another -> post */
#include "common/net/kms/vault.h"

#include <pthread.h>

#include "common/base/clock.h"
#include "common/base/config/secret_file.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/net/outbound.h"

#define LOOKUP_PATH "auth/token/lookup-self"

enum {
    MAX_REPLY_BYTES = 64 << 10,
    BLANKS_BYTES = 64,

    /* Vault locks a role out after a few wrong logins, so a refused secret is seldom repeated. */
    REFUSED_LOGIN_PAUSE_MS = 60000,
    NEW_PROBLEM_AFTER_MS = 10000 /* is logged no sooner */
};

struct secret {
    char chars[VAULT_TOKEN_SIZE];
};

struct vault {
    const struct config *config;
    struct outbound *client;

    pthread_mutex_t login_lock; /* held during a login */
    struct secret token;        /* AppRole's, or "" */
    struct secret refused_secret;
    uint64_t refused_until_ms;
    struct error refusal;

    pthread_mutex_t lock;
    struct error problem; /* "" for none */
    bool is_logged;
    uint64_t quiet_until_ms;
};

static void secret_wipe(struct secret *secret)
{
    explicit_bzero(secret, sizeof *secret);
}

#define SCOPED_SECRET __attribute__((cleanup(secret_wipe))) struct secret

static enum status check_path(const char *key, const char *path, struct error *error)
{
    char *copy = xstrdup(path ? path : "unset");
    bool is_valid = true;

    for (char *rest = copy, *name; (name = strsep(&rest, "/"));)
        is_valid &= vault_name_is_valid(name);
    free(copy);
    if (!is_valid)
        return error_set(error, STATUS_INVALID,
                         "%s: expected names of " VAULT_NAME_RULE ", between single slashes", key);
    return STATUS_OK;
}

static enum status check_config(const struct config *config, struct error *error)
{
    bool has_role = config->kms.role_id || config->kms.secret_id_file;

    if (outbound_check_url(config->kms.url, error) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "kms.url: %s", error->message);
    if (config->kms.token_file ? has_role : !config->kms.role_id || !config->kms.secret_id_file)
        return error_set(error, STATUS_INVALID,
                         "kms.url needs either kms.token_file, or kms.role_id and "
                         "kms.secret_id_file");
    if (config->kms.role_id && !vault_token_is_valid(config->kms.role_id))
        return error_set(error, STATUS_INVALID, "kms.role_id: expected one word of ASCII");
    if (config->kms.default_key && !vault_name_is_valid(config->kms.default_key))
        return error_set(error, STATUS_INVALID, "kms.default_key: expected " VAULT_NAME_RULE);
    TRY(check_path("kms.mount", config->kms.mount, error));
    TRY(check_path("kms.approle_mount", config->kms.approle_mount, error));
    return check_path("kms.namespace", config->kms.name_space, error);
}

enum status vault_open(const struct config *config, struct vault **out, struct error *error)
{
    *out = NULL;
    if (!config->kms.url && (config->kms.token_file || config->kms.role_id ||
                             config->kms.secret_id_file || config->kms.default_key))
        return error_set(error, STATUS_INVALID, "the settings in [kms] need kms.url");
    if (!config->kms.url)
        return STATUS_OK;
    TRY(check_config(config, error));

    struct vault *vault = *out = xcalloc(1, sizeof *vault);
    vault->config = config;
    vault->client = outbound_new("vault", VAULT_MAX_CALLS + 1, VAULT_MAX_CALLS);
    pthread_mutex_init(&vault->login_lock, NULL);
    pthread_mutex_init(&vault->lock, NULL);
    return STATUS_OK;
}

void vault_close(struct vault *vault)
{
    if (!vault)
        return;
    outbound_free(vault->client);
    pthread_mutex_destroy(&vault->login_lock);
    pthread_mutex_destroy(&vault->lock);
    explicit_bzero(vault, sizeof *vault);
    free(vault);
}

uint64_t vault_deadline_ms(const struct vault *vault)
{
    return clock_now_ms() + vault->config->kms.timeout_ms;
}

struct question {
    uint64_t deadline_ms;
    const char *path; /* after /v1/ */
    const char *body; /* NULL for a GET */
};

static void free_secret_string(char *string)
{
    explicit_bzero(string, strlen(string));
    free(string);
}

/* `secret` is the token, or for a login what the body holds. */
static enum status ask(struct vault *vault, const struct question *question,
                       const struct secret *secret, bool is_login, json_t **reply,
                       struct error *error)
{
    const struct config *config = vault->config;
    const char *base = config->kms.url;
    uint64_t now_ms = clock_now_ms();

    *reply = NULL;
    if (now_ms >= question->deadline_ms)
        return error_set(error, STATUS_UNAVAILABLE, "no answer within kms.timeout");

    char *url =
        xasprintf("%s%sv1/%s", base, base[strlen(base) - 1] == '/' ? "" : "/", question->path);
    /* libcurl leaves out a header that has no value. */
    char *token = xasprintf("X-Vault-Token: %s", is_login ? "" : secret->chars);
    char *space =
        xasprintf("X-Vault-Namespace: %s", config->kms.name_space ? config->kms.name_space : "");
    struct outbound_request request = {
        .method = question->body ? "POST" : "GET",
        .url = url,
        .headers = (const char *[]){token, space, "X-Vault-Request: true",
                                    "Content-Type: application/json", NULL},
        .body = bytes_of_string(question->body ? question->body : ""),
        .ca_file = config->kms.ca_file,
        .timeout_ms = question->deadline_ms - now_ms,
        .max_reply_bytes = MAX_REPLY_BYTES};
    struct outbound_reply answer;

    enum status status = outbound_call(vault->client, &request, &answer);
    if (status == STATUS_OK)
        status =
            vault_reply_parse(answer.code, bytes_of(text_string(&answer.body), answer.body.length),
                              secret->chars, reply, error);
    else if (status == STATUS_DENIED || status == STATUS_INVALID)
        status = error_set(error, STATUS_INVALID, "%s", answer.error.message);
    else
        status = error_set(error, STATUS_UNAVAILABLE, "%s",
                           status == STATUS_TIMEOUT ? "no answer within kms.timeout"
                                                    : answer.error.message);
    outbound_reply_free(&answer);
    free_secret_string(token);
    free(space);
    free(url);
    return status;
}

/* It is read for each use, so whatever replaces the file takes effect at once. */
static enum status read_secret(const char *path, struct secret *secret, struct error *error)
{
    struct text file = {0};
    enum status status = secret_file_read(path, VAULT_TOKEN_SIZE + BLANKS_BYTES, &file, error);
    size_t length = file.length;

    while (length > 0 && strchr(" \t", file.data[length - 1]))
        file.data[--length] = '\0';
    if (status == STATUS_OK && !vault_token_is_valid(text_string(&file)))
        status = error_set(error, STATUS_INVALID, "%s must hold one word, the secret", path);
    string_copy(secret->chars, sizeof secret->chars, text_string(&file));
    if (file.data)
        explicit_bzero(file.data, file.capacity);
    text_free(&file);
    return status == STATUS_OK ? STATUS_OK : STATUS_INVALID;
}

static enum status log_in(struct vault *vault, uint64_t deadline_ms, struct error *error)
{
    const struct config *config = vault->config;
    SCOPED_SECRET secret = {0};

    TRY(read_secret(config->kms.secret_id_file, &secret, error));
    if (clock_now_ms() < vault->refused_until_ms &&
        strcmp(secret.chars, vault->refused_secret.chars) == 0)
        return error_set(error, STATUS_INVALID, "%s", vault->refusal.message);

    json_t *login =
        json_pack("{s:s, s:s}", "role_id", config->kms.role_id, "secret_id", secret.chars);
    char *body = json_dumps(login, JSON_COMPACT);
    char *path = xasprintf("auth/%s/login", config->kms.approle_mount);
    json_t *reply;

    enum status status =
        ask(vault, &(struct question){deadline_ms, path, body}, &secret, true, &reply, error);
    if (status == STATUS_OK) {
        status = vault_reply_token(reply, vault->token.chars, error);
    } else if (status != STATUS_UNAVAILABLE && status != STATUS_INVALID) {
        status = error_set(error, STATUS_INVALID, "the login with %s is refused: %s",
                           config->kms.secret_id_file, error->message);
        vault->refusal = *error;
        vault->refused_secret = secret;
        vault->refused_until_ms = clock_now_ms() + REFUSED_LOGIN_PAUSE_MS;
    }
    vault_reply_free(reply);
    free(path);
    free_secret_string(body);
    json_decref(login);
    return status;
}

/* `token` comes in as the one that Vault has refused, or as "". */
static enum status get_token(struct vault *vault, uint64_t deadline_ms, struct secret *token,
                             struct error *error)
{
    enum status status = STATUS_OK;

    if (vault->config->kms.token_file)
        return read_secret(vault->config->kms.token_file, token, error);
    pthread_mutex_lock(&vault->login_lock);
    if (strcmp(vault->token.chars, token->chars) == 0)
        secret_wipe(&vault->token);
    if (!vault->token.chars[0])
        status = log_in(vault, deadline_ms, error);
    *token = vault->token;
    pthread_mutex_unlock(&vault->login_lock);
    return status;
}

/* Vault gives 403 both for a dead token and for a key that is not ours. Only the first calls for a
 * new token, so a client that names such a key causes no logins. */
static enum status ask_with_token(struct vault *vault, const struct question *question,
                                  json_t **reply, struct error *error)
{
    const struct question lookup = {question->deadline_ms, LOOKUP_PATH, NULL};
    const char *file = vault->config->kms.token_file;
    SCOPED_SECRET token = {0};

    *reply = NULL;
    for (int attempt = 0; attempt < 2; attempt++) {
        TRY(get_token(vault, question->deadline_ms, &token, error));
        enum status status = ask(vault, question, &token, false, reply, error);
        if (status != STATUS_DENIED)
            return status;
        if (strcmp(question->path, LOOKUP_PATH) == 0)
            continue;

        json_t *own;
        status = ask(vault, &lookup, &token, false, &own, error);
        vault_reply_free(own);
        if (status == STATUS_OK)
            return error_set(error, STATUS_DENIED, "its policy denies this cluster %s",
                             question->path);
        if (status != STATUS_DENIED)
            return status;
    }
    return error_set(error, STATUS_INVALID,
                     "the token from %s has expired, is wrong, or may not read " LOOKUP_PATH,
                     file ? file : "the login");
}

static enum status note_health(struct vault *vault, enum status status, struct error *error)
{
    const char *url = vault->config->kms.url;
    bool fails = is_failure_of_kms(status);

    if (fails)
        error_set(error, status, "the KMS at %s fails: %s", url, error->message);
    pthread_mutex_lock(&vault->lock);
    if (fails && !vault->is_logged && clock_now_ms() >= vault->quiet_until_ms) {
        log_warning("%s", error->message);
        vault->is_logged = true;
        vault->quiet_until_ms = clock_now_ms() + NEW_PROBLEM_AFTER_MS;
    } else if (!fails && vault->is_logged) {
        log_info("the KMS at %s answers again", url);
        vault->is_logged = false;
    }
    vault->problem = fails ? *error : (struct error){0};
    pthread_mutex_unlock(&vault->lock);
    return status;
}

bool vault_is_failing(struct vault *vault, struct error *problem)
{
    pthread_mutex_lock(&vault->lock);
    *problem = vault->problem;
    pthread_mutex_unlock(&vault->lock);
    return problem->message[0] != '\0';
}

enum status vault_transit(struct vault *vault, uint64_t deadline_ms, const char *operation,
                          const char *name, const char *body, json_t **reply, struct error *error)
{
    *reply = NULL;
    if (!vault_name_is_valid(name))
        return error_set(error, STATUS_NOT_FOUND, "a key's name has " VAULT_NAME_RULE);

    char *path = xasprintf("%s/%s/%s", vault->config->kms.mount, operation, name);
    enum status status =
        ask_with_token(vault, &(struct question){deadline_ms, path, body}, reply, error);
    free(path);
    return note_health(vault, status, error);
}

enum status vault_probe(struct vault *vault, uint64_t deadline_ms, uint64_t *again_ms,
                        struct error *error)
{
    json_t *reply;
    enum status status =
        ask_with_token(vault, &(struct question){deadline_ms, LOOKUP_PATH, NULL}, &reply, error);
    struct vault_lease lease = vault_reply_lease(reply);

    vault_reply_free(reply);
    if (lease.left_s > 0)
        *again_ms = MIN(*again_ms, lease.left_s * 1000 / 4);
    if (lease.wants_renewal) {
        struct question renewal = {deadline_ms, "auth/token/renew-self", "{}"};

        if (ask_with_token(vault, &renewal, &reply, error) != STATUS_OK)
            log_warning("cannot renew the KMS's token: %s", error->message);
        vault_reply_free(reply);
    }
    return note_health(
        vault, status == STATUS_OK || is_failure_of_kms(status) ? status : STATUS_INVALID, error);
}
