/* The stored form of a compressed body: any range of it, and what damage to it does. */
#include <zstd.h>

#include "common/base/id.h"
#include "common/base/util.h"
#include "common/codec/compression.h"
#include "tests/unit/support/unit.h"

#define SPAN ((size_t)FRAME_SPAN_BYTES)

struct body {
    struct text plain;
    struct text stored;
    struct packing packing;
    uint64_t random;
};

static size_t below(struct body *body, size_t limit)
{
    return random_next(&body->random) % limit;
}

static void add_plain(struct body *body, size_t length, bool is_text)
{
    size_t end = body->plain.length + length;

    while (body->plain.length < end) {
        uint64_t word = random_next(&body->random);

        if (is_text)
            text_printf(&body->plain, "request %u took a while\n", (unsigned)(word % 1000));
        else
            text_append(&body->plain, &word, sizeof word);
    }
    text_truncate(&body->plain, end);
}

/* With `cuts_early`, frames end anywhere, as those of a slow client do. */
static void pack(struct body *body, bool cuts_early)
{
    struct frame_list list = {0};

    while (list.packing.size < body->plain.length) {
        uint64_t offset = list.packing.size;
        size_t length = MIN(SPAN - offset % SPAN, body->plain.length - offset);
        uint8_t head[FRAME_HEAD_BYTES];

        if (cuts_early && below(body, 2))
            length = 1 + below(body, length);

        struct packed_frame frame = {.data = xmemdup(body->plain.data + offset, length),
                                     .plain_bytes = length,
                                     .offset = offset};
        frame_compress(&frame);
        text_append(&body->stored, head, frame_list_add(&list, &frame, head));
        text_append(&body->stored, frame.data, frame.stored_bytes);
        free(frame.data);
    }
    text_append(&body->stored, text_string(&list.index), list.index.length);
    text_free(&list.index);
    body->packing = list.packing;
    ck_assert(packing_is_valid(&body->packing));
    ck_assert_uint_eq(packing_stored_size(&body->packing), body->stored.length);
}

static void body_free(struct body *body)
{
    text_free(&body->plain);
    text_free(&body->stored);
}

static enum status resolve(const struct body *body, struct stored_bound *bound)
{
    if (!bound->is_in_index)
        return STATUS_OK;
    ck_assert_uint_le(bound->offset + FRAME_INDEX_ENTRY_BYTES, body->stored.length);
    return packing_read_entry(&body->packing, (uint8_t *)body->stored.data + bound->offset, bound);
}

/* Whatever comes out must be right. `*fetched` is how many stored bytes it took. */
static enum status read_range(struct body *body, size_t offset, size_t end, size_t *fetched)
{
    struct stored_bound first = packing_find_start(&body->packing, offset);
    struct stored_bound last = packing_find_end(&body->packing, end);
    size_t max_bytes = below(body, 2) ? SPAN : SPAN / 4;
    struct unpacker unpacker;
    struct slice data = {0};
    enum status status = STATUS_OK;

    TRY(resolve(body, &first));
    TRY(resolve(body, &last));
    *fetched = last.offset - first.offset;
    unpacker_start(&unpacker, &body->packing, first.offset, offset, end);
    for (size_t at = first.offset; offset < end && status == STATUS_OK;) {
        struct slice plain;

        if (!data.length && at < last.offset) {
            size_t length = 1 + below(body, below(body, 4) ? 2 * SPAN : 20);

            data = (struct slice){NULL, (uint8_t *)body->stored.data + at,
                                  MIN(length, last.offset - at)};
            at += data.length;
        }
        status = unpacker_next(&unpacker, &data, max_bytes, &plain);
        if (plain.length)
            ck_assert(memcmp(plain.data, body->plain.data + offset, plain.length) == 0);
        else if (status == STATUS_OK && at >= last.offset)
            status = STATUS_CORRUPT;
        offset += plain.length;
        slice_unref(&plain);
    }
    unpacker_free(&unpacker);
    return status;
}

/* Half of them lie at the edge of a span. */
static size_t some_offset(struct body *body)
{
    size_t size = body->plain.length;
    size_t edge = below(body, size / SPAN + 2) * SPAN + below(body, 3);

    return below(body, 2) ? below(body, size + 1) : MIN(MAX(edge, 1) - 1, size);
}

START_TEST(any_range_is_the_plain_bytes_and_reads_only_its_frames)
{
    struct body body = {.random = _i + 1};

    for (size_t runs = 1 + below(&body, 4); runs > 0; runs--)
        add_plain(&body, below(&body, 2) ? SPAN : 1 + below(&body, 2 * SPAN), below(&body, 3));
    pack(&body, _i % 2);
    for (int i = 0; i < 30; i++) {
        size_t a = i ? some_offset(&body) : 0;
        size_t b = i ? some_offset(&body) : body.plain.length;
        size_t spans = divide_up(MAX(a, b), SPAN) - MIN(a, b) / SPAN;
        size_t fetched;

        if (a == b)
            continue;
        ck_assert_int_eq(read_range(&body, MIN(a, b), MAX(a, b), &fetched), STATUS_OK);
        ck_assert_uint_le(fetched, spans * (SPAN + 64 * (size_t)FRAME_HEAD_BYTES));
    }
    body_free(&body);
}
END_TEST

START_TEST(what_does_not_shrink_is_stored_as_it_is)
{
    struct body body = {.random = 1};

    add_plain(&body, 2 * SPAN + 7, false);
    pack(&body, false);
    ck_assert_uint_eq(body.packing.packed_size, 0);
    ck_assert(memcmp(body.stored.data, body.plain.data, body.plain.length) == 0);
    body_free(&body);
}
END_TEST

static bool may_pay(const struct body *body)
{
    return compression_may_pay(bytes_of(body->plain.data, body->plain.length));
}

START_TEST(the_guess_tells_noise_from_text_and_from_repeated_noise)
{
    static const size_t sizes[] = {4096, 20000, SPAN};
    struct body body = {.random = _i + 1};

    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        size_t period = sizes[i] / 8 + below(&body, sizes[i] / 4);

        add_plain(&body, sizes[i], false);
        ck_assert(!may_pay(&body));
        for (size_t at = period; at < sizes[i]; at++)
            body.plain.data[at] = body.plain.data[at - period];
        ck_assert(may_pay(&body));
        text_truncate(&body.plain, 0);
        add_plain(&body, sizes[i], true);
        ck_assert(may_pay(&body));
        text_truncate(&body.plain, 0);
    }
    body_free(&body);
}
END_TEST

START_TEST(a_changed_byte_never_gives_wrong_bytes)
{
    struct body body = {.random = 7};
    size_t fetched;
    unsigned noticed = 0;

    add_plain(&body, 2 * SPAN + 1000, true);
    pack(&body, false);

    /* The first frame's head and its start, then the last frame and the index. */
    for (size_t i = 0; i < 120; i++) {
        size_t at = i < 40 ? i : body.stored.length - 120 + i;
        size_t offset = i < 40 ? 0 : SPAN + 5;

        body.stored.data[at] ^= 0x40;
        noticed += read_range(&body, offset, body.plain.length, &fetched) == STATUS_CORRUPT;
        body.stored.data[at] ^= 0x40;
    }
    ck_assert_uint_ge(noticed, 105); /* that read needs one of the two entries */
    body_free(&body);
}
END_TEST

START_TEST(a_frame_that_claims_more_than_its_span_is_refused)
{
    struct body body = {.random = 3};
    uint8_t *zeros = xcalloc(1, 4 * SPAN);
    size_t fetched;

    add_plain(&body, SPAN, true);
    pack(&body, false);

    uint8_t *head = (uint8_t *)body.stored.data;
    size_t length = ZSTD_compress(head + FRAME_HEAD_BYTES, body.stored.length - FRAME_HEAD_BYTES,
                                  zeros, 4 * SPAN, 1);
    store_le32(head + 4, length);
    ck_assert_int_eq(read_range(&body, 0, SPAN, &fetched), STATUS_CORRUPT);
    store_le32(head, 4 * SPAN);
    ck_assert_int_eq(read_range(&body, 0, SPAN, &fetched), STATUS_CORRUPT);
    store_le32(head, UINT32_MAX);
    store_le32(head + 4, UINT32_MAX);
    ck_assert_int_eq(read_range(&body, 0, SPAN, &fetched), STATUS_CORRUPT);
    free(zeros);
    body_free(&body);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, any_range_is_the_plain_bytes_and_reads_only_its_frames, 0, 24);
    tcase_add_test(tests, what_does_not_shrink_is_stored_as_it_is);
    tcase_add_loop_test(tests, the_guess_tells_noise_from_text_and_from_repeated_noise, 0, 8);
    tcase_add_test(tests, a_changed_byte_never_gives_wrong_bytes);
    tcase_add_test(tests, a_frame_that_claims_more_than_its_span_is_refused);
}
