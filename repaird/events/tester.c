#include "repaird/events/tester.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/catalog/feed/targets.h"
#include "common/events/message.h"
#include "repaird/events/sender.h"

enum {
    MAX_TESTS = 8
};

struct tester {
    struct catalog *catalog;
    struct workers *threads;
    atomic_uint running;
    atomic_bool is_stopping;
};

struct trial {
    struct task task;
    struct tester *tester;
    struct target_test test;
    struct text settings;
};

struct tester *tester_new(struct job *job)
{
    struct tester *tester = xcalloc(1, sizeof *tester);

    tester->catalog = cluster_catalog(job_cluster(job));
    tester->threads = workers_new("target-test", MAX_TESTS, MAX_TESTS);
    return tester;
}

void tester_free(struct tester *tester)
{
    if (!tester)
        return;
    tester->is_stopping = true;
    workers_free(tester->threads);
    free(tester);
}

static bool is_stopping(const void *tester)
{
    return ((const struct tester *)tester)->is_stopping;
}

static enum status end_test(struct db *db, void *test)
{
    return target_test_end(db, test);
}

static void run_trial(struct task *task)
{
    struct trial *trial = CONTAINER_OF(task, struct trial, task);
    struct message message = {.outcome = SEND_AWAY, .error = {"no answer"}};
    struct event_sender *sender =
        sender_open(bytes_of(trial->settings.data, trial->settings.length), &message.error);

    snprintf(message.id, sizeof message.id, "test-%016" PRIX64, (uint64_t)trial->test.id);
    text_add(&message.key, message.id);
    event_test_message(message.id, clock_wall_ms(), &message.body);
    if (sender)
        sender_send(sender, &(struct messages){&message, 1, is_stopping, trial->tester});
    if (message.outcome != SEND_DONE)
        trial->test.failure = trouble_text(&message.error);
    catalog_write_wait(trial->tester->catalog, end_test, &trial->test);

    sender_close(sender);
    message_free(&message);
    trial->tester->running--;
    text_free(&trial->settings);
    free(trial);
}

static enum status look(struct db *db, void *unused)
{
    (void)unused;
    return target_test_waits(db) ? STATUS_OK : STATUS_NOT_FOUND;
}

static enum status claim(struct db *db, void *arg)
{
    struct trial *trial = arg;

    TRY(target_test_claim(db, &trial->test));
    event_target_find_packed(db, trial->test.target, &trial->settings);
    return STATUS_OK;
}

void tester_step(struct tester *tester)
{
    if (tester->running == MAX_TESTS || catalog_read_wait(tester->catalog, look, NULL) != STATUS_OK)
        return;

    struct trial *trial = xmalloc(sizeof *trial);
    *trial = (struct trial){.task.run = run_trial, .tester = tester};
    tester->running++;
    if (catalog_write_wait(tester->catalog, claim, trial) == STATUS_OK &&
        workers_submit(tester->threads, &trial->task))
        return;
    tester->running--;
    text_free(&trial->settings);
    free(trial);
}
