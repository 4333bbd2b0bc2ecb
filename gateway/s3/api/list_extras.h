/* What a listing says of each version beyond S3's own, if the request asks for it. */
#pragma once

#include "gateway/s3/request.h"

struct list_extras {
    bool has_metadata; /* ?metadata=true, as in MinIO: headers, lock and tags */
    bool has_origins;  /* ?origin, for an import: see origin.h */
};

enum s3_error list_extras_parse(struct s3_request *request, struct list_extras *extras);

/* Leaves out what the caller could not read by asking for the version. `names_version` is whether
 * that request would have its id. Any thread. */
void list_extras_add(struct s3_request *request, struct list_extras extras, struct bytes key,
                     const struct version *version, bool names_version, struct text *out);
