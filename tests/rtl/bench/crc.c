/* The CRC block against ISA-L. The control register is written at random clocks, stalled ones too.
 */
#include <inttypes.h>
#include <isa-l/crc.h>
#include <isa-l/crc64.h>
#include <stdio.h>
#include <string.h>

#include "common/base/util.h"
#include "tests/rtl/bench/tests.h"

enum {
    SIZE_MASK = 3,
    INITIALISE = 4,
    MAX_BEAT_BYTES = 4,
    MAX_MESSAGE_BEATS = 64,
    MESSAGES_IN_A_RUN = 20,
    REGISTER_LATENCY = 2,
    STREAM_LATENCY = 3
};

static uint64_t crc32c(uint8_t *bytes, size_t length)
{
    return ~crc32_iscsi(bytes, (int)length, UINT32_MAX);
}

static uint64_t crc32_zlib(uint8_t *bytes, size_t length)
{
    return crc32_gzip_refl(0, bytes, length);
}

static uint64_t crc32_bzip2(uint8_t *bytes, size_t length)
{
    return crc32_ieee(0, bytes, length);
}

/* A start that reads differently backwards shows whether the block has its bits in order. */
static uint64_t crc16_from_1d0f(uint8_t *bytes, size_t length)
{
    return crc16_t10dif(0x1d0f, bytes, length);
}

static uint64_t crc64_xz(uint8_t *bytes, size_t length)
{
    return crc64_ecma_refl(0, bytes, length);
}

static uint64_t crc32c_from_1(uint8_t *bytes, size_t length)
{
    return ~crc32_iscsi(bytes, (int)length, 1u << 31);
}

/* Long division, for the widths that ISA-L lacks. */
static uint64_t divide(const uint8_t *bytes, size_t length, uint64_t polynomial)
{
    unsigned width = 63 - __builtin_clzll(polynomial);
    uint64_t rest = 0;
    for (size_t bit = 0; bit < 8 * length + width; bit++) {
        rest = rest << 1 | (bit < 8 * length && (bytes[bit / 8] << bit % 8 & 0x80));
        if (rest >> width)
            rest ^= polynomial;
    }
    return rest;
}

static uint64_t crc8(uint8_t *bytes, size_t length)
{
    return divide(bytes, length, 0x107);
}

static uint64_t crc21(uint8_t *bytes, size_t length)
{
    return divide(bytes, length, 0x302899);
}

static const struct oracle {
    const char *name;
    uint64_t (*crc)(uint8_t *bytes, size_t length);
} oracles[] = {
    {"crc32c", crc32c},     {"from-1", crc32c_from_1},   {"zlib", crc32_zlib},
    {"bzip2", crc32_bzip2}, {"t10dif", crc16_from_1d0f}, {"xz", crc64_xz},
    {"8-bit", crc8},        {"21-bit", crc21},
};

struct crc_test {
    const struct oracle *oracle;
    const struct port *control_write, *control_data, *checksum;
    unsigned write_percent;
    unsigned beat_bytes;
    uint8_t message[MAX_MESSAGE_BEATS * MAX_BEAT_BYTES];
    size_t length;
    bool ended;
    uint64_t due[REGISTER_LATENCY]; /* what the checksum register will show, soonest first */
};

static void forget(struct crc_test *test)
{
    test->beat_bytes = MAX_BEAT_BYTES;
    test->length = 0;
    test->due[0] = test->due[1] = test->oracle->crc(test->message, 0);
}

static void drive(struct bench *bench)
{
    struct crc_test *test = bench->context;
    port_set(test->control_write, bench_below(bench, 100) < test->write_percent);
    port_set(test->control_data,
             bench_below(bench, SIZE_MASK + 1) | (bench_below(bench, 4) == 0 ? INITIALISE : 0));
}

static void take_beat(struct bench *bench, const struct beat *beat)
{
    struct crc_test *test = bench->context;
    if (test->ended)
        test->length = 0;
    memcpy(test->message + test->length, beat->data, test->beat_bytes);
    test->length += test->beat_bytes;
    test->ended = beat->last;
    if (beat->last) {
        uint64_t crc = test->oracle->crc(test->message, test->length);
        memcpy(stream_add(&bench->out)->data, &crc, sizeof crc);
    }
}

static void observe(struct bench *bench)
{
    struct crc_test *test = bench->context;
    if (port_get(test->checksum) != test->due[0])
        bench_fail(bench, "the checksum register is %" PRIx64 " for %" PRIx64,
                   port_get(test->checksum), test->due[0]);
    if (bench->in_reset) {
        forget(test);
        return;
    }
    if (port_get(test->control_write)) {
        test->beat_bytes = (port_get(test->control_data) & SIZE_MASK) + 1;
        if (port_get(test->control_data) & INITIALISE)
            test->length = 0;
    }
    if (bench->in.moves)
        take_beat(bench, &bench->in.beats[bench->in.taken - 1]);
    if (port_get(bench->in.ready)) {
        test->due[0] = test->due[1];
        test->due[1] = test->oracle->crc(test->message, test->length);
    }
}

static void add_message(struct bench *bench)
{
    unsigned beats = 1 + bench_below(bench, bench_below(bench, 2) ? MAX_MESSAGE_BEATS : 2);
    while (beats-- > 0) {
        struct beat *beat = stream_add(&bench->in);
        bench_fill(bench, beat->data, MAX_BEAT_BYTES);
        beat->last = beats == 0;
    }
}

static const struct oracle *find_oracle(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(oracles); i++) {
        if (strcmp(oracles[i].name, name) == 0)
            return &oracles[i];
    }
    bench_misused("no such oracle", name);
}

void test_crc(struct bench *bench)
{
    static struct crc_test test; /* the bench runs on after this function */
    test = (struct crc_test){
        .oracle = find_oracle(bench_text(bench, "oracle")),
        .control_write = bench_port(bench, "control_write"),
        .control_data = bench_port(bench, "control_data"),
        .checksum = bench_port(bench, "checksum"),
    };
    forget(&test);
    bench->context = &test;
    bench->drive = drive;
    bench->observe = observe;

    unsigned messages = 0;
    while (messages < bench_number(bench, "count")) {
        static const unsigned percents[] = {0, 2, 20, 100};
        bench_begin(bench);
        test.write_percent = percents[bench_below(bench, ARRAY_SIZE(percents))];
        for (unsigned i = 0; i < MESSAGES_IN_A_RUN; i++)
            add_message(bench);
        if (!bench_run(bench))
            continue;
        bench_expect_no_gaps(bench, &bench->in, 0, bench->in.count);
        bench_expect_latency(bench, bench->in.count - 1, bench->out.count - 1, STREAM_LATENCY);
        messages += MESSAGES_IN_A_RUN;
    }
    printf("%u messages, ", messages);
}

void run_crc_of_file(struct bench *bench)
{
    FILE *file = fopen(bench_text(bench, "file"), "rb");
    if (!file)
        bench_misused("cannot read", bench_text(bench, "file"));

    bench_begin(bench);
    uint8_t word[MAX_BEAT_BYTES];
    size_t got;
    while ((got = fread(word, 1, sizeof word, file)) == sizeof word)
        memcpy(stream_add(&bench->in)->data, word, sizeof word);
    fclose(file);
    if (got > 0 || bench->in.count == 0)
        bench_misused("not a run of 32-bit words", bench_text(bench, "file"));
    bench->in.beats[bench->in.count - 1].last = true;
    stream_add(&bench->out);

    bench->records = true;
    port_set(bench_port(bench, "control_write"), 0);
    bench_run(bench);

    uint64_t crc;
    memcpy(&crc, bench->out.beats[0].data, sizeof crc);
    printf("%016" PRIx64 "\n", crc);
}
