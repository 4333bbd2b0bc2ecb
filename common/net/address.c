#include "common/net/address.h"

#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/base/units.h"

enum {
    HOST_SIZE = 256,
    PORT_SIZE = 8
};

/* Finds the host and the port in `text`. An IPv6 address without brackets has no port. */
static bool split(const char *text, char host[HOST_SIZE], const char **port)
{
    const char *end = strchr(text, ':');
    const char *rest = end;

    if (text[0] == '[') {
        end = strchr(++text, ']');
        if (!end)
            return false;
        rest = end + 1;
    } else if (!end || strchr(end + 1, ':')) {
        end = rest = text + strlen(text);
    }
    size_t length = (size_t)(end - text);
    if (length == 0 || length >= HOST_SIZE || (*rest != ':' && *rest != '\0'))
        return false;
    memcpy(host, text, length);
    host[length] = '\0';
    *port = *rest ? rest + 1 : "0";
    return true;
}

enum status address_parse(const char *text, struct address *address, struct error *error)
{
    char host[HOST_SIZE];
    const char *port;
    uint64_t number;

    if (!split(text, host, &port))
        return error_set(error, STATUS_INVALID,
                         "'%s' is not an address; write HOST:PORT or [IPV6]:PORT", text);
    if (!parse_u64(port, &number) || number > UINT16_MAX)
        return error_set(error, STATUS_INVALID, "the port in '%s' is not a number up to 65535",
                         text);

    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    struct addrinfo *found;
    int result = getaddrinfo(host, port, &hints, &found);
    if (result != 0)
        return error_set(error, STATUS_INVALID, "cannot resolve '%s': %s", host,
                         gai_strerror(result));
    *address = (struct address){.length = found->ai_addrlen};
    memcpy(&address->storage, found->ai_addr, found->ai_addrlen);
    freeaddrinfo(found);
    return STATUS_OK;
}

void address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE])
{
    char host[HOST_SIZE];
    char port[PORT_SIZE];

    text[0] = '\0';
    if (address->length == 0 ||
        getnameinfo((const struct sockaddr *)&address->storage, address->length, host, sizeof host,
                    port, sizeof port, NI_NUMERICHOST | NI_NUMERICSERV) != 0)
        return;
    if (strcmp(port, "0") == 0)
        snprintf(text, ADDRESS_TEXT_SIZE, "%s", host);
    else if (address->storage.ss_family == AF_INET6)
        snprintf(text, ADDRESS_TEXT_SIZE, "[%s]:%s", host, port);
    else
        snprintf(text, ADDRESS_TEXT_SIZE, "%s:%s", host, port);
}

bool address_equal(const struct address *a, const struct address *b)
{
    return a->length == b->length && memcmp(&a->storage, &b->storage, a->length) == 0;
}

enum status address_listen(const char *text, int *fd, struct error *error)
{
    struct address address = {0};
    TRY(address_parse(text, &address, error));

    int on = 1;
    int listener = socket(address.storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener < 0 || setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(listener, (struct sockaddr *)&address.storage, address.length) != 0 ||
        listen(listener, SOMAXCONN) != 0) {
        enum status status = error_errno(error, "cannot listen on %s", text);
        if (listener >= 0)
            close(listener);
        return status;
    }
    *fd = listener;
    return STATUS_OK;
}
