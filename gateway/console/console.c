#include "gateway/console/console.h"

#include <string.h>

#include "common/base/util.h"
#include "gateway/admin/reply.h"

#define ROOT "/_console/"

/* Trusted types leave a script no way to turn a string into markup. */
#define POLICY                                                                          \
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "         \
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " \
    "require-trusted-types-for 'script'; trusted-types 'none'"

/* mk/console.mk makes the rows from web/. */
static const struct asset {
    const char *name;
    const char *etag;
    const char *text;
} assets[] = {
#include <console_assets.inc>
};

static const struct {
    const char *suffix;
    const char *type;
} content_types[] = {
    {".html", "text/html; charset=utf-8"},
    {".css", "text/css; charset=utf-8"},
    {".js", "text/javascript; charset=utf-8"},
    {".svg", "image/svg+xml"},
};

static const struct asset *find_asset(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(assets); i++) {
        if (strcmp(assets[i].name, name) == 0)
            return &assets[i];
    }
    return NULL;
}

static const char *content_type_of(const struct asset *asset)
{
    for (size_t i = 0; i < ARRAY_SIZE(content_types); i++) {
        if (strcmp(strrchr(asset->name, '.'), content_types[i].suffix) == 0)
            return content_types[i].type;
    }
    return "application/octet-stream";
}

static void send_asset(struct http_request *request, const struct asset *asset)
{
    const char *known = http_header(http_head(request), "if-none-match");

    http_add_header(request, "ETag", asset->etag);
    http_add_header(request, "Cache-Control", "no-cache");
    http_add_header(request, "Content-Security-Policy", POLICY);
    http_add_header(request, "Cross-Origin-Opener-Policy", "same-origin");
    http_add_header(request, "Referrer-Policy", "no-referrer");
    http_add_header(request, "X-Content-Type-Options", "nosniff");
    if (known && strstr(known, asset->etag))
        http_reply(request, 304, NULL, NULL, 0);
    else
        http_reply(request, 200, content_type_of(asset), asset->text, strlen(asset->text));
}

void console_handle(struct http_request *request)
{
    const char *path = http_head(request)->raw_path;

    if (strncmp(path, ROOT, strlen(ROOT)) != 0) {
        http_add_header(request, "Location", ROOT);
        http_reply(request, 301, NULL, NULL, 0);
        return;
    }
    const char *name = path + strlen(ROOT);
    const struct asset *asset = find_asset(name[0] ? name : "index.html");
    if (asset)
        send_asset(request, asset);
    else
        reply_failure(request, STATUS_NOT_FOUND, "the console has no such file");
}
