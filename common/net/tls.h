/* The cluster's certificates: who a peer is, and the mutual TLS 1.3 that proves it. */
#pragma once

#include "common/base/config.h"
#include "common/base/id.h"
#include "common/base/status.h"

enum role {
    ROLE_NODE,
    ROLE_GATEWAY,
    ROLE_REPAIRD
};

enum {
    IDENTITY_NAME_SIZE = 64
};

/* What a certificate says of its holder. */
struct identity {
    struct id cluster;
    struct id id; /* a node's UUID */
    enum role role;
    char name[IDENTITY_NAME_SIZE];
};

/* This process's certificate and the CA that it trusts. Shared between threads. */
struct tls;

/* Reads tls.ca, tls.certificate and tls.key, and refuses a certificate for another role. */
enum status tls_load(const struct config *config, enum role role, struct tls **tls,
                     struct error *error);
void tls_free(struct tls *tls);
const struct identity *tls_identity(const struct tls *tls);
