/* The brokers' libraries are loaded when a target needs one, so that no other host must have them.
 *
 * FUNCTIONS(X) lists X(name) for each function. LIBRARY() declares a pointer to each, of the type
 * that its header gives, in the struct `lib`; and load_library(), which fills them in. */
#pragma once

#include <stddef.h>

#include "common/base/status.h"
#include "common/base/util.h"

struct library_function {
    const char *name;
    void *pointer; /* to the variable that gets its address */
};

/* Any thread, and as often as wanted. A library that was missing is looked for again. */
enum status library_load(const char *file, const struct library_function *functions, size_t count,
                         bool *is_loaded, struct error *error);

#define LIBRARY_MEMBER(name) __typeof__(name) *(name);
#define LIBRARY_ROW(name) {#name, &lib.name},

#define LIBRARY(file, FUNCTIONS)                                                        \
    static struct {                                                                     \
        FUNCTIONS(LIBRARY_MEMBER)                                                       \
    } lib;                                                                              \
    static enum status load_library(struct error *error)                                \
    {                                                                                   \
        static const struct library_function functions[] = {FUNCTIONS(LIBRARY_ROW)};    \
        static bool is_loaded;                                                          \
        return library_load(file, functions, ARRAY_SIZE(functions), &is_loaded, error); \
    }
