#include "common/net/s3/environment.h"

#include <arpa/inet.h>
#include <strings.h>

#include "common/base/scoped.h"
#include "common/base/util.h"

static const char *variable(const char *name, const char *fallback)
{
    const char *value = getenv(name);
    return value && value[0] ? value : fallback;
}

struct s3_environment s3_environment_read(void)
{
    return (struct s3_environment){
        .endpoints = xasprintf("%s,%s", variable("AWS_ENDPOINT_URL", ""),
                               variable("STRIPESTORE_ENDPOINTS", "")),
        .signer.access_key = variable("AWS_ACCESS_KEY_ID", ""),
        .signer.secret_key = variable("AWS_SECRET_ACCESS_KEY", ""),
        .signer.region = variable("AWS_REGION", variable("AWS_DEFAULT_REGION", "us-east-1")),
        .signer.session_token = variable("AWS_SESSION_TOKEN", NULL),
        .ca_file = variable("STRIPESTORE_CA_FILE", variable("AWS_CA_BUNDLE", NULL)),
    };
}

enum status s3_signer_check(const struct signer *signer, struct error *error)
{
    if (!signer->access_key[0] || !signer->secret_key[0])
        return error_set(error, STATUS_INVALID,
                         "no key is given: run `. DIR/env`, or set AWS_ACCESS_KEY_ID and "
                         "AWS_SECRET_ACCESS_KEY");
    if (strpbrk(signer->access_key, "\r\n") || strpbrk(signer->region, "\r\n"))
        return error_set(error, STATUS_INVALID, "the access key or the region has a line break");
    if (signer->session_token && strpbrk(signer->session_token, " \t\r\n"))
        return error_set(error, STATUS_INVALID, "AWS_SESSION_TOKEN has a space or a line break");
    return STATUS_OK;
}

bool s3_host_is_loopback(const char *host)
{
    SCOPED_STRING *name = xstrndup(host, strcspn(host, ":"));
    struct in_addr address;
    return strncmp(host, "[::1]", 5) == 0 || strcasecmp(name, "localhost") == 0 ||
           (inet_pton(AF_INET, name, &address) == 1 &&
            ntohl(address.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET);
}
