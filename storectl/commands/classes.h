/* What `status` shares with `class list`. */
#pragma once

#include <jansson.h>

void print_classes(const json_t *classes);
