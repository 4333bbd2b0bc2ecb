/* `watch`: prints a bucket's events as they happen. */
#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"

enum {
    MAX_LINE_BYTES = 1 << 20,
    STALL_S = 30,
    RETRY_MS = 500,
    PATIENCE_MS = 60000 /* without a gateway */
};

struct watcher {
    struct invocation *run;
    const char *what;
    uint64_t left; /* events to print */
    struct text line;
    bool is_connected;
    unsigned connections;
    uint64_t heard_ms;
    enum status ending; /* with the invocation's error */
};

static void print_event(const struct invocation *run, const json_t *event)
{
    const json_t *object = member(event, "s3.object");
    SCOPED_TEXT line = {0};

    if (option_given(run, "json")) {
        json_dumpf(event, stdout, JSON_COMPACT | JSON_ENSURE_ASCII);
        putchar('\n');
        return;
    }
    text_printf(&line, "%s  %-22s %s/", member_text(event, "eventTime"),
                member_text(event, "eventName"), member_text(event, "s3.bucket.name"));
    text_add(&line, member_text(object, "key"));
    if (member(object, "size"))
        text_printf(&line, "  %s", format_size((uint64_t)member_number(object, "size")).chars);
    if (member(object, "versionId"))
        text_printf(&line, "  version %s", member_text(object, "versionId"));
    say("%s  by %s", line.data, member_text(event, "userIdentity.principalId"));
}

/* False to stop. */
static bool take_line(struct watcher *watcher)
{
    json_auto_t *json = json_loadb(text_string(&watcher->line), watcher->line.length, 0, NULL);
    const json_t *events = member(json, "Records");

    text_truncate(&watcher->line, 0);
    if (!json) { /* it has taken the request for a listing */
        watcher->ending = error_set(&watcher->run->error, STATUS_UNSUPPORTED,
                                    "this gateway cannot watch a bucket: upgrade it");
        return false;
    }
    if (member(json, "Error")) {
        complain("the gateway has ended the watch: %s: %s", member_text(json, "Error.Code"),
                 member_text(json, "Error.Message"));
        return true;
    }
    for (size_t i = 0; i < json_array_size(events) && watcher->left > 0; i++, watcher->left--)
        print_event(watcher->run, json_array_get(events, i));
    if (fflush(stdout) != 0)
        watcher->ending = error_errno(&watcher->run->error, "cannot write the output");
    return watcher->left > 0 && watcher->ending == STATUS_OK;
}

static bool take_data(void *arg, const struct response *response, struct bytes data)
{
    struct watcher *watcher = arg;

    (void)response;
    if (!watcher->is_connected && watcher->connections++ == 0)
        complain("watching %s", watcher->what);
    else if (!watcher->is_connected)
        complain("warning: watching again; events since the connection ended are not shown");
    watcher->is_connected = true;
    watcher->heard_ms = clock_now_ms();
    for (size_t i = 0; i < data.length; i++) {
        if (data.data[i] != '\n' && watcher->line.length < MAX_LINE_BYTES)
            text_append(&watcher->line, data.data + i, 1);
        else if (!take_line(watcher))
            return false;
    }
    return true;
}

static enum status follow(struct watcher *watcher, const struct request *request)
{
    for (;;) {
        struct response response = {0};
        struct error error = {""};

        watcher->is_connected = false;
        text_truncate(&watcher->line, 0);
        enum status status = client_send(watcher->run->client, request, &response, &error);
        text_free(&response.body);
        if (watcher->left == 0 || watcher->ending != STATUS_OK)
            return watcher->ending;

        bool may_pass = status == STATUS_UNREACHABLE || status == STATUS_UNAVAILABLE;
        if (!watcher->is_connected && (!may_pass || !watcher->connections ||
                                       clock_now_ms() - watcher->heard_ms > PATIENCE_MS))
            return error_set(&watcher->run->error,
                             status == STATUS_OK ? STATUS_UNSUPPORTED : status, "%s",
                             status == STATUS_OK ? "the gateway sends nothing" : error.message);
        clock_sleep_ms(RETRY_MS);
    }
}

enum status run_watch(struct invocation *run)
{
    struct watcher watcher = {.run = run, .what = run->arguments[0], .left = UINT64_MAX};
    struct object_name name;
    SCOPED_TEXT events = {0};

    TRY(object_name_parse(run, run->arguments[0], false, &name));
    TRY(option_number(run, "count", 1, INT64_MAX, &watcher.left));
    for (size_t i = 0; i < option_count(run, "event"); i++)
        text_printf(&events, "%s%s", i ? "," : "", option_item(run, "event", i));
    TRY(remote_connect(run));

    SCOPED_STRING *path = xasprintf("/%s", name.bucket);
    json_auto_t *query = object_of("events", events.data ? events.data : "*", "prefix", name.key,
                                   "suffix", option_text(run, "suffix"), "ping", "5", NULL);
    enum status status = follow(&watcher, &(struct request){.method = "GET",
                                                            .path = path,
                                                            .query = query,
                                                            .stall_s = STALL_S,
                                                            .sink = take_data,
                                                            .arg = &watcher});
    text_free(&watcher.line);
    return status;
}
