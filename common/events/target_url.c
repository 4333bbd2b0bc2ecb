#include "common/events/target_url.h"

#include <ctype.h>
#include <strings.h>

#include "common/base/bytes.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"

#define HIDDEN "***"
#define LETTERS_AND_DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
#define REFUSE(...) error_set(error, STATUS_INVALID, __VA_ARGS__)

enum {
    MAX_NAME_BYTES = 249, /* of a topic; AMQP allows little more */
    MIN_SCRUBBED_BYTES = 3
};

static const struct scheme {
    const char *prefix;
    enum target_type type;
    bool is_tls;
    unsigned port;
} schemes[] = {
    {"http://", TARGET_WEBHOOK, false, 80},  {"https://", TARGET_WEBHOOK, true, 443},
    {"nats://", TARGET_NATS, false, 4222},   {"nats+tls://", TARGET_NATS, true, 4222},
    {"amqp://", TARGET_AMQP, false, 5672},   {"amqps://", TARGET_AMQP, true, 5671},
    {"kafka://", TARGET_KAFKA, false, 9092}, {"kafka+tls://", TARGET_KAFKA, true, 9093},
};

const char *target_type_name(enum target_type type)
{
    static const char *const names[TARGET_TYPE_COUNT] = {"webhook", "nats", "amqp", "kafka"};

    return names[type];
}

void target_url_free(struct target_url *url)
{
    arena_free(&url->arena);
}

static char *keep(struct target_url *url, const char *text)
{
    size_t size = strlen(text) + 1;

    return memcpy(arena_alloc(&url->arena, size), text, size);
}

/* Ends `text` at the first `mark`, and gives what follows it, or "". */
static char *cut(char *text, char mark)
{
    char *at = strchrnul(text, mark);

    if (!*at)
        return at;
    *at = '\0';
    return at + 1;
}

static enum status decode(char *text, const char **decoded, struct error *error)
{
    char *out = text;

    *decoded = text;
    for (const char *in = text; *in; in++, out++) {
        if (*in != '%') {
            *out = *in;
            continue;
        }
        if (!isxdigit((unsigned char)in[1]) || !isxdigit((unsigned char)in[2]) ||
            !hex_decode(out, 1, in + 1) || iscntrl((unsigned char)*out))
            return REFUSE("a %% in the URL must begin an escape such as %%40; write it as %%25");
        in += 2;
    }
    *out = '\0';
    return STATUS_OK;
}

static bool is_made_of(const char *text, size_t length, const char *allowed)
{
    return length > 0 && strspn(text, allowed) >= length;
}

static enum status parse_host(char *text, unsigned default_port, struct target_host *host,
                              struct error *error)
{
    bool is_bracketed = text[0] == '[';
    size_t length = is_bracketed ? strcspn(text, "]") : strcspn(text, ":");
    bool is_valid =
        is_bracketed ? text[length] && is_made_of(text + 1, length - 1, "0123456789abcdefABCDEF:.")
                     : is_made_of(text, length, LETTERS_AND_DIGITS ".-_");
    uint64_t port = default_port;

    if (!is_valid)
        return REFUSE("the URL needs a host name or an address");

    char *rest = text + length + is_bracketed;
    if (*rest && (*rest != ':' || !parse_u64(rest + 1, &port) || port == 0 || port > UINT16_MAX))
        return REFUSE("a port is a number from 1 to 65535. In a password, write / as %%2F and ? "
                      "as %%3F");
    *rest = '\0';
    *host = (struct target_host){text, (unsigned)port};
    return STATUS_OK;
}

static enum status parse_hosts(char *list, unsigned default_port, struct target_url *url,
                               struct error *error)
{
    bool takes_several = url->type == TARGET_NATS || url->type == TARGET_KAFKA;
    size_t limit = takes_several ? TARGET_MAX_HOSTS : 1;

    for (char *each; (each = strsep(&list, ","));) {
        if (url->host_count == limit)
            return REFUSE("this kind of URL names at most %zu host%s", limit, limit > 1 ? "s" : "");
        TRY(parse_host(each, default_port, &url->hosts[url->host_count++], error));
    }
    return STATUS_OK;
}

static enum status parse_query(char *query, struct target_url *url, struct error *error)
{
    bool has_queue = false;
    bool has_exchange = false;

    for (char *name; query && *query && (name = strsep(&query, "&"));) {
        char *value = cut(name, '=');
        const char **field = NULL;

        if (url->type == TARGET_AMQP && (!strcmp(name, "queue") || !strcmp(name, "routing_key")))
            field = &url->routing_key;
        else if (url->type == TARGET_AMQP && !strcmp(name, "exchange"))
            field = &url->exchange;
        else if (url->type == TARGET_KAFKA && !strcmp(name, "sasl"))
            field = &url->sasl;
        if (!field || **field || !*value)
            return REFUSE("the URL has a parameter that is unknown, empty or repeated. AMQP takes "
                          "queue, or exchange and routing_key; Kafka takes sasl; NATS takes none");
        has_queue |= !strcmp(name, "queue");
        has_exchange |= field == &url->exchange;
        TRY(decode(value, field, error));
    }
    if (url->type == TARGET_AMQP && has_queue == has_exchange)
        return REFUSE("end an AMQP URL with ?queue=NAME, or with ?exchange=NAME&routing_key=KEY");
    return STATUS_OK;
}

static bool is_subject(const char *text)
{
    size_t length = strlen(text);

    return length > 0 && length <= MAX_NAME_BYTES && !strpbrk(text, " *>") && text[0] != '.' &&
           text[length - 1] != '.' && !strstr(text, "..");
}

static enum status check_sasl(struct target_url *url, struct error *error)
{
    static const char *const mechanisms[] = {"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"};

    if (*url->sasl && !*url->user)
        return REFUSE("sasl needs a user and a password");
    for (size_t i = 0; i < ARRAY_SIZE(mechanisms); i++) {
        if (!*url->sasl || strcasecmp(url->sasl, mechanisms[i]) == 0) {
            url->sasl = mechanisms[i];
            return STATUS_OK;
        }
    }
    return REFUSE("sasl is plain, scram-sha-256 or scram-sha-512");
}

static enum status check_broker(struct target_url *url, const char *secret, struct error *error)
{
    size_t path_length = strlen(url->path);

    if (*secret && *url->password)
        return REFUSE("give the password in the URL or as the secret, and not both");
    if (*secret)
        url->password = keep(url, secret);
    if (url->type == TARGET_NATS)
        return is_subject(url->path) ? STATUS_OK
                                     : REFUSE("end a NATS URL with a subject that has no wildcard, "
                                              "as in nats://HOST/s3.events");
    if (!*url->user != !*url->password)
        return REFUSE("give both a user in the URL and a password, or neither");
    if (url->type == TARGET_AMQP)
        return MAX(path_length, MAX(strlen(url->exchange), strlen(url->routing_key))) <=
                       MAX_NAME_BYTES
                   ? STATUS_OK
                   : REFUSE("a name in an AMQP URL has at most %d bytes", MAX_NAME_BYTES);
    if (path_length > MAX_NAME_BYTES ||
        !is_made_of(url->path, path_length, LETTERS_AND_DIGITS "._-"))
        return REFUSE("end a Kafka URL with a topic of letters, digits and ._-, as in "
                      "kafka://HOST/s3-events");
    return check_sasl(url, error);
}

bool webhook_key(const char *secret, struct text *key)
{
    uint8_t decoded[TARGET_SECRET_MAX_BYTES];
    size_t length = 0;

    if (!string_take_prefix(&secret, "whsec_")) {
        text_add(key, secret);
        return true;
    }
    if (!base64_decode(decoded, sizeof decoded, &length, secret))
        return false;
    text_append(key, decoded, length);
    return true;
}

static enum status check_webhook(const char *secret, struct error *error)
{
    SCOPED_TEXT key = {0};

    if (!webhook_key(secret, &key))
        return REFUSE("what follows whsec_ in a secret must be base64");
    if (*secret && key.length < WEBHOOK_KEY_MIN_BYTES)
        return REFUSE("a webhook's secret has at least %d bytes", WEBHOOK_KEY_MIN_BYTES);
    return STATUS_OK;
}

static bool is_printable(const char *text, size_t max_bytes, bool allows_blanks)
{
    for (const char *c = text; *c; c++) {
        if (!isgraph((unsigned char)*c) && !(allows_blanks && *c == ' '))
            return false;
    }
    return strlen(text) <= max_bytes;
}

static enum status parse_parts(const struct scheme *scheme, char *authority, struct target_url *url,
                               struct error *error)
{
    bool is_webhook = url->type == TARGET_WEBHOOK;
    char *query = cut(authority, '?');
    char *path = cut(authority, '/');
    char *mark = strrchr(authority, '@');
    char *hosts = mark ? mark + 1 : authority;

    /* Otherwise the start of a password that has a slash would pass for the host, and be shown. */
    if (strchr(path, '@') || strchr(query, '@'))
        return REFUSE("after the host, write @ as %%40. In a password, write / as %%2F and ? as "
                      "%%3F");

    SCOPED_STRING *shown =
        xasprintf("%s%s%s%s%s%s%s", scheme->prefix, mark ? HIDDEN "@" : "", hosts, *path ? "/" : "",
                  path, *query ? "?" : "", *query && is_webhook ? HIDDEN : query);
    url->shown = keep(url, shown);
    if (mark) {
        *mark = '\0';
        TRY(decode(cut(authority, ':'), &url->password, error));
        TRY(decode(authority, &url->user, error));
    }
    TRY(parse_hosts(hosts, scheme->port, url, error));
    if (is_webhook)
        return STATUS_OK;
    TRY(decode(path, &url->path, error));
    return parse_query(query, url, error);
}

enum status target_url_parse(const char *text, const char *secret, struct target_url *url,
                             struct error *error)
{
    const struct scheme *scheme = schemes;

    url->user = url->password = url->path = url->shown = "";
    url->exchange = url->routing_key = url->sasl = "";
    if (!is_printable(text, TARGET_URL_MAX_BYTES, false) || strpbrk(text, "#\\"))
        return REFUSE("a URL is up to %d ASCII characters; write a blank as %%20, # as %%23 and "
                      "\\ as %%5C",
                      TARGET_URL_MAX_BYTES);
    if (!is_printable(secret, TARGET_SECRET_MAX_BYTES, true))
        return REFUSE("a secret is one line of up to %d ASCII characters", TARGET_SECRET_MAX_BYTES);
    while (!string_take_prefix(&text, scheme->prefix)) {
        if (++scheme == schemes + ARRAY_SIZE(schemes))
            return REFUSE("a target's URL begins with http://, https://, nats://, nats+tls://, "
                          "amqp://, amqps://, kafka:// or kafka+tls://");
    }
    url->type = scheme->type;
    url->is_tls = scheme->is_tls;
    TRY(parse_parts(scheme, keep(url, text), url, error));
    if (url->type == TARGET_WEBHOOK)
        return check_webhook(secret, error);
    TRY(check_broker(url, secret, error));

    /* To NATS, a lone word before the host is a token. */
    if (url->type == TARGET_NATS && !*url->password) {
        url->password = url->user;
        url->user = "";
    }
    return STATUS_OK;
}

void target_url_scrub(const struct target_url *url, struct error *error)
{
    SCOPED_TEXT clean = {0};
    size_t length = strlen(url->password);
    const char *rest = error->message;

    if (length < MIN_SCRUBBED_BYTES)
        return;
    for (const char *at; (at = strstr(rest, url->password)); rest = at + length)
        text_printf(&clean, "%.*s" HIDDEN, (int)(at - rest), rest);
    text_add(&clean, rest);
    string_copy(error->message, sizeof error->message, clean.data);
}
