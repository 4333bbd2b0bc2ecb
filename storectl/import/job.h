/* The import of one bucket, as its threads share it.
 *
 *   settings_prepare -> walk_bucket -> settings_finish
 *                          `-> history_sync, for each key -> copy_version, for each that is missing
 *
 * Nothing is kept between runs. Each compares the two listings, so it also resumes the last. */
#pragma once

#include <stdatomic.h>

#include "storectl/import/findings.h"
#include "storectl/import/version_list.h"

struct import_options {
    bool is_dry_run;
    bool keeps_deleted;
    bool skips_lifecycle;
    bool merges; /* into a bucket that holds other objects */
    uint64_t threads;
};

/* In a dry run, these are what would be done. */
struct tally {
    _Atomic int64_t versions; /* at the source, with delete markers */
    _Atomic int64_t copied;
    _Atomic int64_t bytes;
    _Atomic int64_t updated; /* their tags or locks */
    _Atomic int64_t removed;
    _Atomic int64_t expiring;
    _Atomic int64_t failed;
    _Atomic int64_t from_kms;
    _Atomic int64_t others; /* versions here that did not come from this remote */
};

struct job {
    const struct import_options *options;
    struct findings *findings;
    const char *bucket;

    /* From settings_prepare(). */
    bool exists_here;
    bool is_minio;
    bool has_versions; /* at the source, and so do the next two */
    bool has_lock;
    bool has_object_acls;
    bool encrypts_here; /* the bucket has a default encryption */
    json_t *settings;   /* the source's documents, by subresource, as they will be put here */

    struct tally tally;
    _Atomic int64_t streamed_bytes; /* of the objects that are under way */
    _Atomic bool may_read_details;  /* the remote's key was seen to get tags and locks */
    _Atomic bool source_is_empty;
    _Atomic unsigned failures_in_a_row;
};

static inline struct subject job_subject(const struct job *job, const struct entry *entry)
{
    return (struct subject){job->bucket, entry->key, entry->id, NULL};
}

/* read_of() for a version. Some stores without versioning refuse the id "null". */
static inline json_t *job_read(const struct job *job, const char *method, const struct entry *entry,
                               const char *name, const char *value)
{
    bool has_id = job->has_versions || strcmp(entry->id, "null") != 0;

    return read_of(method, job->bucket, entry->key, has_id ? entry->id : NULL, name, value);
}

/* Reads the source's settings, and makes the bucket with those that its objects need. */
enum status settings_prepare(struct job *job, struct bridge *bridge, struct error *error);

/* Sets the others. Lifecycle rules and a default retention would act on half a history. */
void settings_finish(struct job *job, struct bridge *bridge);

/* A version that fails is a finding. An error means that the bucket was not gone through. */
enum status walk_bucket(struct job *job, const struct bridge *bridge, struct error *error);
