/* Copies an object as a multipart upload, in the parts that it has at the source. */
#pragma once

#include "storectl/import/relay.h"

struct upload_plan {
    const json_t *headers;  /* for creating the upload */
    const json_t *checksum; /* the header that the whole must match, if there is one */
    bool has_md5_etag;      /* unless the source says that it is no MD5 */

    /* What was found on the way. */
    bool has_other_parts;
    bool has_other_md5;
};

/* How many parts the ETag says that the object has, or 0. */
uint64_t etag_part_count(const char *etag);

/* The upload is completed only with bytes that match the ETag, or that were read alike twice.
 * `response` is that of the completion. */
enum status parts_copy_object(struct job *job, struct bridge *bridge, const struct entry *entry,
                              struct upload_plan *plan, struct response *response,
                              struct error *error);
