/* Which of the source's versions its lifecycle rules would expire here at once. */
#pragma once

#include "storectl/import/history.h"

/* Counts them in the job, and names the first few. */
void expiry_preview(struct job *job, struct bridge *bridge, const struct history *histories,
                    size_t count);
