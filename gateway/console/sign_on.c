/* [the body ->] discovery [-> the token endpoint] -> finish */
#include "gateway/console/sign_on.h"

#include "common/base/bytes.h"
#include "common/base/clock.h"
#include "common/base/config/secret_file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/net/outbound.h"
#include "gateway/admin/reply.h"
#include "gateway/auth/providers.h"
#include "gateway/body/body.h"

#define ROOT "/_console/sign-on"
#define ACCEPT "Accept: application/json"

enum {
    MAX_CALLS = 8,
    MAX_QUEUED_CALLS = 64,
    MAX_BODY_BYTES = 16 << 10,
    MAX_DOCUMENT_BYTES = 512 << 10,
    MAX_SECRET_BYTES = 4096
};

struct console_sign_on {
    struct outbound *client;
    struct text secret; /* empty for a public client */
};

struct relay {
    struct worker *worker;
    const struct config *config;
    struct http_request *request;
    struct body *body;
    struct text form; /* for the token endpoint; empty if only discovery is wanted */
    uint64_t began_us;
    struct error error;
};

static enum status read_secret(const char *path, struct text *secret, struct error *error)
{
    TRY(secret_file_read(path, MAX_SECRET_BYTES, secret, error));
    text_truncate(secret, strcspn(text_string(secret), "\r\n"));
    if (secret->length == 0)
        return error_set(error, STATUS_INVALID, "%s, the console.client_secret_file, is empty",
                         path);
    if (secret_has_outer_blank(secret))
        log_warning("the secret in %s " OUTER_BLANK_WARNING, path);
    return STATUS_OK;
}

enum status console_sign_on_new(const struct config *config, struct console_sign_on **sign_on,
                                struct error *error)
{
    static const char *const needed[] = {"console.issuer", "console.client_id", "console.role",
                                         "console.scopes", NULL};
    const char *secret_file = config->console.client_secret_file;
    SCOPED_TEXT secret = {0};

    *sign_on = NULL;
    if (!config->console.issuer && !config->console.client_id && !config->console.role &&
        !secret_file)
        return STATUS_OK;
    TRY(config_require(config, needed, error));
    if (outbound_check_url(config->console.issuer, error) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "console.issuer: %s", error->message);
    if (secret_file)
        TRY(read_secret(secret_file, &secret, error));

    *sign_on = xmalloc(sizeof **sign_on);
    **sign_on =
        (struct console_sign_on){outbound_new("console", MAX_CALLS, MAX_QUEUED_CALLS), secret};
    secret = (struct text){0};
    return STATUS_OK;
}

void console_sign_on_free(struct console_sign_on *sign_on)
{
    if (!sign_on)
        return;
    outbound_free(sign_on->client);
    text_free(&sign_on->secret);
    free(sign_on);
}

static void relay_free(struct relay *relay)
{
    body_free(relay->body);
    text_free(&relay->form);
    free(relay);
}

static void finish(struct relay *relay, const char *name, const char *value)
{
    json_auto_t *answer = object_of(name, value, NULL);

    reply_json(relay->request, 200, answer);
    relay_free(relay);
}

static void refuse(struct relay *relay, enum s3_error error)
{
    reply_s3_error(relay->request, error, relay->error.message);
    relay_free(relay);
}

/* For a fault of the provider's, which the operator should see too. */
static void give_up(struct relay *relay, const char *problem)
{
    const char *issuer = relay->config->console.issuer;

    provider_report(PROVIDER_OIDC, issuer, relay->began_us, problem);
    refuse(relay, s3_fail(&relay->error, S3_IDP_COMMUNICATION_ERROR,
                          "%.150s cannot be used: %.300s", issuer, problem));
}

static void call(struct relay *relay, struct outbound_request request, outbound_cb *done)
{
    request.ca_file = relay->config->oidc.ca_file;
    request.timeout_ms = relay->config->oidc.timeout_ms;
    request.max_reply_bytes = MAX_DOCUMENT_BYTES;
    request.may_use_proxy = true;
    relay->began_us = clock_now_us();
    outbound_start(relay->worker->gateway->console_sign_on->client, &request, relay->worker->loop,
                   done, relay);
}

/* False, with the request answered, if the call got no reply. */
static bool has_reply(struct relay *relay, const struct outbound_reply *reply)
{
    if (reply->status == STATUS_OK)
        return true;
    if (reply->status == STATUS_BUSY)
        refuse(relay, s3_fail(&relay->error, S3_SLOW_DOWN, "too many people are signing in"));
    else
        give_up(relay, reply->error.message);
    return false;
}

static void on_token(struct outbound_reply *reply, void *arg)
{
    struct relay *relay = arg;
    if (!has_reply(relay, reply))
        return;

    json_auto_t *answer = json_loads(text_string(&reply->body), 0, NULL);
    if (reply->code == 200 && member_text(answer, "id_token")[0])
        finish(relay, "id_token", member_text(answer, "id_token"));
    else if (reply->code == 200)
        give_up(relay, "it gave no id_token; console.scopes must include openid");
    else if (reply->code >= 500)
        give_up(relay, "its token endpoint fails");
    else
        refuse(relay,
               s3_fail(&relay->error, S3_ACCESS_DENIED,
                       "the provider refused the sign-in with HTTP %ld: %.60s %.200s", reply->code,
                       member_text(answer, "error"), member_text(answer, "error_description")));
}

static void add_field(struct text *form, const char *name, const char *value)
{
    text_printf(form, "%s%s=", form->length ? "&" : "", name);
    text_add_uri_encoded(form, value, strlen(value), false);
}

/* RFC 6749, 2.3.1: both halves are form-encoded first. */
static char *basic_authorization(const char *id, const struct text *secret)
{
    SCOPED_TEXT pair = {0};

    text_add_uri_encoded(&pair, id, strlen(id), false);
    text_add_char(&pair, ':');
    text_add_uri_encoded(&pair, secret->data, secret->length, false);

    SCOPED_STRING *digits = xmalloc(BASE64_SIZE(pair.length));
    base64_encode(digits, pair.data, pair.length);
    return xasprintf("Authorization: Basic %s", digits);
}

static void trade_code(struct relay *relay, const json_t *discovery, const char *url)
{
    const struct text *secret = &relay->worker->gateway->console_sign_on->secret;
    const json_t *methods = member(discovery, "token_endpoint_auth_methods_supported");
    const char *id = relay->config->console.client_id;
    SCOPED_STRING *authorization = NULL;

    add_field(&relay->form, "client_id", id);
    if (secret->length && (!methods || list_has_text(methods, "client_secret_basic")))
        authorization = basic_authorization(id, secret);
    else if (secret->length)
        add_field(&relay->form, "client_secret", secret->data);

    const char *headers[] = {ACCEPT, "Content-Type: application/x-www-form-urlencoded",
                             authorization, NULL};
    call(relay,
         (struct outbound_request){"POST", url, headers,
                                   .body = bytes_of(relay->form.data, relay->form.length)},
         on_token);
}

/* Plain HTTP is for an issuer on this machine, and no other may send us there. */
static bool is_fit_endpoint(const char *url, const char *issuer)
{
    SCOPED_STRING *base = xstrndup(url, strcspn(url, "?"));

    return outbound_check_url(base, &(struct error){0}) == STATUS_OK &&
           (strncmp(url, "https://", 8) == 0 || strncmp(issuer, "http://", 7) == 0);
}

static void on_discovery(struct outbound_reply *reply, void *arg)
{
    struct relay *relay = arg;
    if (!has_reply(relay, reply))
        return;

    const char *issuer = relay->config->console.issuer;
    const char *name = relay->form.length ? "token_endpoint" : "authorization_endpoint";
    json_auto_t *discovery = json_loads(text_string(&reply->body), 0, NULL);
    const char *url = member_text(discovery, name);

    if (reply->code != 200 || !member_is(discovery, "issuer", issuer)) {
        give_up(relay, "it has no discovery document that names it as console.issuer does");
    } else if (!is_fit_endpoint(url, issuer)) {
        give_up(relay, "its discovery document lacks an https endpoint for signing in");
    } else if (relay->form.length) {
        trade_code(relay, discovery, url);
    } else {
        provider_report(PROVIDER_OIDC, issuer, relay->began_us, NULL);
        finish(relay, name, url);
    }
}

static void discover(struct relay *relay)
{
    const char *issuer = relay->config->console.issuer;
    size_t length = strlen(issuer);
    SCOPED_STRING *url = xasprintf("%.*s/.well-known/openid-configuration",
                                   (int)(length - (issuer[length - 1] == '/')), issuer);

    call(relay, (struct outbound_request){.url = url, .headers = (const char *[]){ACCEPT, NULL}},
         on_discovery);
}

static void on_hang_up(void *arg)
{
    struct relay *relay = arg;
    if (relay->form.length)
        return; /* a call is under way, and its end lets go */
    http_cut(relay->request);
    relay_free(relay);
}

static void on_body(void *arg, enum s3_error error, const char *message,
                    const struct payload_result *result)
{
    struct relay *relay = arg;
    if (error != S3_OK) {
        refuse(relay, s3_fail(&relay->error, error, "%s", message ? message : ""));
        return;
    }

    const char *code, *verifier, *redirect;
    struct bytes body = result->length ? body_bytes(relay->body) : bytes_of_string("");
    json_auto_t *given = json_loadb((const char *)body.data, body.length, 0, NULL);
    if (!given || json_unpack(given, "{s:s, s:s, s:s !}", "code", &code, "code_verifier", &verifier,
                              "redirect_uri", &redirect) != 0) {
        refuse(relay, s3_fail(&relay->error, S3_INVALID_ARGUMENT,
                              "expected JSON with a code, a code_verifier and a redirect_uri"));
        return;
    }
    add_field(&relay->form, "grant_type", "authorization_code");
    add_field(&relay->form, "code", code);
    add_field(&relay->form, "code_verifier", verifier);
    add_field(&relay->form, "redirect_uri", redirect);
    discover(relay);
}

static void take_body(struct relay *relay)
{
    enum s3_error error = body_open(relay->request, &(struct credentials){.kind = AUTH_ANONYMOUS},
                                    &(struct payload_options){.max_bytes = MAX_BODY_BYTES},
                                    &relay->body, &relay->error);
    if (error != S3_OK) {
        refuse(relay, error);
        return;
    }
    http_on_hang_up(relay->request, on_hang_up, relay);
    body_gather(relay->body, on_body, relay);
}

static void offer_ways(const struct config *config, struct http_request *request)
{
    bool has_ldap = config->ldap.urls.count > 0;
    json_auto_t *ways = json_pack("{s:b, s:b}", "ldap", has_ldap, "ldap_over_http",
                                  has_ldap && config->ldap.password_over_http);

    if (config->console.issuer)
        json_object_set_new(ways, "oidc",
                            object_of("issuer", config->console.issuer, "client_id",
                                      config->console.client_id, "role", config->console.role,
                                      "scopes", config->console.scopes, NULL));
    reply_json(request, 200, ways);
}

static bool is(struct http_request *request, enum http_method method, const char *path)
{
    const struct http_head *head = http_head(request);
    return head->method == method && strcmp(head->raw_path, path) == 0;
}

bool console_sign_on_handle(struct worker *worker, struct http_request *request)
{
    const struct config *config = worker->gateway->config;
    bool has_code = is(request, METHOD_POST, ROOT "/token");

    if (is(request, METHOD_GET, ROOT)) {
        offer_ways(config, request);
        return true;
    }
    if (!config->console.issuer || !(has_code || is(request, METHOD_GET, ROOT "/start")))
        return false;

    struct relay *relay = xmalloc(sizeof *relay);
    *relay = (struct relay){worker, config, .request = request};
    if (has_code)
        take_body(relay);
    else
        discover(relay);
    return true;
}
