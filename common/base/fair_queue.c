#include "common/base/fair_queue.h"

#include <string.h>

#include "common/base/util.h"

static const struct {
    const char *name;
    double weight;
} priorities[PRIORITY_COUNT] = {
    [PRIORITY_UNSET] = {NULL, 4},         [PRIORITY_LOW] = {"low", 1},
    [PRIORITY_NORMAL] = {"normal", 4},    [PRIORITY_HIGH] = {"high", 16},
    [PRIORITY_URGENT] = {"urgent", 1024},
};

double priority_weight(enum priority priority)
{
    return priorities[priority].weight;
}

const char *priority_name(enum priority priority)
{
    return priorities[priority].name;
}

bool priority_parse(const char *name, enum priority *priority)
{
    for (*priority = PRIORITY_HIGH; *priority != PRIORITY_UNSET; (*priority)--) {
        if (strcmp(name, priorities[*priority].name) == 0)
            return true;
    }
    return strcmp(name, "none") == 0;
}

void fair_queue_init(struct fair_queue *queue)
{
    TAILQ_INIT(&queue->items);
    queue->now = 0;
}

void fair_queue_push(struct fair_queue *queue, struct fair_item *item, struct fair_flow *flow,
                     uint64_t cost, double weight)
{
    flow->finish = MAX(flow->finish, queue->now) + (uint64_t)((double)cost / weight);
    item->finish = flow->finish;

    struct fair_item *before = TAILQ_LAST(&queue->items, fair_items);
    while (before && before->finish > item->finish)
        before = TAILQ_PREV(before, fair_items, link);
    if (before)
        TAILQ_INSERT_AFTER(&queue->items, before, item, link);
    else
        TAILQ_INSERT_HEAD(&queue->items, item, link);
}

struct fair_item *fair_queue_first(const struct fair_queue *queue)
{
    return TAILQ_FIRST(&queue->items);
}

struct fair_item *fair_queue_next(const struct fair_item *item)
{
    return TAILQ_NEXT(item, link);
}

void fair_queue_remove(struct fair_queue *queue, struct fair_item *item)
{
    if (item == TAILQ_FIRST(&queue->items))
        queue->now = MAX(queue->now, item->finish);
    TAILQ_REMOVE(&queue->items, item, link);
}

void sender_queue_push(struct sender_queue *queue, struct fair_item *item, struct sender sender,
                       uint64_t bytes)
{
    fair_queue_push(&queue->queue, item, &queue->flows[sender.priority][sender.group],
                    bytes + REQUEST_COST_BYTES, priority_weight(sender.priority));
}
