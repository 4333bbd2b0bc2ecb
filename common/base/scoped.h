/* Variables that are freed on leaving their scope, as Jansson's json_auto_t is. */
#pragma once

#include <stdlib.h>

#include "common/base/text.h"

static inline void scoped_string_free(char **string)
{
    free(*string);
}

#define SCOPED_STRING __attribute__((cleanup(scoped_string_free))) char
#define SCOPED_TEXT __attribute__((cleanup(text_free))) struct text
