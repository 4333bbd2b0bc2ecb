/* What is wrong with a cluster, and what to do about it. A plain function of its status. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/* What runs the daemons. */
enum supervisor {
    SUPERVISOR_UNITS, /* each has its own */
    SUPERVISOR_SERVER,
    SUPERVISOR_DEV
};

/* A list of {severity, problem, remedy, command}, the critical ones first. The command is the next
 * step, and never one that gives data up; tests/e2e/console/test_suggestions.py must run it. Any
 * problem keeps health from being ok. */
json_t *list_problems(const json_t *status, enum supervisor supervisor);
