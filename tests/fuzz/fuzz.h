/* What the fuzzers share. Each defines fuzz_one(), and says in its opening comment what an input
 * is and what must hold of it beyond a clean run. */
#pragma once

#include "common/base/bytes.h"
#include "common/base/text.h"
#include "common/base/util.h"

/* 2013-05-24, at which seeds.py signs. */
#define FUZZ_NOW_MS INT64_C(1369353600000)
#define FUZZ_SECRET "secret"

#define REQUIRE(condition) ((condition) ? (void)0 : fuzz_fail(#condition, __FILE__, __LINE__))

_Noreturn void fuzz_fail(const char *condition, const char *file, int line);

/* `fuzz_set_up` may be left out. */
void fuzz_set_up(void);
void fuzz_one(struct bytes input);

/* These take from the front of `input`, and give less, or 0, if it is short. */
uint8_t take_byte(struct bytes *input);
struct bytes take_bytes(struct bytes *input, size_t length);
struct bytes take_until(struct bytes *input, const char *separator); /* and drops the separator */

bool texts_equal(const struct text *a, const struct text *b);

/* Appends to the `struct text` in `arg`. */
size_t sink_into_text(void *arg, const uint8_t *data, size_t length);

/* Into the working directory, which run.py makes for the run. */
void write_file(const char *name, struct bytes content);
