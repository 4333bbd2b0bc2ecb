#include "repaird/events/events.h"

#include "repaird/feed/trimmer.h"

static enum status run(struct job *job, struct job_run *ticket, struct error *error)
{
    (void)ticket;
    (void)error;
    trimmer_step(job);
    return STATUS_OK;
}

const struct job_spec events_job = {JOB_EVENTS, JOB_NO_RATE, .step = trimmer_step, .run = run};
