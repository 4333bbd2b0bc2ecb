#include "volume/parallel.h"

#include <stdatomic.h>

#include "common/base/runtime/workers.h"
#include "common/base/util.h"

struct team {
    parallel_step *step;
    void *arg;
    size_t count;
    atomic_size_t next;
    atomic_bool has_failed;
    enum status status;
    struct error *error;
};

static void *take_steps(void *arg)
{
    struct team *team = arg;
    struct error error;

    for (size_t index; !team->has_failed && (index = team->next++) < team->count;) {
        enum status status = team->step(team->arg, index, &error);
        if (status != STATUS_OK && !atomic_exchange(&team->has_failed, true))
            team->status = error_set(team->error, status, "%s", error.message);
    }
    return NULL;
}

enum status parallel_for(size_t count, size_t width, parallel_step *step, void *arg,
                         struct error *error)
{
    struct team team = {.step = step, .arg = arg, .count = count, .error = error};
    pthread_t helpers[PARALLEL_MAX_WIDTH];
    size_t started = 0;

    width = MIN(MIN(width, count), PARALLEL_MAX_WIDTH);
    while (started + 1 < width && team.next < count)
        helpers[started++] = thread_start("volume-helper", take_steps, &team);
    take_steps(&team);
    while (started > 0)
        pthread_join(helpers[--started], NULL);
    return team.status;
}
