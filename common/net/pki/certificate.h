/* What tls.c and authority.c share: how an identity is spelled in a certificate, and PEM files. */
#pragma once

#include <openssl/x509.h>

#include "common/base/telemetry/expiry.h"
#include "common/net/pki/tls.h"

/* The subject is O=cluster, OU=role, UID=id, CN=name. */
bool certificate_set_identity(X509 *certificate, const struct identity *identity);
bool certificate_get_identity(const X509 *certificate, struct identity *identity);
bool certificate_add_to_subject(X509 *certificate, int nid, const char *value);

enum status certificate_read(const char *path, X509 **certificate, struct error *error);
enum status certificate_read_key(const char *path, EVP_PKEY **key, struct error *error);

/* The earliest expiry of the certificates in a PEM file. */
enum status certificate_read_expiry(const char *path, struct expiry *expiry, struct error *error);

enum {
    AUTHORITIES_MAX_BYTES = 64 << 10
};

/* For the authorities that an operator gives, in PEM, for another service. */
enum status certificate_check_authorities(const char *pem, struct error *error);

/* Why OpenSSL last failed on this thread. Empties its queue of errors. */
const char *openssl_reason(void);
