#include "tests/unit/unit.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/base/file.h"

enum {
    HANG_TIMEOUT_S = 300,
    MAX_DIRECTORIES = 32
};

static char root[PATH_MAX / 2];

const char *unit_directory(void)
{
    static char paths[MAX_DIRECTORIES][PATH_MAX];
    static size_t count;

    char *path = paths[count++ % MAX_DIRECTORIES];
    snprintf(path, PATH_MAX, "%s/XXXXXX", root);
    ck_assert_ptr_nonnull(mkdtemp(path));
    return path;
}

int main(void)
{
    const char *parent = getenv("TMPDIR");
    snprintf(root, sizeof root, "%s/stripestore-unit-XXXXXX", parent ? parent : "/tmp");
    if (!mkdtemp(root)) {
        perror(root);
        return EXIT_FAILURE;
    }

    Suite *suite = suite_create(program_invocation_short_name);
    TCase *tests = tcase_create("all");
    tcase_set_timeout(tests, HANG_TIMEOUT_S);
    unit_tests(tests);
    suite_add_tcase(suite, tests);

    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    file_remove_tree(root, NULL);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
