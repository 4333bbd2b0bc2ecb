/* SSE-C and SSE-KMS: a layer of encryption under the body's own key, inside that of the stripes.
 *
 * Each part, or the whole of an object that has none, is cut into blocks of 16 KiB, which become
 * their AES-256-GCM ciphertext and a tag. The nonce says which block it is, and whether it is the
 * last. So a range is read and authenticated alone, and stripes are rewritten without the key. The
 * content is longer than the object by the tags; records and parts count the plain bytes. */
#pragma once

#include "common/base/buffer.h"
#include "common/catalog/names/multipart.h"
#include "common/stripe/cluster/keyring.h"

/* These are part of the stored format. */
enum {
    CIPHER_BLOCK_BYTES = 16 << 10,
    CIPHER_TAG_BYTES = 16,

    /* Each part, or the whole of an object that has none, has a random salt. It takes the place of
     * the MD5, which would give short contents away, and so it makes the ETag. */
    SALT_BYTES = RECORD_MD5_BYTES
};

/* {0} is none. */
struct body_key {
    bool is_given;
    bool is_from_kms;
    uint8_t secret[KEY_BYTES];
};

/* The length of the content for a part of `size` bytes. */
uint64_t encrypted_size(uint64_t size);

/* Where the blocks that hold a range of such a part begin and end. */
uint64_t encrypted_start(uint64_t offset);
uint64_t encrypted_end(uint64_t size, uint64_t end);

/* Encrypts one part, a block at a time. */
struct encryptor;

struct encryptor *encryptor_new(const struct body_key *key, const uint8_t salt[SALT_BYTES]);
void encryptor_free(struct encryptor *encryptor); /* takes NULL */

/* These two need the output to be empty. The first returns how much it took; unless that is
 * everything, there is output now. The second may be called again. */
size_t encryptor_add(struct encryptor *encryptor, const uint8_t *data, size_t length);
void encryptor_finish(struct encryptor *encryptor);

/* The encrypted bytes that have not been taken yet. */
struct bytes encryptor_output(const struct encryptor *encryptor);
void encryptor_take(struct encryptor *encryptor, size_t length);

/* Turns the blocks of some parts into their bytes from `offset` in the first to `end` in the last.
 * Those of a compressed part are its stored form. It borrows `key` and `parts`. */
struct decryptor;

struct decryptor *decryptor_new(const struct body_key *key, const struct part *parts, size_t count,
                                uint64_t offset, uint64_t end);

/* Takes the blocks' next bytes, and gives a reference to those of the range that they complete,
 * which may be none. STATUS_CORRUPT if a block is not what was written there. */
enum status decryptor_next(struct decryptor *decryptor, struct slice data, struct slice *plain);
void decryptor_free(struct decryptor *decryptor); /* takes NULL */
