#include "gateway/s3/sse/body_key.h"

#include <assert.h>
#include <openssl/crypto.h>

#include "common/base/util.h"

/* These are part of the stored format. */
#define PURPOSE_CHECK "sse-c check"
#define PURPOSE_CHECKSUM "sse-c checksum"
#define PURPOSE_KMS "sse-kms"

void body_key_from_data_key(struct body_key *key, const uint8_t data_key[KEY_BYTES],
                            const char *context)
{
    *key = (struct body_key){.is_given = true, .is_from_kms = true};
    key_derive(data_key, PURPOSE_KMS, bytes_of_string(context), key->secret);
}

void body_key_bind(const struct body_key *key, Object__Record *record)
{
    uint8_t check[SALT_BYTES + KEY_BYTES];

    random_bytes(check, SALT_BYTES);
    key_derive(key->secret, PURPOSE_CHECK, bytes_of(check, SALT_BYTES), check + SALT_BYTES);
    record->encryption =
        key->is_from_kms ? OBJECT__ENCRYPTION__KMS_KEY : OBJECT__ENCRYPTION__CUSTOMER_KEY;
    record->required_features |=
        key->is_from_kms ? RECORD_FEATURE_KMS_KEY : RECORD_FEATURE_CUSTOMER_KEY;
    record_set_bytes(&record->key_check, bytes_of(check, sizeof check));
}

bool body_key_opens(const struct body_key *key, const Object__Record *record)
{
    const uint8_t *check = record->key_check.data;
    uint8_t derived[KEY_BYTES];

    if (record->key_check.len != SALT_BYTES + KEY_BYTES)
        return false;
    key_derive(key->secret, PURPOSE_CHECK, bytes_of(check, SALT_BYTES), derived);
    return CRYPTO_memcmp(derived, check + SALT_BYTES, KEY_BYTES) == 0;
}

void body_key_mask(const struct body_key *key, const uint8_t salt[SALT_BYTES],
                   struct digest *checksum)
{
    uint8_t mask[KEY_BYTES];

    static_assert(sizeof mask >= sizeof checksum->bytes, "the mask covers any checksum");
    if (!key->is_given || !checksum->kind)
        return;
    key_derive(key->secret, PURPOSE_CHECKSUM, bytes_of(salt, SALT_BYTES), mask);
    for (size_t i = 0; i < digest_size(checksum->kind); i++)
        checksum->bytes[i] ^= mask[i];
}
