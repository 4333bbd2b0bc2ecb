/* Time. Deadlines use the monotonic clock; the wall clock is only for showing and for S3 dates. */
#pragma once

#include <stdint.h>

uint64_t clock_now_us(void);
uint64_t clock_now_ms(void);
int64_t clock_wall_ms(void);

/* Never on an event loop. */
void clock_sleep_ms(uint64_t duration_ms);
