/* A request to a website. It is an anonymous GetObject, whose key the site's configuration chooses,
 * and whose errors are pages. The shared steps of a request call these if `request->visit` is set.
 */
#pragma once

#include "gateway/s3/request.h"

struct site_visit;

/* In place of routing and credentials. It sets `request->visit`. */
enum s3_error visit_begin(struct s3_request *request);
void visit_free(struct site_visit *visit); /* takes NULL */

/* The status of a reply with an object: `usual`, unless that is the error document. */
unsigned visit_object_status(const struct site_visit *visit, unsigned usual);

/* Replies with a page that names the error and `request->detail`. */
void visit_reply_error(struct s3_request *request, enum s3_error error);
