#include "common/stripe/cipher.h"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <pthread.h>

#include "common/base/util.h"
#include "common/net/crypto.h"

enum {
    NONCE_BYTES = 12,
    CACHE_LINE_BYTES = 64
};

struct cipher {
    EVP_CIPHER_CTX *context;
};

uint32_t stripe_stored_bytes(const struct stripe_row *stripe)
{
    uint32_t bytes = stripe->data_bytes + stripe->manifest_bytes;
    if (!(stripe->flags & STRIPE_ENCRYPTED))
        return bytes;
    return bytes + (uint32_t)divide_up(bytes, CIPHER_BLOCK_DATA_BYTES) * CIPHER_TAG_BYTES;
}

uint32_t stripe_fragment_bytes(const struct stripe_row *stripe, unsigned width)
{
    /* An encrypted block must not straddle two fragments. */
    bool whole_blocks = (stripe->flags & STRIPE_ENCRYPTED) && width > 1;
    return (uint32_t)round_up(divide_up(stripe_stored_bytes(stripe), width),
                              whole_blocks ? BLOCK_BYTES : CACHE_LINE_BYTES);
}

static EVP_CIPHER *algorithm;
static pthread_once_t algorithm_once = PTHREAD_ONCE_INIT;

static void fetch_algorithm(void)
{
    struct crypto crypto = crypto_for_bulk();
    algorithm = EVP_CIPHER_fetch(crypto.context, "AES-256-GCM", crypto.properties);
}

struct cipher *cipher_new(const struct master_key *master, const struct stripe_row *stripe)
{
    /* With the lengths in the key, a record that misstates them opens nothing. */
    uint8_t name[STRIPE_ATTEMPT_BYTE + 8];
    uint8_t key[KEY_BYTES];
    memcpy(name, stripe->id.bytes, STRIPE_ATTEMPT_BYTE);
    store_le32(name + STRIPE_ATTEMPT_BYTE, stripe->data_bytes);
    store_le32(name + STRIPE_ATTEMPT_BYTE + 4, stripe->manifest_bytes);
    key_derive(master->secret, "stripe", bytes_of(name, sizeof name), key);

    pthread_once(&algorithm_once, fetch_algorithm);
    struct cipher *cipher = xmalloc(sizeof *cipher);
    cipher->context = EVP_CIPHER_CTX_new();
    if (!cipher->context || !EVP_CipherInit_ex2(cipher->context, algorithm, key, NULL, 1, NULL))
        abort();
    OPENSSL_cleanse(key, sizeof key);
    return cipher;
}

void cipher_free(struct cipher *cipher)
{
    if (!cipher)
        return;
    EVP_CIPHER_CTX_free(cipher->context);
    free(cipher);
}

/* Writes `tag` when encrypting, and checks it when not. */
static bool run_block(EVP_CIPHER_CTX *context, bool encrypt, uint32_t number, const uint8_t *in,
                      size_t length, uint8_t *out, uint8_t *tag)
{
    OSSL_PARAM tag_parameter[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, tag, CIPHER_TAG_BYTES), OSSL_PARAM_END};
    uint8_t nonce[NONCE_BYTES] = {0};
    int written;

    store_le32(nonce, number);
    return EVP_CipherInit_ex2(context, NULL, NULL, nonce, encrypt,
                              encrypt ? NULL : tag_parameter) &&
           EVP_CipherUpdate(context, out, &written, in, (int)length) &&
           EVP_CipherFinal_ex(context, out + length, &written) &&
           (!encrypt || EVP_CIPHER_CTX_get_params(context, tag_parameter));
}

void cipher_encrypt(struct cipher *cipher, const uint8_t *plain, size_t length, uint8_t *stored)
{
    for (uint32_t number = 0; length > 0; number++) {
        size_t count = MIN(length, CIPHER_BLOCK_DATA_BYTES);
        if (!run_block(cipher->context, true, number, plain, count, stored, stored + count))
            abort();
        plain += count;
        stored += count + CIPHER_TAG_BYTES;
        length -= count;
    }
}

bool cipher_decrypt(struct cipher *cipher, uint32_t offset, const uint8_t *stored, size_t length,
                    uint8_t *plain)
{
    for (uint32_t number = offset / BLOCK_BYTES; length > 0; number++) {
        if (length <= CIPHER_TAG_BYTES)
            return false;
        size_t count = MIN(length, BLOCK_BYTES) - CIPHER_TAG_BYTES;
        if (!run_block(cipher->context, false, number, stored, count, plain,
                       (uint8_t *)stored + count))
            return false;
        plain += count;
        stored += count + CIPHER_TAG_BYTES;
        length -= count + CIPHER_TAG_BYTES;
    }
    return true;
}
