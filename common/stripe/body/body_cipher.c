#include "common/stripe/body/body_cipher.h"

#include <assert.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>

#include "common/base/util.h"

/* These are part of the stored format. */
#define PURPOSE_DATA "sse-c data"

enum {
    STORED_BLOCK_BYTES = CIPHER_BLOCK_BYTES + CIPHER_TAG_BYTES,
    NONCE_BYTES = 12
};

uint64_t encrypted_size(uint64_t size)
{
    return size + divide_up(size, CIPHER_BLOCK_BYTES) * CIPHER_TAG_BYTES;
}

uint64_t encrypted_start(uint64_t offset)
{
    return offset / CIPHER_BLOCK_BYTES * STORED_BLOCK_BYTES;
}

uint64_t encrypted_end(uint64_t size, uint64_t end)
{
    return encrypted_size(MIN(size, round_up(end, CIPHER_BLOCK_BYTES)));
}

/* With these arguments, OpenSSL fails only when memory runs out. */
static void must(bool succeeded)
{
    if (!succeeded)
        abort();
}

static EVP_CIPHER_CTX *start_part(const struct body_key *key, const uint8_t salt[SALT_BYTES])
{
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    uint8_t derived[KEY_BYTES];

    assert(key->is_given);
    key_derive(key->secret, PURPOSE_DATA, bytes_of(salt, SALT_BYTES), derived);
    must(context && EVP_EncryptInit_ex2(context, EVP_aes_256_gcm(), derived, NULL, NULL));
    OPENSSL_cleanse(derived, sizeof derived);
    return context;
}

static void start_block(EVP_CIPHER_CTX *context, bool encrypts, uint32_t number, bool is_last)
{
    uint8_t nonce[NONCE_BYTES] = {0};

    store_le32(nonce, number);
    store_le32(nonce + 4, is_last);
    must(EVP_CipherInit_ex2(context, NULL, NULL, nonce, encrypts, NULL));
}

/* `block` holds either plain bytes or output, never both. */
struct encryptor {
    EVP_CIPHER_CTX *context;
    uint32_t number;
    size_t plain_bytes;
    struct bytes output;
    uint8_t block[STORED_BLOCK_BYTES];
};

struct encryptor *encryptor_new(const struct body_key *key, const uint8_t salt[SALT_BYTES])
{
    struct encryptor *encryptor = xcalloc(1, sizeof *encryptor);

    encryptor->context = start_part(key, salt);
    return encryptor;
}

void encryptor_free(struct encryptor *encryptor)
{
    if (encryptor)
        EVP_CIPHER_CTX_free(encryptor->context);
    free(encryptor);
}

static void seal_block(struct encryptor *encryptor, bool is_last)
{
    EVP_CIPHER_CTX *context = encryptor->context;
    uint8_t *block = encryptor->block;
    size_t length = encryptor->plain_bytes;
    int written;

    start_block(context, true, encryptor->number++, is_last);
    must(EVP_EncryptUpdate(context, block, &written, block, (int)length));
    must(EVP_EncryptFinal_ex(context, block + length, &written));
    must(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, CIPHER_TAG_BYTES, block + length) > 0);
    encryptor->output = bytes_of(block, length + CIPHER_TAG_BYTES);
    encryptor->plain_bytes = 0;
}

/* A full block is sealed only when more bytes show that it is not the last. */
size_t encryptor_add(struct encryptor *encryptor, const uint8_t *data, size_t length)
{
    size_t taken = MIN(length, CIPHER_BLOCK_BYTES - encryptor->plain_bytes);

    assert(encryptor->output.length == 0);
    memcpy(encryptor->block + encryptor->plain_bytes, data, taken);
    encryptor->plain_bytes += taken;
    if (taken < length)
        seal_block(encryptor, false);
    return taken;
}

void encryptor_finish(struct encryptor *encryptor)
{
    assert(encryptor->output.length == 0);
    if (encryptor->plain_bytes)
        seal_block(encryptor, true);
}

struct bytes encryptor_output(const struct encryptor *encryptor)
{
    return encryptor->output;
}

void encryptor_take(struct encryptor *encryptor, size_t length)
{
    struct bytes *output = &encryptor->output;

    *output = bytes_of(output->data + length, output->length - length);
}

struct decryptor {
    const struct body_key *key;
    const struct part *parts;
    size_t part_count;
    size_t current;
    EVP_CIPHER_CTX *context; /* the current part's, once it is begun */
    uint64_t block_offset;   /* in that part, of the next block */

    size_t skipped_bytes; /* in the first block, before the range */
    uint64_t wanted_bytes;
    size_t gathered_bytes; /* of a block that comes in pieces */
    uint8_t block[STORED_BLOCK_BYTES];
};

struct decryptor *decryptor_new(const struct body_key *key, const struct part *parts, size_t count,
                                uint64_t offset, uint64_t end)
{
    struct decryptor *decryptor = xcalloc(1, sizeof *decryptor);

    decryptor->key = key;
    decryptor->parts = parts;
    decryptor->part_count = count;
    decryptor->skipped_bytes = offset % CIPHER_BLOCK_BYTES;
    decryptor->block_offset = offset - decryptor->skipped_bytes;
    decryptor->wanted_bytes = end;
    for (size_t i = 0; i + 1 < count; i++)
        decryptor->wanted_bytes += part_body_bytes(&parts[i]);
    decryptor->wanted_bytes -= offset;
    return decryptor;
}

static size_t next_block_bytes(const struct decryptor *decryptor)
{
    assert(decryptor->current < decryptor->part_count);
    return MIN(part_body_bytes(&decryptor->parts[decryptor->current]) - decryptor->block_offset,
               CIPHER_BLOCK_BYTES);
}

static bool open_block(struct decryptor *decryptor, const uint8_t *stored, uint8_t *plain)
{
    const struct part *part = &decryptor->parts[decryptor->current];
    size_t length = next_block_bytes(decryptor);
    bool is_last = decryptor->block_offset + length == part_body_bytes(part);
    int written;

    if (!decryptor->context)
        decryptor->context = start_part(decryptor->key, part->md5);

    EVP_CIPHER_CTX *context = decryptor->context;
    start_block(context, false, decryptor->block_offset / CIPHER_BLOCK_BYTES, is_last);
    must(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, CIPHER_TAG_BYTES,
                             (void *)(stored + length)) > 0);
    must(EVP_DecryptUpdate(context, plain, &written, stored, (int)length));
    if (EVP_DecryptFinal_ex(context, plain + length, &written) <= 0)
        return false;

    decryptor->block_offset += length;
    if (is_last) {
        EVP_CIPHER_CTX_free(context);
        decryptor->context = NULL;
        decryptor->block_offset = 0;
        decryptor->current++;
    }
    return true;
}

/* Moves `data` past its bytes of the next block. Gives that block, or NULL until it is whole. */
static const uint8_t *gather_block(struct decryptor *decryptor, struct slice *data)
{
    size_t stored_bytes = next_block_bytes(decryptor) + CIPHER_TAG_BYTES;
    size_t length = MIN(data->length, stored_bytes - decryptor->gathered_bytes);
    const uint8_t *piece = data->data;

    *data = slice_part(*data, length, data->length - length);
    if (length == stored_bytes)
        return piece;
    memcpy(decryptor->block + decryptor->gathered_bytes, piece, length);
    decryptor->gathered_bytes = (decryptor->gathered_bytes + length) % stored_bytes;
    return decryptor->gathered_bytes ? NULL : decryptor->block;
}

enum status decryptor_next(struct decryptor *decryptor, struct slice data, struct slice *plain)
{
    size_t opened = 0;

    *plain = slice_new(decryptor->gathered_bytes + data.length);
    while (data.length) {
        size_t length = next_block_bytes(decryptor);
        const uint8_t *block = gather_block(decryptor, &data);

        if (!block)
            break;
        if (!open_block(decryptor, block, plain->data + opened)) {
            slice_unref(plain);
            return STATUS_CORRUPT;
        }
        opened += length;
    }

    size_t skipped = MIN(decryptor->skipped_bytes, opened);
    *plain = slice_part(*plain, skipped, MIN(opened - skipped, decryptor->wanted_bytes));
    decryptor->skipped_bytes -= skipped;
    decryptor->wanted_bytes -= plain->length;
    if (!plain->length)
        slice_unref(plain);
    return STATUS_OK;
}

void decryptor_free(struct decryptor *decryptor)
{
    if (decryptor)
        EVP_CIPHER_CTX_free(decryptor->context);
    free(decryptor);
}
