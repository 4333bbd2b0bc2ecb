/* The key of a body's own encryption, and what a record keeps of it. A client sends it for SSE-C,
 * and for SSE-KMS it comes from a data key. No I/O. */
#pragma once

#include "common/stripe/body/body_cipher.h"
#include "gateway/body/digest.h"

void body_key_from_data_key(struct body_key *key, const uint8_t data_key[KEY_BYTES],
                            const char *context);

/* Marks a record as under this key, and keeps what tells the key from another. */
void body_key_bind(const struct body_key *key, Object__Record *record);
bool body_key_opens(const struct body_key *key, const Object__Record *record);

/* Hides a checksum of the plain bytes, or uncovers it again. With no key, it does nothing. */
void body_key_mask(const struct body_key *key, const uint8_t salt[SALT_BYTES],
                   struct digest *checksum);
