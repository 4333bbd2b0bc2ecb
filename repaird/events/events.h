/* The job that sends buckets' events to their targets, and trims the change feed. */
#pragma once

#include "repaird/runtime/job.h"

extern const struct job_spec events_job;
