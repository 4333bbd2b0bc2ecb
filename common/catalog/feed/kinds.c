#include "common/catalog/feed/kinds.h"

#include <stdatomic.h>

uint64_t feed_next_ordinal(void)
{
    static atomic_uint_fast64_t last;

    return ++last;
}
