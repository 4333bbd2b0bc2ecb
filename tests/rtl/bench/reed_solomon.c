/* The Reed-Solomon blocks against libfec. */
#include <fec.h>
#include <stdio.h>
#include <string.h>

#include "common/base/util.h"
#include "tests/rtl/bench/tests.h"

enum {
    FULL_LENGTH = 255,
    FIELD_POLYNOMIAL = 0x11d,
    FAILED = 0x80,
    MOST_WORDS_IN_A_RUN = 12
};

struct code {
    unsigned n, k, parity, t, first_root;
    void *libfec;
    void *unshortened;
};

enum outcome {
    CLEAN,
    CORRECTED,
    MISCORRECTED, /* into another code word, which is the right answer to so many errors */
    FLAGGED,
    FLAGGED_AGAINST_LIBFEC, /* see decode() */
    OUTCOME_COUNT
};

static void *libfec_code(unsigned length, unsigned parity, unsigned first_root)
{
    void *code = init_rs_char(8, FIELD_POLYNOMIAL, (int)first_root, 1, (int)parity,
                              (int)(FULL_LENGTH - length));
    if (!code)
        bench_misused("libfec has no such code", "N, K");
    return code;
}

static struct code open_code(const struct bench *bench)
{
    struct code code = {.n = bench_number(bench, "N"),
                        .k = bench_number(bench, "K"),
                        .first_root = bench_number(bench, "FIRST_ROOT")};
    code.parity = code.n - code.k;
    code.t = code.parity / 2;
    code.libfec = libfec_code(code.n, code.parity, code.first_root);
    code.unshortened = libfec_code(FULL_LENGTH, code.parity, code.first_root);
    return code;
}

static void close_code(const struct code *code)
{
    free_rs_char(code->libfec);
    free_rs_char(code->unshortened);
}

static void make_word(struct bench *bench, const struct code *code, uint8_t *word)
{
    if (bench_below(bench, 16) == 0)
        memset(word, bench_below(bench, 2) ? 0xff : 0, code->k);
    else
        bench_fill(bench, word, code->k);
    encode_rs_char(code->libfec, word, word + code->k);
}

static void add_word(struct stream *stream, const uint8_t *word, unsigned length, uint32_t user)
{
    for (unsigned i = 0; i < length; i++) {
        struct beat *beat = stream_add(stream);
        beat->data[0] = word[i];
        beat->last = i == length - 1;
        beat->user = user;
    }
}

void test_rs_encoder(struct bench *bench)
{
    struct code code = open_code(bench);
    unsigned words = 0;

    while (words < bench_number(bench, "count")) {
        bench_begin(bench);
        unsigned count = 1 + bench_below(bench, MOST_WORDS_IN_A_RUN);
        for (unsigned i = 0; i < count; i++) {
            uint8_t word[FULL_LENGTH];
            make_word(bench, &code, word);
            add_word(&bench->in, word, code.k, 0);
            add_word(&bench->out, word, code.n, 0);
        }
        if (!bench_run(bench))
            continue;
        bench_expect_no_gaps(bench, &bench->out, 0, bench->out.count);
        bench_expect_latency(bench, 0, 0, 1);
        words += count;
    }
    printf("%u words, ", words);
    close_code(&code);
}

static uint8_t any_error(struct bench *bench)
{
    return (uint8_t)(1 + bench_below(bench, UINT8_MAX));
}

/* The ends of a word are where a search goes wrong, so they get more than their share. */
static void scatter_errors(struct bench *bench, uint8_t *errors, unsigned length, unsigned count)
{
    while (count > 0) {
        unsigned place = bench_below(bench, length);
        if (bench_below(bench, 16) == 0)
            place = bench_below(bench, 2) ? 0 : length - 1;
        if (!errors[place]) {
            errors[place] = any_error(bench);
            count--;
        }
    }
}

/* The parity of a message with one symbol in it. That leaves the word one symbol from another
 * word of the unshortened code. Up to T - 1 more symbols of the parity are left out. If the one
 * symbol is within the word, the decoder must go for that other word. If it is among the places
 * that shortening took away, it must not. */
static void lure_errors(struct bench *bench, const struct code *code, uint8_t *errors)
{
    uint8_t other[FULL_LENGTH] = {0};
    unsigned message = FULL_LENGTH - code->parity, absent = FULL_LENGTH - code->n;
    bool outside = absent > 0 && bench_below(bench, 2);

    other[outside ? bench_below(bench, absent) : absent + bench_below(bench, code->k)] =
        any_error(bench);
    encode_rs_char(code->unshortened, other, other + message);
    memcpy(errors + code->k, other + message, code->parity);
    for (unsigned left = bench_below(bench, code->t); left > 0; left--)
        errors[code->k + bench_below(bench, code->parity)] = 0;
}

/* A word of a code with fewer roots. Its first syndromes are zero, which random errors almost never
 * bring about, so the locator's length jumps. */
static void hidden_errors(struct bench *bench, const struct code *code, uint8_t *errors)
{
    unsigned roots = 1 + bench_below(bench, code->parity - 1);
    void *weaker = libfec_code(code->n, roots, code->first_root);
    errors[bench_below(bench, code->n - roots)] = any_error(bench);
    encode_rs_char(weaker, errors, errors + code->n - roots);
    free_rs_char(weaker);
}

static void make_errors(struct bench *bench, const struct code *code, uint8_t *errors)
{
    unsigned kind = bench_below(bench, 10);
    if (kind == 0) {
        lure_errors(bench, code, errors);
    } else if (kind == 1) {
        hidden_errors(bench, code, errors);
    } else if (kind == 2) {
        scatter_errors(bench, errors, code->n, bench_below(bench, code->n + 1));
    } else if (kind == 3) {
        unsigned burst = code->t + bench_below(bench, 2);
        scatter_errors(bench, errors + bench_below(bench, code->n - burst + 1), burst, burst);
    } else {
        scatter_errors(bench, errors, code->n, bench_below(bench, code->t + 3));
    }
}

static unsigned distance(const struct code *code, const uint8_t *a, const uint8_t *b)
{
    unsigned differences = 0;
    for (unsigned i = 0; i < code->n; i++)
        differences += a[i] != b[i];
    return differences;
}

/* libfec does not stop at T: now and then it changes T + 1 symbols, which is a guess, since other
 * code words may be as near. So its answer counts only if its own encoder confirms a code word
 * within T symbols. There is at most one such word, and libfec finds it if there is. */
static enum outcome decode(const struct code *code, const uint8_t *sent, const uint8_t *received,
                           uint8_t *decoded)
{
    uint8_t parity[FULL_LENGTH];
    memcpy(decoded, received, code->n);
    bool claimed = decode_rs_char(code->libfec, decoded, NULL, 0) >= 0;
    encode_rs_char(code->libfec, decoded, parity);

    if (!claimed || memcmp(parity, decoded + code->k, code->parity) != 0 ||
        distance(code, decoded, received) > code->t) {
        memcpy(decoded, received, code->n);
        return claimed ? FLAGGED_AGAINST_LIBFEC : FLAGGED;
    }
    if (distance(code, decoded, sent) > 0)
        return MISCORRECTED;
    return distance(code, decoded, received) > 0 ? CORRECTED : CLEAN;
}

static enum outcome add_to_decode(struct bench *bench, const struct code *code)
{
    uint8_t sent[FULL_LENGTH], received[FULL_LENGTH] = {0}, decoded[FULL_LENGTH];
    make_word(bench, code, sent);
    make_errors(bench, code, received);
    for (unsigned i = 0; i < code->n; i++)
        received[i] ^= sent[i];

    enum outcome outcome = decode(code, sent, received, decoded);
    if (distance(code, sent, received) <= code->t && outcome > CORRECTED)
        bench_misused("the oracle is wrong", "it did not correct a word within T symbols");
    add_word(&bench->in, received, code->n, 0);
    add_word(&bench->out, decoded, code->n,
             outcome >= FLAGGED ? FAILED : distance(code, decoded, received));
    return outcome;
}

/* As the header of rs_decoder.sv gives it. */
static unsigned decoder_latency(const struct code *code)
{
    unsigned cells = code->parity + code->t + 1, steps = cells;
    for (unsigned lanes = 2; code->parity * steps >= code->n; lanes++)
        steps = (cells + lanes - 1) / lanes;
    return 2 * code->n + code->parity * steps + 9;
}

void test_rs_decoder(struct bench *bench)
{
    struct code code = open_code(bench);
    unsigned words = 0, totals[OUTCOME_COUNT] = {0};

    while (words < bench_number(bench, "count")) {
        enum outcome outcomes[MOST_WORDS_IN_A_RUN];
        bench_begin(bench);
        unsigned count =
            bench->full_rate ? MOST_WORDS_IN_A_RUN : 1 + bench_below(bench, MOST_WORDS_IN_A_RUN);
        for (unsigned i = 0; i < count; i++)
            outcomes[i] = add_to_decode(bench, &code);
        if (!bench_run(bench))
            continue;
        bench_expect_no_gaps(bench, &bench->in, 0, bench->in.count);
        bench_expect_no_gaps(bench, &bench->out, 0, bench->out.count);
        bench_expect_latency(bench, 0, 0, decoder_latency(&code));
        for (unsigned i = 0; i < count; i++)
            totals[outcomes[i]]++;
        words += count;
    }
    printf("%u words: %u clean, %u corrected, %u miscorrected, %u flagged (libfec claims %u of "
           "those), ",
           words, totals[CLEAN], totals[CORRECTED], totals[MISCORRECTED],
           totals[FLAGGED] + totals[FLAGGED_AGAINST_LIBFEC], totals[FLAGGED_AGAINST_LIBFEC]);
    close_code(&code);
}
