/* Sends the test events that `storectl target test` asks for, each on a thread of its own. */
#pragma once

#include "repaird/runtime/job.h"

struct tester;

struct tester *tester_new(struct job *job);
void tester_free(struct tester *tester); /* takes NULL */

/* Starts a test, if one waits. For the job's thread. */
void tester_step(struct tester *tester);
