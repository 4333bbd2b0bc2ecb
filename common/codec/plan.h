/* A plan is a set of rows, made ready for the kernel in use: worked out once, and run many times.
 */
#pragma once

#include "common/codec/kernel.h"
#include "common/codec/matrix.h"

struct plan;

/* Output n is the sum of rows[n].at[i] * input i, for each n in `outputs`. No row is all zeros. The
 * caller frees the plan with free(). */
struct plan *plan_make(const struct kernel *kernel, const struct row rows[], fragment_set outputs);

void plan_run(const struct plan *plan, uint8_t *const inputs[], uint8_t *const outputs[],
              size_t length);

/* The kernel that codec_init() chose. */
const struct kernel *codec_kernel(void);
