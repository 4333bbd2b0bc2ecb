/* Fills segments, stores several at a time, and knows how far the log is unbroken. */
#pragma once

#include "volume/log/state.h"

void *upload_thread(void *arg /* the volume */);

/* The others want the lock. */

/* The open segment, with room for `bytes` more. NULL while too many are not stored. */
struct pack *upload_make_room(struct volume *volume, size_t bytes);

/* Lets the open segment take no more. */
void upload_seal(struct volume *volume);

/* Has the segments below `end` stored now, and waits for that. */
enum status upload_await(struct volume *volume, uint64_t end, struct error *error);

/* The block's bytes, if its segment is still in memory. */
uint8_t *upload_find(struct volume *volume, struct location location);
