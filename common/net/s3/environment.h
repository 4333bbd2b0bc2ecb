/* The cluster and the key that the environment names, in AWS's variables and ours. */
#pragma once

#include "common/base/status.h"
#include "common/net/s3/sigv4.h"

struct s3_environment {
    char *endpoints; /* URLs between commas, perhaps none; the caller frees it */
    struct signer signer;
    const char *ca_file; /* may be NULL */
};

struct s3_environment s3_environment_read(void);

/* That there is a key, and that it can go into a header. */
enum status s3_signer_check(const struct signer *signer, struct error *error);

/* Whether HOST[:PORT] is this machine, which no proxy should be asked for. */
bool s3_host_is_loopback(const char *host);
