/* The targets that the operator has named, and the tests of them that are asked for. */
#pragma once

#include "common/base/text.h"
#include "common/catalog/feed/subscriptions.h"
#include "proto/events.pb-c.h"

enum {
    MAX_EVENT_TARGETS = 256,
    TARGET_TEST_KEPT_MS = 30000
};

/* Start from {0}. */
struct event_target {
    char name[DESTINATION_SIZE];
    int64_t created_ms;
    Events__Target *settings;

    /* Since it was added. */
    int64_t sent;
    int64_t dropped;
    int64_t dropped_ms;
};

void event_target_free(struct event_target *target);
void event_targets_free(struct event_target *targets, size_t count);

/* These give STATUS_NOT_FOUND. The second appends the packed settings. */
enum status event_target_find(struct db *db, const char *name, struct event_target *target);
enum status event_target_find_packed(struct db *db, const char *name, struct text *settings);

struct target_name {
    char chars[DESTINATION_SIZE];
};

/* These append them, in order of name. */
enum status event_targets_list_names(struct db *db, struct target_name **names, size_t *count);
enum status event_targets_list(struct db *db, struct event_target **targets, size_t *count);

/* Adds it, or replaces its settings. STATUS_NO_SPACE if there would be too many. */
enum status event_target_store(struct db *db, const char *name, const Events__Target *settings);
enum status event_target_remove(struct db *db, const char *name);

/* Cancels a subscription to a target that is being removed, and unties it from that name. */
enum status event_target_drop_subscription(struct db *db, int64_t subscription);

/* Before a subscription's row is deleted: its target, if it has one, keeps its counts. */
enum status event_target_inherit(struct db *db, int64_t subscription);

/* A gateway asks for a test, and a repaird does it, since that is where events are sent from. */
struct target_test {
    int64_t id;
    char target[DESTINATION_SIZE];
    enum {
        TEST_WAITING, /* stored numbers */
        TEST_RUNNING,
        TEST_ENDED
    } state;
    struct error failure; /* ASCII; empty if the target took the event */
};

enum status target_test_request(struct db *db, struct target_test *test); /* sets `id` */
enum status target_test_load(struct db *db, struct target_test *test);    /* by `id` */
bool target_test_waits(struct db *db);

/* STATUS_NOT_FOUND if none waits. */
enum status target_test_claim(struct db *db, struct target_test *test);
enum status target_test_end(struct db *db, const struct target_test *test);
