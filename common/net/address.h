/* Socket addresses, spelled HOST:PORT or [IPV6]:PORT. */
#pragma once

#include <sys/socket.h>

#include "common/base/status.h"

enum {
    ADDRESS_TEXT_SIZE = 272
};

struct address {
    struct sockaddr_storage storage;
    socklen_t length;
};

/* Blocks if HOST is a name. Without ":PORT" the port is 0, for an address to connect from. */
enum status address_parse(const char *text, struct address *address, struct error *error);
void address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE]);

/* A non-blocking, close-on-exec listening socket that can be bound again right after a crash. */
enum status address_listen(const char *text, int *fd, struct error *error);
