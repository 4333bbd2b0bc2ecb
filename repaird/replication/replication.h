/* The job that sends each bucket's changes to the destinations of its replication rules. */
#pragma once

#include "repaird/runtime/job.h"

extern const struct job_spec replication_job;
