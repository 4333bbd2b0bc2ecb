/* What a server says once it serves. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/server/server.h"

static void say_endpoints(const struct server *server)
{
    const char *host = server->listen.host;
    SCOPED_LIST hosts = server_hosts(server);
    SCOPED_STRING *url =
        xasprintf("http://%s:%d", host && !host_is_wildcard(host) ? host : hosts.items[0],
                  (int)member_number(server->ports, "s3"));
    SCOPED_STRING *env = site_path(&server->site, "env");
    SCOPED_TEXT quoted = {0};

    text_add_shell_word(&quoted, env);
    say("Endpoint  %s", url);
    say("Console   %s/_console/", url);
    if (site_setting(&server->site, "gateway.website_listen"))
        say("Websites  on %s", site_setting(&server->site, "gateway.website_listen"));
    say("Key       in %s; to use it in a shell, run: . %s", env, quoted.data);
}

static void say_safety(const json_t *cluster)
{
    int64_t disks = member_number(cluster, "disk_count");

    say("Layout    %s, on %d disk%s", member_text(cluster, "layout"), (int)disks, plural(disks));
    if (member_text(cluster, "survives")[0])
        say("Survives  the loss of %s", member_text(cluster, "survives"));
    else
        say("Warning   There is no redundancy: a disk that fails takes its data with it");
}

static void say_backups(const struct server *server)
{
    const char *dir = server->site.dir;

    say("Back up   %s/" MASTER_KEY_FILE " now: nothing can be read without it", dir);
    say("          and the rest of %s, but for any disks in it, to rebuild this server", dir);
}

void server_announce(const struct server *server, const json_t *cluster)
{
    size_t i;
    const json_t *line;

    json_array_foreach(member(cluster, "notes"), i, line)
        say("%s", json_string_value(line));
    json_array_foreach(member(cluster, "warnings"), i, line)
        complain("warning: %s", json_string_value(line));

    SCOPED_STRING *address = server_node_address(server);
    say("stripestore serves.");
    if (server_has_gateway(server))
        say_endpoints(server);
    say("Node      %s, in zone %s, at %s", member_text(server->record, "node.name"),
        member_text(server->record, "node.zone"), address);
    if (member(cluster, "layout"))
        say_safety(cluster);
    if (server_is_first(server))
        say_backups(server);
}
