#include "gateway/auth/session_token.h"

#include <ctype.h>
#include <openssl/crypto.h>
#include <strings.h>

#include "common/base/util.h"
#include "common/crypto/gcm.h"
#include "common/stripe/cluster/cluster.h"

enum {
    TOKEN_FORMAT = 1,
    KNOWN_FEATURES = 0,

    VERSION_OFFSET = 1,
    SALT_OFFSET = 5,
    HEADER_BYTES = SALT_OFFSET + 16,
    TOKEN_MAX_BYTES = SESSION_TOKEN_MAX_LENGTH / 4 * 3,
    MESSAGE_MAX_BYTES = TOKEN_MAX_BYTES - HEADER_BYTES - GCM_TAG_BYTES
};

/* Works in place on the message, which lies between the header and the tag. The salt gives each
 * token a key of its own, so the nonce can be zero. */
static bool run_cipher(const struct master_key *master, bool encrypts, const char *access_key,
                       uint8_t *token, size_t message_bytes)
{
    static const uint8_t nonce[GCM_NONCE_BYTES];
    const struct gcm_library *gcm = gcm_fastest();
    uint8_t *message = token + HEADER_BYTES;
    uint8_t key[KEY_BYTES];

    key_derive(master->secret, "session", bytes_of(token, HEADER_BYTES), key);
    void *state = gcm->open(bytes_of(key, sizeof key));
    OPENSSL_cleanse(key, sizeof key);
    gcm->begin(state, encrypts, nonce, bytes_of_string(access_key));
    gcm->update(state, encrypts, message, bytes_of(message, message_bytes));
    bool is_authentic = gcm->end(state, encrypts, message + message_bytes);
    gcm->close(state);
    return is_authentic;
}

/* Fills `size` - 1 characters with five random bits each. */
static void random_base32(char *out, size_t size)
{
    random_bytes(out, size - 1);
    for (size_t i = 0; i < size - 1; i++)
        out[i] = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[out[i] & 31];
    out[size - 1] = '\0';
}

enum s3_error session_seal(const struct cluster_view *view, const Sts__Session *session,
                           struct session_credentials *credentials, struct error *detail)
{
    if (!view->writing_key)
        return s3_fail(detail, S3_SERVICE_UNAVAILABLE,
                       "This gateway lacks the current master key, which seals session tokens.");

    random_base32(credentials->access_key, sizeof credentials->access_key);
    memcpy(credentials->access_key, SESSION_ACCESS_KEY_PREFIX, strlen(SESSION_ACCESS_KEY_PREFIX));
    random_base32(credentials->secret_key, sizeof credentials->secret_key);

    Sts__Session sealed = *session;
    sealed.secret_key = credentials->secret_key;
    size_t message_bytes = sts__session__get_packed_size(&sealed);
    if (message_bytes > MESSAGE_MAX_BYTES)
        return s3_fail(detail, S3_PACKED_POLICY_TOO_LARGE,
                       "The session's policies, groups and claims take %zu bytes, and a token "
                       "holds %d.",
                       message_bytes, MESSAGE_MAX_BYTES);

    uint8_t token[TOKEN_MAX_BYTES];
    token[0] = TOKEN_FORMAT;
    store_le32(token + VERSION_OFFSET, view->writing_key->version);
    random_bytes(token + SALT_OFFSET, HEADER_BYTES - SALT_OFFSET);
    sts__session__pack(&sealed, token + HEADER_BYTES);
    run_cipher(view->writing_key, true, credentials->access_key, token, message_bytes);
    base64_encode(credentials->token, token, HEADER_BYTES + message_bytes + GCM_TAG_BYTES);
    return S3_OK;
}

uint32_t session_master_key(const char *token)
{
    char start[sizeof "AAAAAAAA"] = ""; /* the base64 of six bytes */
    uint8_t bytes[6] = {0};
    size_t length;

    memcpy(start, token, strnlen(token, sizeof start - 1));
    base64_decode(bytes, sizeof bytes, &length, start);
    return load_le32(bytes + VERSION_OFFSET);
}

/* Whoever stole a master key could seal tokens, so retiring it ends them. */
enum s3_error session_check_master_key(uint32_t version, enum master_key_state state,
                                       struct error *detail)
{
    if (state == MASTER_KEY_RETIRING || state == MASTER_KEY_RETIRED)
        return s3_fail(detail, S3_EXPIRED_TOKEN,
                       "The session ended when master key %u was retired.", version);
    return S3_OK;
}

static enum s3_error find_key(const struct cluster_view *view, uint32_t version,
                              const struct master_key **key, struct error *detail)
{
    const struct master_key_row *row = NULL;
    uint32_t newest = 0;
    for (size_t i = 0; i < view->map.key_count; i++) {
        newest = MAX(newest, view->map.keys[i].version);
        if (view->map.keys[i].version == version)
            row = &view->map.keys[i];
    }
    if (row)
        S3_TRY(session_check_master_key(version, row->state, detail));

    /* Another gateway may have heard of the next key first. */
    if (!row && version != newest + 1)
        return s3_fail_plainly(detail, S3_INVALID_TOKEN);
    *key = row ? keyring_find(&view->keyring, version) : NULL;
    if (!*key)
        return s3_fail(detail, S3_SERVICE_UNAVAILABLE,
                       "This gateway lacks master key %u, which sealed the session token.",
                       version);
    return S3_OK;
}

static enum s3_error check_session(const Sts__Session *session, int64_t now_ms,
                                   struct error *detail)
{
    if (!session || strlen(session->secret_key) != SESSION_SECRET_KEY_SIZE - 1 ||
        !(session->role_id[0] || session->access_key[0]) ||
        session->n_earlier_roles > SESSION_MAX_EARLIER_ROLES ||
        session->n_groups > SESSION_MAX_GROUPS || session->n_policies > SESSION_MAX_POLICIES)
        return s3_fail_plainly(detail, S3_INVALID_TOKEN);
    if (session->required_features & ~KNOWN_FEATURES)
        return s3_fail(detail, S3_INVALID_TOKEN,
                       "The session token is from a newer gateway. Upgrade this one.");
    return now_ms < session->expires_ms ? S3_OK : s3_fail_plainly(detail, S3_EXPIRED_TOKEN);
}

enum s3_error session_open(const struct cluster_view *view, const char *access_key,
                           const char *token, int64_t now_ms, Sts__Session **session,
                           struct error *detail)
{
    uint8_t bytes[TOKEN_MAX_BYTES];
    size_t length;
    const struct master_key *key = NULL;

    *session = NULL;
    if (!base64_decode(bytes, sizeof bytes, &length, token) ||
        length <= HEADER_BYTES + GCM_TAG_BYTES || bytes[0] != TOKEN_FORMAT)
        return s3_fail_plainly(detail, S3_INVALID_TOKEN);
    S3_TRY(find_key(view, load_le32(bytes + VERSION_OFFSET), &key, detail));

    size_t message_bytes = length - HEADER_BYTES - GCM_TAG_BYTES;
    Sts__Session *opened = NULL;
    if (run_cipher(key, false, access_key, bytes, message_bytes))
        opened = sts__session__unpack(NULL, message_bytes, bytes + HEADER_BYTES);
    OPENSSL_cleanse(bytes, length);

    enum s3_error error = check_session(opened, now_ms, detail);
    if (error == S3_OK)
        *session = opened;
    else
        session_close(opened);
    return error;
}

void session_close(Sts__Session *session)
{
    if (!session)
        return;
    OPENSSL_cleanse(session->secret_key, strlen(session->secret_key));
    sts__session__free_unpacked(session, NULL);
}

static const Sts__Claim *find_claim(const Sts__Session *session, const char *name,
                                    int (*compare)(const char *, const char *))
{
    static const char jwt[] = "jwt:";
    size_t length = strlen(session->provider);

    /* With a digit next, it names an issuer at another port of the same host. */
    bool names_issuer = length > 0 && strncasecmp(name, session->provider, length) == 0 &&
                        name[length] == ':' && !isdigit((unsigned char)name[length + 1]);

    for (size_t i = 0; i < session->n_claims; i++) {
        const char *own = session->claims[i]->name;
        bool is_jwt = strncmp(own, jwt, strlen(jwt)) == 0;
        if (compare(own, name) == 0 ||
            (is_jwt && names_issuer && compare(own + strlen(jwt), name + length + 1) == 0))
            return session->claims[i];
    }
    return NULL;
}

/* A token may have both `sub` and `SUB`. */
const Sts__Claim *session_claim(const Sts__Session *session, const char *name)
{
    const Sts__Claim *exact = find_claim(session, name, strcmp);

    return exact ? exact : find_claim(session, name, strcasecmp);
}
