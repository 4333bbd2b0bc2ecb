/* `node invite`. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/commands.h"
#include "storectl/output.h"
#include "storectl/server/server.h"

static enum status open_first_server(struct invocation *run, struct server *server)
{
    server->error = &run->error;
    TRY(site_take_directory(run, &server->site));
    TRY(server_load(server));
    if (!server->record || !server_is_first(server))
        return error_set(&run->error, STATUS_INVALID,
                         "%s is not the directory of a cluster's first `storectl server`. Run this "
                         "there, or use `storectl node add`",
                         server->site.dir);
    server->listen.host = xstrdup(member_text(server->record, "listen_host"));
    TRY(server_find_catalog(server));
    if (option_given(run, "gateway") && !catalog_url_is_postgres(server->site.catalog))
        return error_set(&run->error, STATUS_UNSUPPORTED,
                         "a second gateway needs the catalog in PostgreSQL. Stop the server, and "
                         "run: storectl catalog move %s postgresql://...",
                         server->site.dir);
    return STATUS_OK;
}

/* Only a warning, since each host may have a proxy there. */
static void warn_of_local_catalog(const struct server *server)
{
    SCOPED_STRING *url = catalog_url_describe(server->site.catalog);
    const char *host = strstr(url, "://") + strlen("://");

    if (host_is_loopback(host) || strncmp(host, "localhost/", strlen("localhost/")) == 0 ||
        strchr("/%:", host[0]))
        complain("warning: the new host will look for the catalog at %s, which may lead it to "
                 "itself. If so, start this server with another --catalog before it joins",
                 url);
}

enum status run_node_invite(struct invocation *run)
{
    const char *life =
        option_given(run, "expires") ? option_text(run, "expires") : INVITATION_DEFAULT_LIFE;
    uint64_t life_ms;
    if (!invitation_parse_life(life, &life_ms))
        return wrong_usage(run, "--expires takes a duration up to 30d, such as 1h, not '%s'", life);

    SCOPED_SERVER server = {0};
    TRY(open_first_server(run, &server));
    SCOPED_STRING *addresses = server_join_addresses(&server, member(server.record, "ports"));
    SCOPED_STRING *folder = site_path(&server.site, "invitations");
    SCOPED_STRING *ca = site_path(&server.site, "ca/ca.crt");
    struct invitation_plan plan = {folder, ca, addresses, option_given(run, "gateway"), life_ms};
    json_auto_t *invitation = NULL;
    TRY(invitation_issue(&plan, &invitation, &run->error));
    if (plan.is_for_gateway)
        warn_of_local_catalog(&server);

    report(run, invitation, "%s", member_text(invitation, "token"));
    if (!option_given(run, "json"))
        complain("this token works once, within %s. On the new host, run: storectl server DIR "
                 "DISK... --zone ZONE --join TOKEN",
                 life);
    return STATUS_OK;
}
