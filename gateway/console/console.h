/* Serves the web console's files, which are built into the program. They are the same for everyone
 * and need no key: the page signs its own requests to the S3 and admin APIs. */
#pragma once

#include "gateway/http/request.h"

/* Answers a GET or HEAD of /_console or of anything under it. */
void console_handle(struct http_request *request);
