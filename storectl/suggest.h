/* Finds what a mistyped word was meant to be. */
#pragma once

#include <stddef.h>

/* Start from {.typed = ..., .typed_length = ...}. All its strings are borrowed. */
struct suggestion {
    const char *typed;
    size_t typed_length;
    const char *best; /* NULL while no word is close enough */
    size_t best_length;
    size_t edits;
};

/* A word is close if few edits lead to it, if it starts with what was typed, or if it means the
 * same. Of equals, the first stays. */
void suggestion_consider(struct suggestion *suggestion, const char *word, size_t length);
