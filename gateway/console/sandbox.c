#include "gateway/console/sandbox.h"

#include <string.h>

#include "common/base/util.h"

/* Browsers never take these for pages, and some will not play a video or show a PDF in a sandbox.
 * Only whole values count: of "image/png, text/html" a browser takes the last. */
static const char *const inert_types[] = {
    "binary/octet-stream", "application/octet-stream",
    "application/pdf",     "image/jpeg",
    "image/png",           "video/mp4",
    "video/webm",          "audio/mpeg",
};

void sandbox_reply(struct http_request *request, const char *content_type)
{
    for (size_t i = 0; i < ARRAY_SIZE(inert_types); i++) {
        if (strcmp(content_type, inert_types[i]) == 0)
            return;
    }
    http_add_header(request, "Content-Security-Policy",
                    "sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads");
}
