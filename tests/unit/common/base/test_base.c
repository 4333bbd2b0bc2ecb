#include "tests/unit/support/unit.h"

#include <stdio.h>
#include <sys/stat.h>

#include "common/base/buffer.h"
#include "common/base/bytes.h"
#include "common/base/config/secret_file.h"
#include "common/base/file.h"
#include "common/base/id.h"
#include "common/base/runtime/workers.h"
#include "common/base/units.h"
#include "common/base/util.h"

START_TEST(base64_takes_only_well_formed_text)
{
    static const char *const bad[] = {"Zg", "Zg=", "Z===", "Zg==Zg==", " Zg==", "Zg==\n", "Z-=="};
    char out[8];
    size_t length;

    ck_assert(base64_decode(out, sizeof out, &length, "Zm9vYg=="));
    ck_assert_uint_eq(length, 4);
    ck_assert_mem_eq(out, "foob", 4);
    ck_assert(!base64_decode(out, 3, &length, "Zm9vYg=="));
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        ck_assert_msg(!base64_decode(out, sizeof out, &length, bad[i]), "took '%s'", bad[i]);
}
END_TEST

START_TEST(printable_text_hides_controls_and_keeps_letters)
{
    static const char input[] = "na\xc3\xafve\x1b[2J\n\xc2\x9b\xff\xed\xa0\x80";
    struct text text = {0};

    text_add_printable(&text, input, sizeof input - 1);
    ck_assert_str_eq(text.data, "na\xc3\xafve\\x1b[2J\\x0a\\xc2\\x9b\\xff\\xed\\xa0\\x80");
    ck_assert(!utf8_is_valid("\xc0\xaf", 2));
    ck_assert(!utf8_is_valid("\xe2\x82", 2));
    ck_assert(utf8_is_valid("\xf0\x9f\x98\x80", 4));
    text_free(&text);
}
END_TEST

START_TEST(text_grows_while_printing)
{
    struct text text = {0};

    text_printf(&text, "%0*d", 1000, 7);
    text_add_uri_encoded(&text, "a+b c/~", 7, true);
    ck_assert_uint_eq(text.length, 1011);
    ck_assert_str_eq(text.data + 999, "7a%2Bb%20c/~");
    text_free(&text);
}
END_TEST

START_TEST(sizes_and_durations_parse)
{
    static const char *const bad_sizes[] = {"",       "-1",     "1.5", "1,5G",
                                            "1.000M", "8 bits", "G",   "99999999999T"};
    uint64_t value;

    ck_assert(parse_size("1.5 GiB", &value) && value == 3 * GIB / 2);
    ck_assert(parse_size("10MB", &value) && value == 10000000);
    ck_assert(parse_duration("0", &value) && value == 0);
    ck_assert(parse_duration("0.25s", &value) && value == 250);
    ck_assert(!parse_duration("5", &value));
    ck_assert(!parse_u64("18446744073709551616", &value));
    for (size_t i = 0; i < ARRAY_SIZE(bad_sizes); i++)
        ck_assert_msg(!parse_size(bad_sizes[i], &value), "took '%s'", bad_sizes[i]);
}
END_TEST

START_TEST(ids_survive_their_spelling)
{
    struct id id = id_random();
    struct id_text text = id_text(&id);
    struct id parsed;

    ck_assert(id_parse(&parsed, text.chars));
    ck_assert(id_equal(&id, &parsed));
    text.chars[ID_TEXT_SIZE - 2] = '\0';
    ck_assert(!id_parse(&parsed, text.chars));
}
END_TEST

START_TEST(large_buffers_are_aligned_and_little_larger_than_asked)
{
    for (size_t size = BUFFER_LARGE - 1; size < 20 * MIB; size = size * 9 / 8 + 1) {
        struct buffer *buffer = buffer_new(size);
        ck_assert_uint_ge(buffer->capacity, size);
        ck_assert_uint_le(buffer->capacity, size + size / 4);
        ck_assert(size < BUFFER_LARGE || (uintptr_t)buffer->data % BUFFER_PAGE == 0);
        buffer->data[buffer->capacity - 1] = 1;
        buffer_unref(buffer);
        buffer_trim();
    }
}
END_TEST

/* A buffer that is mapped anew holds zeros, so its old byte shows that it was kept. */
START_TEST(a_new_size_of_buffer_displaces_an_old_one)
{
    struct buffer *old[64];
    for (size_t i = 0; i < ARRAY_SIZE(old); i++)
        old[i] = buffer_new(8 * MIB);
    for (size_t i = 0; i < ARRAY_SIZE(old); i++)
        buffer_unref(old[i]);

    struct buffer *buffer = buffer_new(MIB);
    buffer->data[0] = 7;
    buffer_unref(buffer);
    buffer = buffer_new(MIB);
    ck_assert_uint_eq(buffer->data[0], 7);
    buffer_unref(buffer);
}
END_TEST

START_TEST(files_are_replaced_whole_with_their_mode)
{
    char *directory = xasprintf("%s/a/b", unit_directory());
    char *path = xasprintf("%s/file", directory);
    struct text text = {0};
    struct stat found;

    ck_assert_int_eq(file_make_directories(directory, 0700, NULL), STATUS_OK);
    ck_assert_int_eq(file_write(path, "longer", 6, 0644, NULL), STATUS_OK);
    ck_assert_int_eq(file_write(path, "new", 3, 0600, NULL), STATUS_OK);
    ck_assert_int_eq(file_read(path, 2, &text, NULL), STATUS_INVALID);
    ck_assert_int_eq(file_read(path, 3, &text, NULL), STATUS_OK);
    ck_assert_str_eq(text.data, "new");
    ck_assert(stat(path, &found) == 0 && (found.st_mode & 0777) == 0600);
    text_free(&text);
    free(path);
    free(directory);
}
END_TEST

START_TEST(a_secret_loses_only_what_surrounds_its_line)
{
    static const char *const cases[][2] = {
        {"", ""},
        {" \r\n ", ""},
        {"\xef\xbb\xbf", ""},
        {"\xef\xbb\xbfx y\r\n", "x y"},
        {" \n\nx\r\n\t\n\n", "x"},
        {"\n x \n", " x "},
        {"x\ny\n", "x\ny"},
    };
    struct text secret = {0};

    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        text_add(&secret, cases[i][0]);
        ck_assert_int_eq(secret_trim(&secret, "it", NULL), STATUS_OK);
        ck_assert_str_eq(text_string(&secret), cases[i][1]);
        ck_assert(secret_has_outer_blank(&secret) == (cases[i][1][0] == ' '));
        text_free(&secret);
    }
    text_append(&secret, "\xff\xfex\0y\0", 6);
    ck_assert_int_eq(secret_trim(&secret, "UTF-16", NULL), STATUS_INVALID);
    text_free(&secret);
}
END_TEST

enum {
    TRIPS = 2000
};

struct trip {
    struct task task;
    struct loop *loop;
    size_t *returned;
};

static void come_back(struct task *task)
{
    struct trip *trip = CONTAINER_OF(task, struct trip, task);
    if (++*trip->returned == TRIPS)
        loop_stop(trip->loop);
}

static void turn_round(struct task *task)
{
    task->run = come_back;
    loop_post(CONTAINER_OF(task, struct trip, task)->loop, task);
}

START_TEST(every_task_comes_back_from_the_workers)
{
    static struct trip trips[TRIPS];
    struct loop *loop = loop_new();
    struct workers *workers = workers_new("test", 4, TRIPS);
    size_t returned = 0;

    for (size_t i = 0; i < TRIPS; i++) {
        trips[i] = (struct trip){{.run = turn_round}, loop, &returned};
        ck_assert(workers_submit(workers, &trips[i].task));
    }
    loop_run(loop);
    ck_assert_uint_eq(returned, TRIPS);
    workers_free(workers);
    loop_free(loop);
}
END_TEST

struct chain {
    struct task task;
    struct loop *loop;
    bool timer_fired;
};

static void post_again(struct task *task)
{
    struct chain *chain = CONTAINER_OF(task, struct chain, task);
    if (chain->timer_fired)
        loop_stop(chain->loop);
    else
        loop_post(chain->loop, task);
}

static void note_timer(void *chain)
{
    ((struct chain *)chain)->timer_fired = true;
}

START_TEST(a_task_that_posts_itself_lets_other_events_through)
{
    struct chain chain = {{.run = post_again}, loop_new(), false};
    struct timer *timer = timer_new(chain.loop, note_timer, &chain);

    timer_start_ms(timer, 20);
    loop_post(chain.loop, &chain.task);
    loop_run(chain.loop);
    ck_assert(chain.timer_fired);
    timer_free(timer);
    loop_free(chain.loop);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, base64_takes_only_well_formed_text);
    tcase_add_test(tests, printable_text_hides_controls_and_keeps_letters);
    tcase_add_test(tests, text_grows_while_printing);
    tcase_add_test(tests, sizes_and_durations_parse);
    tcase_add_test(tests, ids_survive_their_spelling);
    tcase_add_test(tests, large_buffers_are_aligned_and_little_larger_than_asked);
    tcase_add_test(tests, a_new_size_of_buffer_displaces_an_old_one);
    tcase_add_test(tests, files_are_replaced_whole_with_their_mode);
    tcase_add_test(tests, a_secret_loses_only_what_surrounds_its_line);
    tcase_add_test(tests, every_task_comes_back_from_the_workers);
    tcase_add_test(tests, a_task_that_posts_itself_lets_other_events_through);
}
