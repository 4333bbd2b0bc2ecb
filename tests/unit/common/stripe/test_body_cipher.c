/* SSE-C's layer, on objects without parts. The end-to-end tests have the parts, and the format. */
#include "common/base/util.h"
#include "common/stripe/body/body_cipher.h"
#include "tests/unit/support/unit.h"

enum {
    BLOCK = 16 << 10,
    STORED_BLOCK = BLOCK + 16,
    LARGEST = 3 * BLOCK + 5
};

static const struct body_key key = {.is_given = true, .secret = {1, 2, 3}};
static const size_t sizes[] = {1, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, LARGEST};

struct sample {
    uint8_t plain[LARGEST];
    uint8_t salt[SALT_BYTES];
    size_t size;
    struct text stored;
};

static void take_output(struct encryptor *encryptor, struct text *stored)
{
    for (struct bytes output; (output = encryptor_output(encryptor)).length;) {
        size_t length = MIN(output.length, 7000);

        text_append(stored, output.data, length);
        encryptor_take(encryptor, length);
    }
}

static void make_sample(struct sample *sample, size_t size)
{
    *sample = (struct sample){.size = size};
    random_bytes(sample->plain, size);
    random_bytes(sample->salt, SALT_BYTES);

    struct encryptor *encryptor = encryptor_new(&key, sample->salt);
    for (size_t done = 0; done < size; take_output(encryptor, &sample->stored))
        done += encryptor_add(encryptor, sample->plain + done, MIN(size - done, 4096));
    encryptor_finish(encryptor);
    take_output(encryptor, &sample->stored);
    encryptor_free(encryptor);
    ck_assert_uint_eq(sample->stored.length, encrypted_size(size));
}

/* Reads the content `step` bytes at a time. Whatever comes out must be right. */
static enum status read_range(struct sample *sample, size_t offset, size_t length, size_t step)
{
    struct part part = {.size = sample->size};
    enum status status = STATUS_OK;
    size_t given = 0;

    memcpy(part.md5, sample->salt, SALT_BYTES);

    struct decryptor *decryptor = decryptor_new(&key, &part, 1, offset, offset + length);
    size_t start = encrypted_start(offset);
    size_t end = encrypted_end(sample->size, offset + length);

    ck_assert_uint_lt(end - start, length + 2 * (size_t)STORED_BLOCK);
    ck_assert_uint_le(end, sample->stored.length);
    for (size_t at = start; at < end && status == STATUS_OK; at += step) {
        struct slice data = {NULL, (uint8_t *)sample->stored.data + at, MIN(step, end - at)};
        struct slice plain;

        status = decryptor_next(decryptor, data, &plain);
        if (plain.length)
            ck_assert(memcmp(plain.data, sample->plain + offset + given, plain.length) == 0);
        given += plain.length;
        slice_unref(&plain);
    }
    ck_assert_int_eq(given == length, status == STATUS_OK);
    decryptor_free(decryptor);
    return status;
}

START_TEST(any_range_reads_in_pieces_of_any_size)
{
    static const size_t steps[] = {1000, STORED_BLOCK - 1, STORED_BLOCK, 2 * LARGEST};
    struct sample sample;

    make_sample(&sample, sizes[_i]);
    for (int first = -1; first < _i; first++) {
        size_t offset = first < 0 ? 0 : sizes[first];

        for (int last = first + 1; last <= _i; last++) {
            for (size_t i = 0; i < ARRAY_SIZE(steps); i++)
                ck_assert_int_eq(read_range(&sample, offset, sizes[last] - offset, steps[i]),
                                 STATUS_OK);
        }
    }
    text_free(&sample.stored);
}
END_TEST

START_TEST(a_changed_moved_or_missing_block_is_noticed)
{
    static const size_t places[] = {STORED_BLOCK, STORED_BLOCK + BLOCK, 2 * STORED_BLOCK - 1};
    struct sample sample;

    make_sample(&sample, LARGEST);
    for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
        sample.stored.data[places[i]] ^= 1;
        ck_assert_int_eq(read_range(&sample, 0, LARGEST, 1000), STATUS_CORRUPT);
        ck_assert_int_eq(read_range(&sample, 0, BLOCK, 1000), STATUS_OK);
        sample.stored.data[places[i]] ^= 1;
    }

    sample.size = 2 * BLOCK;
    ck_assert_int_eq(read_range(&sample, 0, sample.size, 1000), STATUS_CORRUPT);
    sample.size = LARGEST;

    memcpy(sample.stored.data, sample.stored.data + STORED_BLOCK, STORED_BLOCK);
    ck_assert_int_eq(read_range(&sample, 0, 1, 1000), STATUS_CORRUPT);

    ck_assert_int_eq(read_range(&sample, BLOCK, 1, 1000), STATUS_OK);
    sample.salt[0] ^= 1;
    ck_assert_int_eq(read_range(&sample, BLOCK, 1, 1000), STATUS_CORRUPT);
    text_free(&sample.stored);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, any_range_reads_in_pieces_of_any_size, 0, ARRAY_SIZE(sizes));
    tcase_add_test(tests, a_changed_moved_or_missing_block_is_noticed);
}
