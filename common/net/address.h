/* Socket addresses, spelled HOST:PORT or [IPV6]:PORT. */
#pragma once

#include <stdbool.h>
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

/* Leaves out a port of 0, and gives "" for an address of length 0. */
void address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE]);
bool address_equal(const struct address *a, const struct address *b);

/* A non-blocking, close-on-exec listening socket that can be bound again right after a crash. */
enum status address_listen(const char *text, int *fd, struct error *error);
