#include "gateway/sts/jwt.h"

#include <cjose/cjose.h>
#include <openssl/err.h>

#include "common/base/util.h"
#include "gateway/http/date.h"

#define BASE64URL "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
#define BLANKS " \t\r\n"

enum {
    SUBJECT_MAX_BYTES = 255,
    CLOCK_SKEW_S = 60, /* by which an issuer's clock may be ahead */
    RSA_MIN_BITS = 2048,
    RSA_MAX_BITS = 8192,
    MAX_KEYS_TRIED = 8 /* for a token that names none, since each try holds the event loop */
};

struct jwt_algorithm {
    const char *name;
    const char *key_type;
    const char *curve;
};

static const struct jwt_algorithm algorithms[] = {
    {"RS256", "RSA", NULL},   {"RS384", "RSA", NULL},   {"RS512", "RSA", NULL},
    {"PS256", "RSA", NULL},   {"PS384", "RSA", NULL},   {"PS512", "RSA", NULL},
    {"ES256", "EC", "P-256"}, {"ES384", "EC", "P-384"}, {"ES512", "EC", "P-521"},
};

static const char *string_member(const json_t *object, const char *name)
{
    return json_string_value(json_object_get(object, name));
}

static bool member_is(const json_t *object, const char *name, const char *wanted)
{
    const char *value = string_member(object, name);
    return value && strcmp(value, wanted) == 0;
}

static bool member_is_absent_or(const json_t *object, const char *name, const char *wanted)
{
    return !json_object_get(object, name) || member_is(object, name, wanted);
}

/* NULL unless it is a JSON object that names no member twice. */
static json_t *load_object(struct bytes document)
{
    json_t *json =
        json_loadb((const char *)document.data, document.length, JSON_REJECT_DUPLICATES, NULL);
    if (json_is_object(json))
        return json;
    json_decref(json);
    return NULL;
}

/* Decodes the part at `*cursor`, and steps over the dot that must follow it. */
static json_t *take_part(const char **cursor)
{
    size_t length = strspn(*cursor, BASE64URL), size;
    uint8_t *decoded;

    if ((*cursor)[length] != '.' || !cjose_base64url_decode(*cursor, length, &decoded, &size, NULL))
        return NULL;
    *cursor += length + 1;
    json_t *part = load_object(bytes_of(decoded, size));
    cjose_get_dealloc()(decoded);
    return part;
}

static enum s3_error read_header(struct jwt *jwt, struct error *detail)
{
    const char *name = string_member(jwt->header, "alg");

    for (size_t i = 0; name && i < ARRAY_SIZE(algorithms); i++) {
        if (strcmp(algorithms[i].name, name) == 0)
            jwt->algorithm = &algorithms[i];
    }
    if (!jwt->algorithm)
        return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN,
                       "The token's algorithm is '%.20s'. It must be signed with RS256, PS256 or "
                       "ES256, or their forms of 384 or 512 bits.",
                       name ? name : "");
    if (json_object_get(jwt->header, "crit"))
        return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN,
                       "The token's header has critical extensions, and none is supported.");
    jwt->key_id = string_member(jwt->header, "kid");
    if (!jwt->key_id && json_object_get(jwt->header, "kid"))
        return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN, "The token's kid is not a string.");
    return S3_OK;
}

static enum s3_error lacks(struct error *detail, const char *claim)
{
    return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN, "The token lacks a valid %s claim.", claim);
}

static enum s3_error read_claims(struct jwt *jwt, struct error *detail)
{
    const json_t *not_before = json_object_get(jwt->claims, "nbf");

    jwt->issuer = string_member(jwt->claims, "iss");
    jwt->subject = string_member(jwt->claims, "sub");
    if (!jwt->issuer)
        return lacks(detail, "iss");
    if (!jwt->subject || !jwt->subject[0] || strlen(jwt->subject) > SUBJECT_MAX_BYTES)
        return lacks(detail, "sub");
    if (!jwt_audience(jwt, 0))
        return lacks(detail, "aud");
    if (!json_is_number(json_object_get(jwt->claims, "exp")))
        return lacks(detail, "exp");
    return not_before && !json_is_number(not_before) ? lacks(detail, "nbf") : S3_OK;
}

enum s3_error jwt_parse(const char *text, struct jwt *jwt, struct error *detail)
{
    *jwt = (struct jwt){0};
    string_take_prefix(&text, "\xef\xbb\xbf"); /* clients send a token's file as it is */
    text += strspn(text, BLANKS);
    size_t length = strlen(text);
    while (length > 0 && strchr(BLANKS, text[length - 1]))
        length--;
    if (length > JWT_MAX_LENGTH)
        return s3_fail(detail, S3_VALIDATION_ERROR, "WebIdentityToken has at most %d characters.",
                       JWT_MAX_LENGTH);

    jwt->text = xstrndup(text, length);
    const char *cursor = jwt->text;
    jwt->header = take_part(&cursor);
    jwt->claims = jwt->header ? take_part(&cursor) : NULL;
    if (!jwt->claims || cursor[strspn(cursor, BASE64URL)] != '\0')
        return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN,
                       "The token is not a signed JWT: a header, claims and a signature, in "
                       "base64url between dots.");
    S3_TRY(read_header(jwt, detail));
    return read_claims(jwt, detail);
}

void jwt_free(struct jwt *jwt)
{
    if (jwt->text)
        explicit_bzero(jwt->text, strlen(jwt->text));
    free(jwt->text);
    json_decref(jwt->header);
    json_decref(jwt->claims);
    *jwt = (struct jwt){0};
}

const char *jwt_audience(const struct jwt *jwt, size_t index)
{
    const json_t *audience = json_object_get(jwt->claims, "aud");

    if (json_is_array(audience))
        return json_string_value(json_array_get(audience, index));
    return index == 0 ? json_string_value(audience) : NULL;
}

enum s3_error jwt_check_time(const struct jwt *jwt, int64_t now_ms, struct error *detail)
{
    double now_s = (double)now_ms / 1000;
    double expires_s = json_number_value(json_object_get(jwt->claims, "exp"));

    if (expires_s <= now_s)
        return s3_fail(detail, S3_EXPIRED_IDENTITY_TOKEN, "The token expired at %s.",
                       date_iso((int64_t)(MAX(expires_s, 0) * 1000)).chars);
    if (json_number_value(json_object_get(jwt->claims, "nbf")) > now_s + CLOCK_SKEW_S)
        return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN,
                       "The token is not valid yet. This gateway's time is %s.",
                       date_iso(now_ms).chars);
    return S3_OK;
}

static bool key_suits(const json_t *key, const struct jwt_algorithm *algorithm)
{
    return member_is(key, "kty", algorithm->key_type) &&
           member_is_absent_or(key, "alg", algorithm->name) &&
           (!algorithm->curve || member_is(key, "crv", algorithm->curve));
}

static bool is_signed_by(const struct jwt *jwt, const json_t *key)
{
    cjose_jwk_t *jwk = cjose_jwk_import_json((json_t *)key, NULL);
    cjose_jws_t *jws = cjose_jws_import(jwt->text, strlen(jwt->text), NULL);
    bool is_signed = jwk && jws && cjose_jws_verify(jws, jwk, NULL);

    cjose_jws_release(jws);
    cjose_jwk_release(jwk);
    ERR_clear_error(); /* this thread's TLS connections would take them for their own */
    return is_signed;
}

enum s3_error jwt_verify(const struct jwt *jwt, const json_t *keys, struct error *detail)
{
    size_t tried = 0;

    for (size_t i = 0; i < json_array_size(keys) && tried < MAX_KEYS_TRIED; i++) {
        const json_t *key = json_array_get(keys, i);

        if (!key_suits(key, jwt->algorithm) || (jwt->key_id && !member_is(key, "kid", jwt->key_id)))
            continue;
        if (is_signed_by(jwt, key))
            return S3_OK;
        tried++;
    }
    if (tried > 0)
        return s3_fail(detail, S3_INVALID_IDENTITY_TOKEN, "The token's signature is wrong.");
    return s3_fail(
        detail, S3_INVALID_IDENTITY_TOKEN,
        "The token's key is unknown: its issuer publishes no usable key '%.100s' for %s.",
        jwt->key_id ? jwt->key_id : "", jwt->algorithm->name);
}

enum status discovery_parse(struct bytes document, const char *issuer, char **jwks_url,
                            struct error *error)
{
    json_auto_t *json = load_object(document);
    const char *named = string_member(json, "issuer");
    const char *url = string_member(json, "jwks_uri");

    if (!named || !url)
        return error_set(error, STATUS_INVALID,
                         "its discovery document is not JSON with an issuer and a jwks_uri");
    if (strcmp(named, issuer) != 0)
        return error_set(error, STATUS_INVALID,
                         "its discovery document is that of another issuer, %.200s", named);

    /* Plain HTTP is for an issuer on this machine, and no other may send us there. */
    if (strncmp(url, "https://", 8) != 0 && strncmp(issuer, "http://", 7) != 0)
        return error_set(error, STATUS_INVALID, "its jwks_uri is not an https URL");
    *jwks_url = xstrdup(url);
    return STATUS_OK;
}

/* Without its padding, which cjose 0.6.2.1 aborts on if it is in the wrong place. */
static bool copy_number(json_t *key, const json_t *published, const char *name)
{
    const char *value = string_member(published, name);
    size_t digits = value ? strspn(value, BASE64URL) : 0;

    return digits > 0 && value[digits + strspn(value + digits, "=")] == '\0' &&
           json_object_set_new(key, name, json_stringn(value, digits)) == 0;
}

/* A copy with the public members alone, or NULL. */
static json_t *usable_key(const json_t *published)
{
    static const char *const labels[] = {"kty", "kid", "alg", "crv"};
    bool is_rsa = member_is(published, "kty", "RSA");
    json_auto_t *key = json_object();

    if (!member_is_absent_or(published, "use", "sig") ||
        !(is_rsa || member_is(published, "kty", "EC")) ||
        !copy_number(key, published, is_rsa ? "n" : "x") ||
        !copy_number(key, published, is_rsa ? "e" : "y"))
        return NULL;
    for (size_t i = 0; i < ARRAY_SIZE(labels); i++) {
        const char *value = string_member(published, labels[i]);
        if (value && value[0])
            json_object_set_new(key, labels[i], json_string(value));
    }

    cjose_jwk_t *jwk = cjose_jwk_import_json(key, NULL);
    size_t bits = jwk ? cjose_jwk_get_keysize(jwk, NULL) : 0;
    cjose_jwk_release(jwk);
    ERR_clear_error();
    if (bits == 0 || (is_rsa && (bits < RSA_MIN_BITS || bits > RSA_MAX_BITS)))
        return NULL;
    return json_incref(key);
}

enum status jwks_parse(struct bytes document, json_t **keys, struct error *error)
{
    json_auto_t *json = load_object(document);
    const json_t *published = json_object_get(json, "keys");

    if (!json_is_array(published))
        return error_set(error, STATUS_INVALID, "its key set is not JSON with a list of keys");
    if (json_array_size(published) > JWKS_MAX_KEYS)
        return error_set(error, STATUS_INVALID, "it publishes more than %d keys", JWKS_MAX_KEYS);

    *keys = json_array();
    for (size_t i = 0; i < json_array_size(published); i++) {
        json_t *key = usable_key(json_array_get(published, i));
        if (key)
            json_array_append_new(*keys, key);
    }
    return STATUS_OK;
}
