/* Streams a range of an object from the source into a request here, in constant memory. */
#pragma once

#include "storectl/import/job.h"

enum {
    DIGEST_BYTES = 16
};

struct piece {
    uint64_t offset;
    uint64_t length;
    uint8_t md5[DIGEST_BYTES]; /* of the bytes that were read */
};

/* Reads the piece for its MD5 alone. */
enum status relay_hash(struct job *job, struct bridge *bridge, const struct entry *entry,
                       struct piece *piece, struct error *error);

/* Reads it as the body of `put`. If the read fails, the body is cut short and nothing is stored. */
enum status relay_piece(struct job *job, struct bridge *bridge, const struct entry *entry,
                        struct piece *piece, struct request put, struct response *response,
                        struct error *error);
