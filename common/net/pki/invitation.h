/* Invitations to join a cluster of servers: the token that the operator carries to the new host,
 * and the first server's record of it.
 *
 * The record is FOLDER/HASH.json, named by the SHA-256 of the secret. It is {expires_at,
 * is_for_gateway}, and once it is used also {keys, node}. */
#pragma once

#include <jansson.h>
#include <openssl/types.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/base/status.h"

#define INVITATION_DEFAULT_LIFE "1h"

enum {
    TOKEN_SECRET_BYTES = 16,
    TOKEN_PIN_BYTES = 32
};

struct token {
    bool is_for_gateway;
    uint8_t secret[TOKEN_SECRET_BYTES];
    uint8_t pin[TOKEN_PIN_BYTES]; /* the SHA-256 of the authority's certificate */
    char *addresses;              /* of the first server: HOST:PORT, between commas */
};

enum status token_parse(const char *text, struct token **token, struct error *error);
void token_free(struct token *token); /* takes NULL */

void token_pin_of(const X509 *authority, uint8_t pin[TOKEN_PIN_BYTES]);
enum status token_pin_of_file(const char *path, uint8_t pin[TOKEN_PIN_BYTES], struct error *error);

/* Of the record. The caller frees it. */
char *invitation_path(const char *folder, const uint8_t secret[TOKEN_SECRET_BYTES]);

/* False unless it is a duration of up to 30 days. */
bool invitation_parse_life(const char *text, uint64_t *life_ms);

struct invitation_plan {
    const char *folder;
    const char *ca_file;
    const char *addresses; /* as in a token */
    bool is_for_gateway;
    uint64_t life_ms;
};

/* Writes a new record, so it blocks. `*invitation` is that record with its `token`. */
enum status invitation_issue(const struct invitation_plan *plan, json_t **invitation,
                             struct error *error);
