#include "storectl/hosts/balancer.h"

static const char preamble[] = "defaults\n"
                               "    mode tcp\n"
                               "    balance leastconn\n"
                               "    retries 3\n"
                               "    option redispatch 1\n"
                               "    timeout connect 2s\n"
                               "    timeout check 2s\n"
                               "    timeout client 15m\n"
                               "    timeout server 15m\n"
                               "    # It leaves a gateway well within gateway.drain.\n"
                               "    option httpchk GET /_health\n"
                               "    default-server check inter 500ms fall 2 rise 2\n";

static void add_listener(const struct cluster_file *file, const struct host *host, bool is_https,
                         struct text *out)
{
    enum port port = is_https ? PORT_HTTPS : PORT_HTTP;
    bool has_heading = false;

    FOR_EACH_RUNNING(gateway, file, SERVICE_GATEWAY) {
        if (gateway->ports[port] == 0)
            continue;
        if (!has_heading)
            text_printf(
                out, "\nlisten %s\n    bind %s\n", is_https ? "https" : "http",
                host_endpoint(host, is_https ? PORT_BALANCER_HTTPS : PORT_BALANCER_HTTP).chars);
        has_heading = true;

        /* Clients verify the gateway themselves; only the health check is the balancer's own. */
        text_printf(out, "    server %s %s%s\n", gateway->name, host_endpoint(gateway, port).chars,
                    is_https ? " check-ssl verify none" : "");
    }
}

void balancer_config(const struct cluster_file *file, const struct host *host, struct text *out)
{
    text_add(out, preamble);
    add_listener(file, host, true, out);
    add_listener(file, host, false, out);
}
