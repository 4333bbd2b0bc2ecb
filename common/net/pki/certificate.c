#include "common/net/pki/certificate.h"

#include <openssl/err.h>
#include <openssl/pem.h>

#include "common/base/util.h"

static const char *const role_names[] = {
    [ROLE_NODE] = "node",
    [ROLE_GATEWAY] = "gateway",
    [ROLE_REPAIRD] = "repaird",
};

const char *role_name(enum role role)
{
    return role_names[role];
}

bool certificate_add_to_subject(X509 *certificate, int nid, const char *value)
{
    return X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate), nid, MBSTRING_UTF8,
                                      (const unsigned char *)value, -1, -1, 0) == 1;
}

bool certificate_set_identity(X509 *certificate, const struct identity *identity)
{
    return certificate_add_to_subject(certificate, NID_organizationName,
                                      id_text(&identity->cluster).chars) &&
           certificate_add_to_subject(certificate, NID_organizationalUnitName,
                                      role_name(identity->role)) &&
           certificate_add_to_subject(certificate, NID_userId, id_text(&identity->id).chars) &&
           certificate_add_to_subject(certificate, NID_commonName, identity->name);
}

static bool get_field(const X509 *certificate, int nid, char text[IDENTITY_NAME_SIZE])
{
    return X509_NAME_get_text_by_NID(X509_get_subject_name(certificate), nid, text,
                                     IDENTITY_NAME_SIZE) > 0;
}

static bool get_id(const X509 *certificate, int nid, struct id *id)
{
    char text[IDENTITY_NAME_SIZE];
    return get_field(certificate, nid, text) && id_parse(id, text);
}

bool certificate_get_identity(const X509 *certificate, struct identity *identity)
{
    char role[IDENTITY_NAME_SIZE];

    if (!get_id(certificate, NID_organizationName, &identity->cluster) ||
        !get_id(certificate, NID_userId, &identity->id) ||
        !get_field(certificate, NID_commonName, identity->name) ||
        !get_field(certificate, NID_organizationalUnitName, role))
        return false;
    for (size_t i = 0; i < ARRAY_SIZE(role_names); i++) {
        if (strcmp(role, role_names[i]) == 0) {
            identity->role = (enum role)i;
            return true;
        }
    }
    return false;
}

enum status certificate_read(const char *path, X509 **certificate, struct error *error)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return error_errno(error, "cannot read the certificate %s", path);
    *certificate = PEM_read_X509(file, NULL, NULL, NULL);
    fclose(file);
    if (!*certificate)
        return error_set(error, STATUS_INVALID, "%s is not a PEM certificate: %s", path,
                         openssl_reason());
    return STATUS_OK;
}

enum status certificate_read_key(const char *path, EVP_PKEY **key, struct error *error)
{
    char no_passphrase[] = ""; /* keeps OpenSSL from asking on the terminal */
    FILE *file = fopen(path, "re");
    if (!file)
        return error_errno(error, "cannot read the key %s", path);
    *key = PEM_read_PrivateKey(file, NULL, NULL, no_passphrase);
    fclose(file);
    if (!*key)
        return error_set(error, STATUS_INVALID, "%s is not an unencrypted PEM private key: %s",
                         path, openssl_reason());
    return STATUS_OK;
}

enum status certificate_read_expiry(const char *path, struct expiry *expiry, struct error *error)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return error_errno(error, "cannot read the certificate %s", path);

    STACK_OF(X509) *chain = sk_X509_new_null();
    for (X509 *next; (next = PEM_read_X509(file, NULL, NULL, NULL));)
        sk_X509_push(chain, next);
    fclose(file);
    const char *reason = openssl_reason(); /* the file's end is an error too */
    *expiry = chain_expiry(NULL, chain);
    sk_X509_pop_free(chain, X509_free);
    if (expiry->end_ms == 0)
        return error_set(error, STATUS_INVALID, "%s is not a PEM certificate: %s", path, reason);
    return STATUS_OK;
}

const char *openssl_reason(void)
{
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return reason ? reason : "unknown TLS error";
}

enum status certificate_check_authorities(const char *pem, struct error *error)
{
    BIO *input = BIO_new_mem_buf(pem, -1);
    X509 *first = PEM_read_bio_X509(input, NULL, NULL, NULL);
    bool is_valid = first && strlen(pem) <= AUTHORITIES_MAX_BYTES && !strstr(pem, "PRIVATE KEY");

    X509_free(first);
    BIO_free(input);
    ERR_clear_error();
    if (is_valid)
        return STATUS_OK;
    return error_set(error, STATUS_INVALID,
                     "the CA must be up to 64 KiB of certificates in PEM, with no private key");
}
