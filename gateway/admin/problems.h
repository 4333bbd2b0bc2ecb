/* What is wrong with a cluster, and what to do about it. A plain function of its status. */
#pragma once

#include <jansson.h>

/* A list of {problem, remedy}, the gravest first. */
json_t *list_problems(const json_t *status);
