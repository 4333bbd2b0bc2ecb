/* The Hamming blocks' streams, against the code as the manual defines it. That the code corrects
 * one error and reports two is proven in hamming_proof.sv. */
#include <stdio.h>
#include <string.h>

#include "tests/rtl/bench/tests.h"

enum {
    WORDS_IN_A_RUN = 50,
    LATENCY = 1
};

struct code {
    unsigned data_bits, check_bits;
};

/* The data fills the places that are not powers of two, and the check bits are the XOR of the
 * places of its ones. The highest makes the number of ones in the whole word even. */
static uint8_t check_bits_of(struct code code, const uint8_t *data)
{
    unsigned check = 0, ones = 0;
    for (unsigned place = 3, bit = 0; bit < code.data_bits; place++) {
        if (__builtin_popcount(place) == 1)
            continue;
        if (data[bit / 8] >> bit % 8 & 1) {
            check ^= place;
            ones++;
        }
        bit++;
    }
    return (uint8_t)(check | (ones + __builtin_popcount(check)) % 2 << (code.check_bits - 1));
}

static void make_word(struct bench *bench, struct code code, struct beat *plain, struct beat *coded)
{
    bench_fill(bench, plain->data, code.data_bits / 8);
    memcpy(coded->data, plain->data, code.data_bits / 8);
    coded->data[code.data_bits / 8] = check_bits_of(code, plain->data);
}

static void add_to_encode(struct bench *bench, struct code code)
{
    make_word(bench, code, stream_add(&bench->in), stream_add(&bench->out));
}

static void add_to_decode(struct bench *bench, struct code code)
{
    struct beat *coded = stream_add(&bench->in), *plain = stream_add(&bench->out);
    make_word(bench, code, plain, coded);

    unsigned bits = code.data_bits + code.check_bits;
    unsigned errors = bench_below(bench, 3), bit = bench_below(bench, bits);
    for (unsigned i = 0; i < errors; i++) {
        coded->data[bit / 8] ^= 1u << bit % 8;
        bit = (bit + 1 + bench_below(bench, bits - 1)) % bits;
    }
    plain->user = errors;
    if (errors == 2)
        memcpy(plain->data, coded->data, code.data_bits / 8);
}

static void run(struct bench *bench, const struct stream *plain, const struct stream *coded,
                void (*add)(struct bench *bench, struct code code))
{
    struct code code = {plain->data->bits, coded->data->bits - plain->data->bits};
    unsigned words = 0;

    bench->ready_follows_ready = true;
    while (words < bench_number(bench, "count")) {
        bench_begin(bench);
        for (unsigned i = 0; i < WORDS_IN_A_RUN; i++)
            add(bench, code);
        if (!bench_run(bench))
            continue;
        bench_expect_no_gaps(bench, &bench->out, 0, WORDS_IN_A_RUN);
        bench_expect_latency(bench, 0, 0, LATENCY);
        words += WORDS_IN_A_RUN;
    }
    printf("%u words, ", words);
}

void test_hamming_encoder(struct bench *bench)
{
    run(bench, &bench->in, &bench->out, add_to_encode);
}

void test_hamming_decoder(struct bench *bench)
{
    run(bench, &bench->out, &bench->in, add_to_decode);
}
