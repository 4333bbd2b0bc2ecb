/* bench TEST MODEL.so seed=N [NAME=VALUE...] */
#include <string.h>

#include "common/base/util.h"
#include "tests/rtl/bench/tests.h"

static const struct {
    const char *name;
    void (*run)(struct bench *bench);
} tests[] = {
    {"crc_unit", test_crc},
    {"hamming_encoder", test_hamming_encoder},
    {"hamming_decoder", test_hamming_decoder},
    {"rs_encoder", test_rs_encoder},
    {"rs_decoder", test_rs_decoder},
    {"stripe_engine", test_stripe_engine},
    {"every_layout", test_every_layout},
    {"crc_of_file", run_crc_of_file},
    {"rebuild", run_rebuild},
};

int main(int argc, char **argv)
{
    if (argc < 3)
        bench_misused("usage", "bench TEST MODEL.so seed=N [NAME=VALUE...]");
    for (size_t i = 0; i < ARRAY_SIZE(tests); i++) {
        if (strcmp(tests[i].name, argv[1]) == 0) {
            struct bench bench;
            bench_open(&bench, argv[2], argv + 3);
            tests[i].run(&bench);
            bench_close(&bench);
            return 0;
        }
    }
    bench_misused("no such test", argv[1]);
}
