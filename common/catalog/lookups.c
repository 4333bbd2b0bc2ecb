/* catalog_look_up... -> send_batch -> run_batch (catalog thread) -> on_batch_read */
#include "common/catalog/lookups.h"

#include "common/base/loop.h"
#include "common/base/util.h"
#include "common/catalog/driver.h"

enum {
    MAX_LOOKUPS = 32
};

struct lookup {
    db_function *function;
    catalog_done_cb *done;
    void *arg;
    enum status status;
};

struct batch {
    struct task send;
    struct catalog *catalog;
    struct loop *loop;
    size_t count;
    struct lookup lookups[MAX_LOOKUPS];
};

static _Thread_local struct batch *gathering;

static enum status run_batch(struct db *db, void *arg)
{
    struct batch *batch = arg;

    for (size_t i = 0; i < batch->count; i++)
        batch->lookups[i].status = batch->lookups[i].function(db, batch->lookups[i].arg);
    return db_failure(db);
}

static void on_batch_read(enum status status, void *arg)
{
    struct batch *batch = arg;

    for (size_t i = 0; i < batch->count; i++) {
        const struct lookup *lookup = &batch->lookups[i];
        lookup->done(status == STATUS_OK ? lookup->status : status, lookup->arg);
    }
    free(batch);
}

static void send_batch(struct task *task)
{
    struct batch *batch = CONTAINER_OF(task, struct batch, send);

    if (gathering == batch)
        gathering = NULL;
    catalog_read(batch->catalog, batch->loop, run_batch, on_batch_read, batch);
}

void catalog_look_up(struct catalog *catalog, struct loop *loop, db_function *function,
                     catalog_done_cb *done, void *arg)
{
    if (!gathering || gathering->count == MAX_LOOKUPS || gathering->catalog != catalog ||
        gathering->loop != loop) {
        gathering = xmalloc(sizeof *gathering);
        *gathering = (struct batch){{send_batch, NULL}, .catalog = catalog, .loop = loop};
        loop_post(loop, &gathering->send);
    }
    gathering->lookups[gathering->count++] = (struct lookup){function, done, arg, STATUS_OK};
}
