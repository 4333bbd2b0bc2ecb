/* Object lock: retention periods and legal holds. The catalog enforces them; this sets them. */
#pragma once

#include "gateway/s3/request.h"

/* Takes a new object's lock from the x-amz-object-lock-* headers. */
enum s3_error lock_describe_object(struct s3_request *request, Object__Record *record);

/* The same headers in a reply, as far as the caller may read them. */
void lock_add_headers(struct s3_request *request, const Object__Record *record);
void lock_each_header(struct s3_request *request, const Object__Record *record,
                      void (*visit)(void *arg, const char *name, const char *value), void *arg);

/* Whether the request asks to bypass governance mode, and may. Any thread. */
bool lock_is_bypassed(struct s3_request *request, const struct s3_target *target);
