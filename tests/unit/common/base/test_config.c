#include "tests/unit/support/unit.h"

#include <stdio.h>
#include <string.h>

#include "common/base/config/config.h"
#include "common/base/file.h"
#include "common/base/util.h"

static enum status load(const char *text, size_t length, struct config *config, struct error *error)
{
    char *path = xasprintf("%s/test.conf", unit_directory());
    ck_assert_int_eq(file_write(path, text, length, 0600, NULL), STATUS_OK);
    config_init(config);
    enum status status = config_load(config, path, error);
    free(path);
    return status;
}

static const char *const same_settings[] = {
    "[node]\nzone = z1\ndisk = /a\ndisk = /b c\n[write]\nstripe_size = 1M\n",
    "\xef\xbb\xbf[node]\r\nzone = z1\r\ndisk = /a\r\ndisk = /b c\r\n[write]\r\nstripe_size = 1M",
    "[node]\rzone = z1\rdisk = /a\rdisk = /b c\r[write]\rstripe_size = 1M\r",
    "# a\n[ Node ]\n  Zone=z1 # b\n\tdisk = '/a'\n  disk = \"/b c\"\n[write]\nstripe_size = 1 MiB",
    "node.zone = z1\nnode.disk = /a\nnode.disk = /b c\nwrite.stripe_size = 1048576\n",
    "[node]\nzone =\u00a0z1\u00a0\ndisk = /a\ndisk = \u00a0 /b c\n[write]\nstripe_size = 1M\n",
};

static void check_settings(struct config *config)
{
    ck_assert_str_eq(config->node.zone, "z1");
    ck_assert_uint_eq(config->node.disks.count, 2);
    ck_assert_str_eq(config->node.disks.items[1], "/b c");
    ck_assert_uint_eq(config->tuning.write.stripe_bytes, MIB);
    config_free(config);
}

START_TEST(a_file_means_the_same_however_it_was_saved)
{
    struct config config;
    ck_assert_int_eq(load(same_settings[_i], strlen(same_settings[_i]), &config, NULL), STATUS_OK);
    check_settings(&config);
}
END_TEST

START_TEST(utf16_is_read)
{
    struct text wide = {0};
    struct config config;

    text_add(&wide, "\xff\xfe");
    for (const char *c = same_settings[0]; *c; c++)
        text_append(&wide, (char[]){*c, 0}, 2);
    ck_assert_int_eq(load(wide.data, wide.length, &config, NULL), STATUS_OK);
    check_settings(&config);
    text_free(&wide);
}
END_TEST

static const struct {
    const char *text;
    const char *message;
} mistakes[] = {
    {"[node]\n\nzoen = z1\n", "test.conf:3: node.zoen: no such key"},
    {"[write]\r\nstripe_size = big\r\n", "test.conf:2: write.stripe_size: 'big' is not a size"},
    {"[write]\nstripe_size = 1G\n", "test.conf:2: write.stripe_size: 1G is more than 64.0 MiB"},
    {"[collect]\ngrace = 5\n", "test.conf:2: collect.grace: '5' is not a duration"},
    {"[log]\nlevel = loud\n", "test.conf:2: log.level: 'loud' is not one of debug, info"},
    {"[node]\nzone = a\nzone = b\n", "test.conf:3: node.zone: already set on line 2"},
    {"[node]\nzone =\n", "test.conf:2: node.zone: the value is missing"},
    {"[node]\nzone = z\xfcrich\n", "test.conf:2: node.zone: the value is not UTF-8"},
    {"[node\nzone = z1\n", "test.conf:1: expected [SECTION] or KEY = VALUE"},
};

START_TEST(a_mistake_is_named_with_its_file_line_and_key)
{
    struct config config;
    struct error error;

    ck_assert_int_eq(load(mistakes[_i].text, strlen(mistakes[_i].text), &config, &error),
                     STATUS_INVALID);
    ck_assert_msg(strstr(error.message, mistakes[_i].message), "said: %s", error.message);
    config_free(&config);
}
END_TEST

START_TEST(long_paths_are_whole_and_relative_to_the_file)
{
    char *text = xasprintf("[tls]\nca = %0*d\n[catalog]\nurl = sqlite:../c.db\n", 3000, 7);
    struct config config;

    ck_assert_int_eq(load(text, strlen(text), &config, NULL), STATUS_OK);
    int parent = (int)(strrchr(config.directory, '/') - config.directory);
    char *ca = xasprintf("%s/%0*d", config.directory, 3000, 7);
    char *url = xasprintf("sqlite:%.*s/c.db", parent, config.directory);
    ck_assert(strcmp(config.tls.ca, ca) == 0);
    ck_assert_str_eq(config.catalog.url, url);
    config_free(&config);
    free(url);
    free(ca);
    free(text);
}
END_TEST

START_TEST(only_live_keys_change_while_running)
{
    struct tuning tuning = {0};

    ck_assert_int_eq(tuning_set(&tuning, "repair.rate", "2M", NULL), STATUS_OK);
    ck_assert_uint_eq(tuning.repair.bytes_per_s, 2 * MIB);
    ck_assert_int_eq(tuning_set(&tuning, "repair.rate", "auto", NULL), STATUS_OK);
    ck_assert_uint_eq(tuning.repair.bytes_per_s, CONFIG_RATE_AUTO);
    ck_assert_int_eq(tuning_set(&tuning, "repair.rate", "18446744073709551615", NULL),
                     STATUS_INVALID);
    ck_assert_int_eq(tuning_set(&tuning, "gateway.workers", "2", NULL), STATUS_INVALID);
}
END_TEST

/* Tests run from the project's root. */
START_TEST(the_manual_lists_every_key)
{
    struct text manual = {0};
    ck_assert_int_eq(file_read("docs/reference/configuration.md", MIB, &manual, NULL), STATUS_OK);

    struct text table = {0};
    for (size_t i = 0; i < config_key_count; i++) {
        const struct config_key *key = &config_keys[i];
        text_printf(&table, "| `%s` | %s | %s | %s%s |\n", key->name,
                    key->fallback ? key->fallback : "", key->live ? "yes" : "", key->help,
                    config_key_is_list(key) ? " May be repeated." : "");
    }
    if (!strstr(text_string(&manual), text_string(&table))) {
        fputs(table.data, stderr);
        ck_abort_msg("docs/reference/configuration.md lacks the table above");
    }
    text_free(&table);
    text_free(&manual);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, a_file_means_the_same_however_it_was_saved, 0,
                        ARRAY_SIZE(same_settings));
    tcase_add_test(tests, utf16_is_read);
    tcase_add_loop_test(tests, a_mistake_is_named_with_its_file_line_and_key, 0,
                        ARRAY_SIZE(mistakes));
    tcase_add_test(tests, long_paths_are_whole_and_relative_to_the_file);
    tcase_add_test(tests, only_live_keys_change_while_running);
    tcase_add_test(tests, the_manual_lists_every_key);
}
