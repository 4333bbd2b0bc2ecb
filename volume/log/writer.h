/* Tells whether a volume's writer is still there. It only spares the operator a --force: safety
 * does not rest on it. */
#pragma once

#include "volume/format/head.h"

struct writer writer_of_this_process(void);

/* True only if it ran on the same host as `self`, and has surely ended. */
bool writer_has_ended(const struct writer *writer, const struct writer *self);

/* STATUS_BUSY, with an error that names the writer and ends in `advice`, unless the volume is free.
 */
enum status writer_check_free(const struct volume_name *name, const struct head *head,
                              const struct writer *self, const char *advice, struct error *error);
