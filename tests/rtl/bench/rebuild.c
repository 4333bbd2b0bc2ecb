/* Rebuilds fragment files in the simulated engine. Only the matrix comes from the codec. */
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>

#include "common/codec/checksum.h"
#include "tests/rtl/bench/stripe_job.h"
#include "tests/rtl/bench/tests.h"

/* NULL if it cannot be opened. */
static FILE *open_file(const struct bench *bench, unsigned position, const char *suffix,
                       const char *mode)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%u%s", bench_text(bench, "folder"), position, suffix);
    return fopen(path, mode);
}

/* Returns the positions that have a file. */
static fragment_set read_fragments(const struct bench *bench, struct stripe_job *job)
{
    fragment_set found = 0;
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        FILE *file = open_file(bench, position, "", "rb");
        struct stat status;
        if (!file)
            continue;
        if (!found && fstat(fileno(file), &status) == 0)
            stripe_job_allocate(job, (size_t)status.st_size);
        if (job->length == 0 || job->length % beat_bytes(bench) != 0 ||
            fread(job->inputs[position], job->length, 1, file) != 1 || fgetc(file) != EOF)
            bench_misused("the fragments are not equal runs of beats", bench_text(bench, "folder"));
        fclose(file);
        found |= fragment_bit(position);
    }
    return found;
}

static void write_fragment(const struct bench *bench, unsigned position)
{
    FILE *bytes = open_file(bench, position, "", "wb");
    FILE *sums = open_file(bench, position, ".sums", "wb");
    if (!bytes || !sums)
        bench_misused("cannot write in", bench_text(bench, "folder"));

    for (size_t i = 0; i < bench->out.count; i++) {
        const struct beat *beat = &bench->out.beats[i];
        if (beat->id != position)
            continue;
        fwrite(beat->data, beat_bytes(bench), 1, bytes);
        if (beat->last)
            fwrite(&beat->user, BLOCK_SUM_BYTES, 1, sums);
    }
    if (fclose(bytes) != 0 || fclose(sums) != 0)
        bench_misused("cannot write in", bench_text(bench, "folder"));
}

void run_rebuild(struct bench *bench)
{
    const struct layout *layout = layout_by_id(bench_number(bench, "layout"));
    unsigned width = bench_number(bench, "width");
    struct stripe_job job = {0};
    if (!layout || width < 1 || width > layout->data_count ||
        !id_parse(&job.stripe, bench_text(bench, "stripe")))
        bench_misused("not a stripe", "layout, width, stripe");

    fragment_set alive = read_fragments(bench, &job);
    job.wanted = layout_positions(layout, width) & ~alive;
    job.sources = layout_repair_sources(layout, width, alive, job.wanted, 0);
    if (!job.sources || !matrix_solve(layout, width, job.sources, job.wanted, job.factors))
        bench_misused("nothing can be rebuilt in", bench_text(bench, "folder"));

    bench->records = true;
    bench_begin(bench);
    stripe_job_queue(bench, &job);
    bench_run(bench);
    FOR_EACH_POSITION(position, job.wanted)
        write_fragment(bench, position);
    stripe_job_free(&job);
}
