/* The volumes' model test: the real engine on a simulated store, under faults from a seed. */
#include <inttypes.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "tests/volume/family.h"
#include "tests/volume/planted.h"

enum {
    SEEDS_TO_CATCH_A_BUG = 200,
    SEEDS_TO_REACH_ALL = 30
};

static const char *const tally_names[TALLY_COUNT] = {
    "writes and trims", "flushes",   "crashes", "takeovers", "requests fenced",
    "out of space",     "snapshots", "clones",  "shrinks",   "reads of damage"};

static void *run_seed(void *arg)
{
    static const unsigned fault_percents[] = {0, 2, 8, 16};
    struct family *family = xcalloc(1, sizeof *family);

    (void)arg;
    family->fault_percent = fault_percents[roll(ARRAY_SIZE(fault_percents))];
    family_live(family);
    family_wind_up(family);
    store_reset();
    free(family);
    return NULL;
}

static void run_seeds(uint64_t first, uint64_t count)
{
    for (uint64_t seed = first; seed < first + count; seed++)
        fibers_run(seed, run_seed, NULL);
}

static int catch_bugs(void)
{
    for (planted_bug = BUG_NONE + 1; planted_bug < BUG_COUNT; planted_bug++) {
        int status = 0;

        printf("with the bug %s: ", bug_names[planted_bug]);
        fflush(stdout);
        pid_t child = fork();
        if (child == 0) {
            run_seeds(1, SEEDS_TO_CATCH_A_BUG);
            _exit(EXIT_SUCCESS);
        }
        if (waitpid(child, &status, 0) != child || !WIFEXITED(status) ||
            WEXITSTATUS(status) != EXIT_FAILURE) {
            puts("it is not caught");
            return EXIT_FAILURE;
        }
    }
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    uint64_t first = 1;
    uint64_t count = 1;

    for (int i = 1; i < argc; i++) {
        uint64_t *number = strcmp(argv[i], "--seed") == 0    ? &first
                           : strcmp(argv[i], "--seeds") == 0 ? &count
                                                             : NULL;

        if (strcmp(argv[i], "--catch-bugs") == 0)
            return catch_bugs();
        if (strcmp(argv[i], "--trace") == 0) {
            is_tracing = true;
        } else if (!number || ++i == argc || !parse_u64(argv[i], number)) {
            fputs("usage: volume_model [--seed FIRST] [--seeds COUNT] [--trace] | --catch-bugs\n",
                  stderr);
            return 2;
        }
    }

    run_seeds(first, count);
    bool has_reached_all = true;
    printf("volumes: %" PRIu64 " seeds pass, with", count);
    for (size_t i = 0; i < TALLY_COUNT; i++) {
        printf("%s %" PRIu64 " %s", i ? "," : "", tallies[i], tally_names[i]);
        has_reached_all &= tallies[i] > 0;
    }
    putchar('\n');
    return has_reached_all || count < SEEDS_TO_REACH_ALL ? EXIT_SUCCESS : EXIT_FAILURE;
}
