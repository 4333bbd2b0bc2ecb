#include "common/net/s3/sigv4.h"

#include <ctype.h>
#include <inttypes.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

#define ALGORITHM "AWS4-HMAC-SHA256"
#define BLANKS " \t"

enum {
    DATE_LENGTH = 8
};

void sigv4_hash(struct bytes data, char hash[SIGV4_HASH_SIZE])
{
    uint8_t digest[SHA256_DIGEST_LENGTH];
    SHA256(data.data, data.length, digest);
    hex_encode(hash, digest, sizeof digest);
}

void sigv4_timestamp(time_t now, char timestamp[SIGV4_TIMESTAMP_SIZE])
{
    struct tm parts;
    strftime(timestamp, SIGV4_TIMESTAMP_SIZE, "%Y%m%dT%H%M%SZ", gmtime_r(&now, &parts));
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* Up to a NULL. The caller frees the list. */
static const char **sorted_names(const json_t *object)
{
    const char **names = xcalloc(json_object_size(object) + 1, sizeof *names);
    size_t count = 0;
    const char *name;
    json_t *value;
    json_object_foreach((json_t *)object, name, value)
        names[count++] = name;
    qsort(names, count, sizeof *names, compare_names);
    return names;
}

void sigv4_add_query(struct text *text, const json_t *query)
{
    const char **names = sorted_names(query);

    for (size_t i = 0; names[i]; i++) {
        const json_t *value = json_object_get(query, names[i]);
        text_printf(text, "%s%s=", i ? "&" : "", names[i]);
        text_add_uri_encoded(text, json_string_value(value), json_string_length(value), false);
    }
    free(names);
}

/* Without blanks at its ends, and with one in place of each run of them. */
static void add_trimmed(struct text *text, const char *value)
{
    for (value += strspn(value, BLANKS); *value;) {
        size_t length = strcspn(value, BLANKS);

        text_append(text, value, length);
        value += length + strspn(value + length, BLANKS);
        if (*value)
            text_add_char(text, ' ');
    }
}

static void add_in_lower_case(json_t *headers, const json_t *others)
{
    const char *name;
    json_t *value;

    json_object_foreach((json_t *)others, name, value) {
        SCOPED_STRING *lower = xstrdup(name);
        for (char *c = lower; *c; c++)
            *c = (char)tolower((unsigned char)*c);
        json_object_set_nocheck(headers, lower, value);
    }
}

static void add_canonical_headers(struct text *lines, struct text *list, const json_t *headers)
{
    const char **names = sorted_names(headers);

    for (size_t i = 0; names[i]; i++) {
        text_printf(list, "%s%s", i ? ";" : "", names[i]);
        text_printf(lines, "%s:", names[i]);
        add_trimmed(lines, json_string_value(json_object_get(headers, names[i])));
        text_add_char(lines, '\n');
    }
    free(names);
}

static const char *service_of(const struct signable *request)
{
    return request->service ? request->service : "s3";
}

static char *scope_of(const struct signer *signer, const struct signable *request,
                      const char *timestamp)
{
    return xasprintf("%.*s/%s/%s/aws4_request", DATE_LENGTH, timestamp, signer->region,
                     service_of(request));
}

static void chain(uint8_t out[SHA256_DIGEST_LENGTH], struct bytes key, struct bytes message)
{
    uint8_t next[SHA256_DIGEST_LENGTH];
    HMAC(EVP_sha256(), key.data, (int)key.length, message.data, message.length, next, NULL);
    memcpy(out, next, sizeof next);
}

/* It takes four of a signature's five HMACs and changes once a day, so each thread keeps its last.
 */
static struct bytes signing_key(const struct signer *signer, const struct signable *request,
                                const char *scope)
{
    static _Thread_local struct {
        char scope[128];
        char secret[128];
        uint8_t key[SHA256_DIGEST_LENGTH];
    } last;
    const struct bytes key = bytes_of(last.key, sizeof last.key);

    if (strcmp(last.scope, scope) == 0 && strcmp(last.secret, signer->secret_key) == 0)
        return key;
    SCOPED_STRING *secret = xasprintf("AWS4%s", signer->secret_key);
    const char *const steps[] = {signer->region, service_of(request), "aws4_request"};
    chain(last.key, bytes_of_string(secret), bytes_of(scope, DATE_LENGTH));
    for (size_t i = 0; i < ARRAY_SIZE(steps); i++)
        chain(last.key, key, bytes_of_string(steps[i]));
    if (!string_copy(last.scope, sizeof last.scope, scope) ||
        !string_copy(last.secret, sizeof last.secret, signer->secret_key))
        last.scope[0] = '\0';
    return key;
}

/* `ending` is the canonical request from its headers on. */
static void sign(const struct signer *signer, const struct signable *request, const char *ending,
                 char signature[SIGV4_HASH_SIZE])
{
    SCOPED_TEXT canonical = {0};
    text_printf(&canonical, "%s\n%s\n", request->method, request->path);
    sigv4_add_query(&canonical, request->query);
    text_printf(&canonical, "\n%s", ending);

    char hash[SIGV4_HASH_SIZE];
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    sigv4_hash(bytes_of(canonical.data, canonical.length), hash);
    sigv4_timestamp(request->now, timestamp);
    SCOPED_STRING *scope = scope_of(signer, request, timestamp);
    SCOPED_STRING *to_sign = xasprintf(ALGORITHM "\n%s\n%s\n%s", timestamp, scope, hash);

    uint8_t digest[SHA256_DIGEST_LENGTH];
    chain(digest, signing_key(signer, request, scope), bytes_of_string(to_sign));
    hex_encode(signature, digest, sizeof digest);
}

char *sigv4_authorization(const struct signer *signer, const struct signable *request,
                          const char *payload_hash)
{
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    char signature[SIGV4_HASH_SIZE];
    sigv4_timestamp(request->now, timestamp);
    SCOPED_STRING *scope = scope_of(signer, request, timestamp);
    json_auto_t *headers =
        object_of("host", request->host, "x-amz-content-sha256", payload_hash, "x-amz-date",
                  timestamp, "x-amz-security-token", signer->session_token, NULL);
    SCOPED_TEXT ending = {0};
    SCOPED_TEXT names = {0};

    add_in_lower_case(headers, request->headers);
    add_canonical_headers(&ending, &names, headers);
    text_printf(&ending, "\n%s\n%s", names.data, payload_hash);
    sign(signer, request, ending.data, signature);
    return xasprintf(ALGORITHM " Credential=%s/%s, SignedHeaders=%s, Signature=%s",
                     signer->access_key, scope, names.data, signature);
}

char *sigv4_presign(const struct signer *signer, const struct signable *request, uint64_t expires_s)
{
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    sigv4_timestamp(request->now, timestamp);
    SCOPED_STRING *scope = scope_of(signer, request, timestamp);
    SCOPED_STRING *credential = xasprintf("%s/%s", signer->access_key, scope);
    SCOPED_STRING *expires = xasprintf("%" PRIu64, expires_s);
    json_auto_t *query =
        object_of("X-Amz-Algorithm", ALGORITHM, "X-Amz-Credential", credential, "X-Amz-Date",
                  timestamp, "X-Amz-Expires", expires, "X-Amz-SignedHeaders", "host", NULL);
    set_text(query, "X-Amz-Security-Token", signer->session_token);
    json_object_update(query, (json_t *)request->query);

    struct signable whole = *request;
    whole.query = query;
    char signature[SIGV4_HASH_SIZE];
    SCOPED_STRING *ending = xasprintf("host:%s\n\nhost\nUNSIGNED-PAYLOAD", request->host);
    sign(signer, &whole, ending, signature);

    struct text signed_query = {0};
    sigv4_add_query(&signed_query, query);
    text_printf(&signed_query, "&X-Amz-Signature=%s", signature);
    return text_take(&signed_query);
}
