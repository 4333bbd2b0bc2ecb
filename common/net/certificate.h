/* What tls.c and authority.c share: how an identity is spelled in a certificate, and PEM files. */
#pragma once

#include <openssl/x509.h>

#include "common/net/tls.h"

/* The subject is O=cluster, OU=role, UID=id, CN=name. */
bool certificate_set_identity(X509 *certificate, const struct identity *identity);
bool certificate_get_identity(const X509 *certificate, struct identity *identity);
bool certificate_add_to_subject(X509 *certificate, int nid, const char *value);

enum status certificate_read(const char *path, X509 **certificate, struct error *error);
enum status certificate_read_key(const char *path, EVP_PKEY **key, struct error *error);

/* In milliseconds since 1970; 0 if the date is malformed. */
int64_t certificate_expiry_ms(const X509 *certificate);

/* Whether it is time to renew: less than 30 days are left. */
bool expiry_is_near(int64_t expiry_ms);

struct date_text {
    char chars[32];
};

/* YYYY-MM-DD, in UTC. */
struct date_text expiry_date(int64_t expiry_ms);

/* Why OpenSSL last failed on this thread. Empties its queue of errors. */
const char *openssl_reason(void);
