/* The tests that the bench can run. Each prints what it covered, and its comment names its options.
 */
#pragma once

#include "tests/rtl/bench/bench.h"

/* oracle=NAME count=MESSAGES */
void test_crc(struct bench *bench);

/* count=WORDS */
void test_hamming_encoder(struct bench *bench);
void test_hamming_decoder(struct bench *bench);

/* N= K= FIRST_ROOT= count=WORDS */
void test_rs_encoder(struct bench *bench);
void test_rs_decoder(struct bench *bench);

/* ROWS= count=STRIPES: layouts of each family in turn, other matrices, and bad input. */
void test_stripe_engine(struct bench *bench);

/* ROWS=: encodes and rebuilds every layout at every width. */
void test_every_layout(struct bench *bench);

/* These two judge nothing: they give their caller what the block makes of real files. */

/* file=PATH: prints its CRC. */
void run_crc_of_file(struct bench *bench);

/* folder=PATH layout=ID width= stripe=ID: the folder has a file for each fragment that is left,
 * named by its position. Writes the others, and their block sums as POSITION.sums. */
void run_rebuild(struct bench *bench);
