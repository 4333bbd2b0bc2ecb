/* The Reed-Solomon matrix, and the location of wrong bytes in its code words. */
#pragma once

#include "common/codec/matrix.h"

/* The same for every K and M. Row 0 and column 0 are all ones. */
uint8_t reed_solomon_coefficient(unsigned parity, unsigned data);

/* `word` has one byte of each present fragment, by position. Finds the wrong ones, or returns false
 * if no code word is within p + 2e <= M of it. */
bool reed_solomon_locate(const struct layout *layout, unsigned width, fragment_set present,
                         const struct row *word, fragment_set *wrong);
