/* Keeps what users have stored away from the console, with which it shares an origin. */
#pragma once

#include "gateway/http/request.h"

/* Unless a browser can only show or save `content_type`, adds a header that gives the reply an
 * origin of its own. Its scripts still run, but reach neither the console's pages nor its storage.
 */
void sandbox_reply(struct http_request *request, const char *content_type);
