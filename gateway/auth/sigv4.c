#include <assert.h>

#include "common/base/text.h"
#include "common/base/util.h"
#include "gateway/auth/schemes.h"

enum {
    CACHED_KEYS = 16,
    CACHED_SECRET_SIZE = 64,
    MAX_SIGNED_HASHES = 3,
    HASH_DIGITS = 2 * SHA256_BYTES
};

static struct bytes key_bytes(const struct digest *key)
{
    return bytes_of(key->bytes, SHA256_BYTES);
}

static struct digest derive_key(const char *secret, const char *scope)
{
    char *seed = xasprintf("AWS4%s", secret);
    struct bytes previous = bytes_of_string(seed);
    struct digest key = {0};
    while (*scope) {
        size_t length = strcspn(scope, "/");
        key = digest_hmac(DIGEST_SHA256, previous, bytes_of(scope, length));
        previous = key_bytes(&key);
        scope += length + (scope[length] == '/');
    }
    free(seed);
    return key;
}

/* A key takes four HMACs and lasts a day. The cache is looked up by the secret itself, so a key
 * that is deleted or changed gains nothing from it. */
struct digest sigv4_signing_key(const char *secret, const char *scope)
{
    static _Thread_local struct cached_key {
        char secret[CACHED_SECRET_SIZE];
        char scope[AUTH_SCOPE_SIZE];
        struct digest key;
    } cache[CACHED_KEYS];

    size_t length = strlen(secret);
    if (length >= CACHED_SECRET_SIZE)
        return derive_key(secret, scope);

    size_t sum = 0;
    for (size_t i = 0; i < length; i++)
        sum += (unsigned char)secret[i];
    struct cached_key *entry = &cache[sum % CACHED_KEYS];
    if (strcmp(entry->secret, secret) != 0 || strcmp(entry->scope, scope) != 0) {
        string_copy(entry->secret, sizeof entry->secret, secret);
        string_copy(entry->scope, sizeof entry->scope, scope);
        entry->key = derive_key(secret, scope);
    }
    return entry->key;
}

struct digest sigv4_sign(const struct credentials *credentials, const char *algorithm,
                         const struct digest *hashes, size_t hash_count)
{
    char text[sizeof SIGV4_ALGORITHM "-PAYLOAD" + AUTH_TIMESTAMP_SIZE + AUTH_SCOPE_SIZE +
              MAX_SIGNED_HASHES * (size_t)(HASH_DIGITS + 1)];
    assert(hash_count <= MAX_SIGNED_HASHES);
    char *end = stpcpy(text, algorithm);
    *end++ = '\n';
    end = stpcpy(end, credentials->timestamp);
    *end++ = '\n';
    end = stpcpy(end, credentials->scope);
    for (size_t i = 0; i < hash_count; i++) {
        *end++ = '\n';
        hex_encode(end, hashes[i].bytes, SHA256_BYTES);
        end += HASH_DIGITS;
    }
    return digest_hmac(DIGEST_SHA256, key_bytes(&credentials->signing_key),
                       bytes_of(text, (size_t)(end - text)));
}

struct digest sigv4_parse_hash(const char *text, size_t length)
{
    struct digest hash = {0};
    if (length == HASH_DIGITS && hex_decode(hash.bytes, SHA256_BYTES, text))
        hash.kind = DIGEST_SHA256;
    return hash;
}

static bool next_signed_header(const struct credentials *credentials, size_t *offset,
                               struct bytes *name)
{
    if (*offset >= credentials->signed_headers_length)
        return false;
    const char *start = credentials->signed_headers + *offset;
    size_t left = credentials->signed_headers_length - *offset;
    const char *end = memchr(start, ';', left);
    *name = bytes_of(start, end ? (size_t)(end - start) : left);
    *offset += name->length + 1;
    return true;
}

static bool is_named(const char *name, struct bytes wanted)
{
    return strncmp(name, (const char *)wanted.data, wanted.length) == 0 && !name[wanted.length];
}

bool sigv4_signs_header(const struct credentials *credentials, const char *name)
{
    struct bytes each;
    for (size_t offset = 0; next_signed_header(credentials, &offset, &each);) {
        if (is_named(name, each))
            return true;
    }
    return false;
}

static int compare_strings(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

/* Each pair is sorted as NAME, a space, VALUE. A space is lower than any encoded character, so
 * that orders them by name and then by value. With `keeps_order`, a byte after the space keeps one
 * name's values in the order sent. */
static void add_query(struct text *out, const struct http_head *head, bool is_presigned,
                      bool keeps_order)
{
    char *pairs[HTTP_MAX_PARAMETERS];
    size_t count = 0;
    for (size_t i = 0; i < head->parameter_count; i++) {
        const struct http_field *parameter = &head->parameters[i];
        if (is_presigned && strcmp(parameter->name, "X-Amz-Signature") == 0)
            continue;
        struct text pair = {0};
        text_add_uri_encoded(&pair, parameter->name, strlen(parameter->name), false);
        text_add_char(&pair, ' ');
        text_add_char(&pair, (char)(keeps_order ? 1 + i : 1));
        text_add_uri_encoded(&pair, parameter->value, parameter->value_length, false);
        pairs[count++] = text_take(&pair);
    }

    qsort(pairs, count, sizeof *pairs, compare_strings);
    for (size_t i = 0; i < count; i++) {
        if (i > 0)
            text_add_char(out, '&');
        size_t name_length = strcspn(pairs[i], " ");
        text_append(out, pairs[i], name_length);
        text_add_char(out, '=');
        text_add(out, pairs[i] + name_length + 2);
        free(pairs[i]);
    }
}

static void add_with_single_spaces(struct text *out, const char *value)
{
    while (*value) {
        size_t length = strcspn(value, " \t");
        text_append(out, value, length);
        value += length + strspn(value + length, " \t");
        if (*value)
            text_add_char(out, ' ');
    }
}

/* Names that come in order are distinct, so no header is copied twice. */
static bool add_headers(struct text *out, const struct http_head *head,
                        const struct credentials *credentials)
{
    struct bytes previous = bytes_of_string("");
    struct bytes name;
    for (size_t offset = 0; next_signed_header(credentials, &offset, &name); previous = name) {
        if (bytes_compare(previous, name) >= 0)
            return false;
        text_append(out, name.data, name.length);
        text_add_char(out, ':');
        bool is_first = true;
        for (size_t i = 0; i < head->sent_header_count; i++) {
            if (!is_named(head->headers[i].name, name))
                continue;
            if (!is_first)
                text_add_char(out, ',');
            add_with_single_spaces(out, head->headers[i].value);
            is_first = false;
        }
        text_add_char(out, '\n');
    }
    text_add_char(out, '\n');
    text_append(out, credentials->signed_headers, credentials->signed_headers_length);
    return true;
}

static bool matches_with_path(const struct http_head *head, const struct credentials *credentials,
                              const char *path, bool keeps_order)
{
    struct text request = {0};
    text_add(&request, head->method_name);
    text_add_char(&request, '\n');
    text_add(&request, path);
    text_add_char(&request, '\n');
    add_query(&request, head, credentials->kind == AUTH_V4_QUERY, keeps_order);
    text_add_char(&request, '\n');
    bool is_in_order = add_headers(&request, head, credentials);
    text_add_char(&request, '\n');
    const char *payload_hash = http_header(head, "x-amz-content-sha256");
    char body_hash[HASH_DIGITS + 1];
    if (credentials->is_call) {
        hex_encode(body_hash, credentials->body_hash.bytes, SHA256_BYTES);
        payload_hash = body_hash;
    }
    text_add(&request, payload_hash ? payload_hash : "UNSIGNED-PAYLOAD");

    struct digest hash = digest_of(DIGEST_SHA256, request.data, request.length);
    text_free(&request);
    struct digest expected = sigv4_sign(credentials, SIGV4_ALGORITHM, &hash, 1);
    return is_in_order && digest_equal(&expected, &credentials->signature);
}

bool sigv4_matches(const struct http_head *head, struct credentials *credentials,
                   const char *secret)
{
    credentials->signing_key = sigv4_signing_key(secret, credentials->scope);
    if (matches_with_path(head, credentials, head->raw_path, false))
        return true;

    /* MinIO's clients do not sort a repeated parameter's values. This is the one that may repeat.
     */
    if (http_parameter(head, "events") &&
        matches_with_path(head, credentials, head->raw_path, true))
        return true;

    /* A browser or a proxy may escape the path otherwise than its signer did. */
    struct text path = {0};
    text_add_uri_encoded(&path, head->path, head->path_length, true);
    bool matches = strcmp(path.data, head->raw_path) != 0 &&
                   matches_with_path(head, credentials, path.data, false);
    text_free(&path);
    return matches;
}
