/* Temporary keys. A session token holds all that is known of its session, with the secret key,
 * sealed under a key that is derived from the master key. No I/O; any thread.
 *
 * docs/internals/formats.md has the bytes. */
#pragma once

#include "common/catalog/cluster/master_keys.h"
#include "gateway/s3_error.h"
#include "proto/session.pb-c.h"

struct cluster_view;

#define SESSION_ACCESS_KEY_PREFIX "ASIA"

enum {
    SESSION_TOKEN_MAX_LENGTH = 8000, /* with its header's name, within the 8 KiB of most proxies */
    SESSION_ACCESS_KEY_SIZE = 21,
    SESSION_SECRET_KEY_SIZE = 41,
    SESSION_MAX_GROUPS = 64,
    SESSION_MAX_EARLIER_ROLES = 8,
    SESSION_MAX_POLICIES = 10
};

struct session_credentials {
    char access_key[SESSION_ACCESS_KEY_SIZE];
    char secret_key[SESSION_SECRET_KEY_SIZE];
    char token[SESSION_TOKEN_MAX_LENGTH + 1];
};

/* Makes a new key pair, and seals it with `session`, whose own `secret_key` is not used.
 * S3_PACKED_POLICY_TOO_LARGE if that does not fit a token. */
enum s3_error session_seal(const struct cluster_view *view, const Sts__Session *session,
                           struct session_credentials *credentials, struct error *detail);

/* Opens the token that came with `access_key`. That proves nothing about the sender, who must also
 * have signed with the session's `secret_key`. Whether its role, user and key still exist is for
 * the caller to look up.
 *
 * S3_INVALID_TOKEN or S3_EXPIRED_TOKEN, or S3_SERVICE_UNAVAILABLE if this gateway does not have the
 * token's master key yet. */
enum s3_error session_open(const struct cluster_view *view, const char *access_key,
                           const char *token, int64_t now_ms, Sts__Session **session,
                           struct error *detail);

void session_close(Sts__Session *session); /* takes NULL */

/* The version of the master key that sealed a token which has been opened. */
uint32_t session_master_key(const char *token);

/* S3_EXPIRED_TOKEN if a master key in that state has ended its sessions. */
enum s3_error session_check_master_key(uint32_t version, enum master_key_state state,
                                       struct error *detail);

/* The claim that a policy means by the condition key `name`, or NULL. One in the same letter case
 * comes before others. AWS's ISSUER:CLAIM is jwt:CLAIM in a session from that issuer. */
const Sts__Claim *session_claim(const Sts__Session *session, const char *name);
