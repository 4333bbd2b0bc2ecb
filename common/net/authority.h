/* The cluster's certificate authority. Files are PEM and synced; keys get mode 0600. */
#pragma once

#include "common/net/tls.h"

struct key_files {
    const char *certificate;
    const char *key;
};

enum status authority_create(struct key_files ca, const struct id *cluster, struct error *error);

/* A daemon's certificate for the node protocol. */
enum status authority_issue(struct key_files ca, const struct identity *identity,
                            struct key_files out, struct error *error);

/* A gateway's HTTPS certificate for the NULL-terminated host names and addresses. It has no role,
 * so no node accepts it. */
enum status authority_issue_https(struct key_files ca, const char *const *hosts,
                                  struct key_files out, struct error *error);
