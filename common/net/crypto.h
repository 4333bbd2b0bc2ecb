/* The OpenSSL context for bulk AES-GCM: TLS 1.3 to the nodes, and encryption at rest.
 *
 * OpenSSL 3.0 does not use the VAES instructions, with which GCM is four times as fast. Where the
 * CPU has them, this context takes GCM from Intel's IPsec library, and all else from OpenSSL. Its
 * GCM has 12-byte nonces and 16-byte tags, and lacks the record mode that TLS 1.2 needs. */
#pragma once

struct crypto {
    struct ossl_lib_ctx_st *context; /* with `properties`, NULL for OpenSSL's defaults */
    const char *properties;
};

struct crypto crypto_for_bulk(void);
