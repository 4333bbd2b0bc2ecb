/* Begins and ends transactions, so that writers take turns and no reader is told what is stale. */
#pragma once

#include "common/catalog/postgres/wire.h"

/* One for each connection, used again and again. */
struct transaction;

/* `wire` is borrowed, and must be freed first. */
struct transaction *transaction_new(struct wire *wire, bool writes);
void transaction_free(struct transaction *transaction);

/* Connects, unless it is connected. */
enum status transaction_connect(struct transaction *transaction);

enum status transaction_begin(struct transaction *transaction);
enum status transaction_now(struct transaction *transaction, int64_t *now_ms);

/* Has a read's commit wait until the standby holds all that it saw. */
void transaction_confirm(struct transaction *transaction);

/* Whether what a read has seen so far may be told to a client before its commit. */
bool transaction_is_vouched(const struct transaction *transaction);

enum status transaction_commit(struct transaction *transaction);
void transaction_rollback(struct transaction *transaction);
