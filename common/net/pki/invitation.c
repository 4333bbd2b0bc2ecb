/* A token is, after the prefix and in URL-safe base64: a byte of flags, the secret, the pin, the
 * addresses, and the start of the SHA-256 of those, which shows a slip in copying. */
#include "common/net/pki/invitation.h"

#include <ctype.h>
#include <dirent.h>
#include <openssl/sha.h>
#include <openssl/x509.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/bytes.h"
#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/pki/certificate.h"

#define PREFIX "join1-"
#define LONGEST_LIFE_MS (INT64_C(30) * 24 * 60 * 60 * 1000)

enum {
    FOR_GATEWAY = 1,
    FIXED_BYTES = 1 + TOKEN_SECRET_BYTES + TOKEN_PIN_BYTES,
    CHECK_BYTES = 4,
    MAX_BYTES = 2048
};

static void translate(char *text, const char *from, const char *to)
{
    for (; (text = strpbrk(text, from)); text++)
        *text = to[strchr(from, *text) - from];
}

static char *token_spell(const struct token *token)
{
    SCOPED_TEXT bytes = {0};
    uint8_t check[SHA256_DIGEST_LENGTH];

    text_add_char(&bytes, token->is_for_gateway ? FOR_GATEWAY : 0);
    text_append(&bytes, token->secret, sizeof token->secret);
    text_append(&bytes, token->pin, sizeof token->pin);
    text_add(&bytes, token->addresses);
    text_append(&bytes, SHA256((uint8_t *)bytes.data, bytes.length, check), CHECK_BYTES);

    SCOPED_STRING *digits = xmalloc(BASE64_SIZE(bytes.length));
    base64_encode(digits, bytes.data, bytes.length);
    translate(digits, "+/", "-_");
    return xasprintf(PREFIX "%.*s", (int)strcspn(digits, "="), digits);
}

/* A terminal or a mail may have broken its line. */
static size_t decode(const char *text, uint8_t bytes[MAX_BYTES])
{
    SCOPED_TEXT digits = {0};
    uint8_t check[SHA256_DIGEST_LENGTH];
    size_t length;

    for (; *text; text++) {
        if (!isspace((unsigned char)*text))
            text_add_char(&digits, *text);
    }
    if (strncmp(text_string(&digits), PREFIX, strlen(PREFIX)) != 0)
        return 0;
    while ((digits.length - strlen(PREFIX)) % 4 != 0)
        text_add_char(&digits, '=');
    translate(digits.data, "-_", "+/");
    if (!base64_decode(bytes, MAX_BYTES, &length, digits.data + strlen(PREFIX)) ||
        length <= FIXED_BYTES + CHECK_BYTES)
        return 0;
    length -= CHECK_BYTES;
    return memcmp(SHA256(bytes, length, check), bytes + length, CHECK_BYTES) == 0 ? length : 0;
}

enum status token_parse(const char *text, struct token **token, struct error *error)
{
    uint8_t bytes[MAX_BYTES];
    size_t length = decode(text, bytes);

    if (length == 0)
        return error_set(error, STATUS_INVALID,
                         "the token is mistyped or cut short. Copy all of what `storectl node "
                         "invite` printed, from " PREFIX " on");
    if (bytes[0] & ~FOR_GATEWAY)
        return error_set(error, STATUS_UNSUPPORTED, "the token is of a newer storectl. Upgrade");

    *token = xmalloc(sizeof **token);
    (*token)->is_for_gateway = bytes[0] & FOR_GATEWAY;
    memcpy((*token)->secret, bytes + 1, TOKEN_SECRET_BYTES);
    memcpy((*token)->pin, bytes + 1 + TOKEN_SECRET_BYTES, TOKEN_PIN_BYTES);
    (*token)->addresses = xstrndup((char *)bytes + FIXED_BYTES, length - FIXED_BYTES);
    return STATUS_OK;
}

void token_free(struct token *token)
{
    if (token)
        free(token->addresses);
    free(token);
}

void token_pin_of(const X509 *authority, uint8_t pin[TOKEN_PIN_BYTES])
{
    if (!X509_digest(authority, EVP_sha256(), pin, NULL))
        abort();
}

enum status token_pin_of_file(const char *path, uint8_t pin[TOKEN_PIN_BYTES], struct error *error)
{
    X509 *authority;

    TRY(certificate_read(path, &authority, error));
    token_pin_of(authority, pin);
    X509_free(authority);
    return STATUS_OK;
}

char *invitation_path(const char *folder, const uint8_t secret[TOKEN_SECRET_BYTES])
{
    uint8_t hash[SHA256_DIGEST_LENGTH];
    char name[2 * sizeof hash + 1];

    hex_encode(name, SHA256(secret, TOKEN_SECRET_BYTES, hash), sizeof hash);
    return xasprintf("%s/%s.json", folder, name);
}

bool invitation_parse_life(const char *text, uint64_t *life_ms)
{
    return parse_duration(text, life_ms) && *life_ms > 0 && *life_ms <= LONGEST_LIFE_MS;
}

/* They stay for a while after their end, so that a late user is told why. */
static void forget_old(const char *folder)
{
    DIR *directory = opendir(folder);

    for (struct dirent *entry; directory && (entry = readdir(directory));) {
        SCOPED_STRING *path = xasprintf("%s/%s", folder, entry->d_name);
        json_auto_t *record = json_load_file(path, 0, NULL);
        if (record && member_number(record, "expires_at") + LONGEST_LIFE_MS < clock_wall_ms())
            unlink(path);
    }
    if (directory)
        closedir(directory);
}

/* Root may invite for a server that another user runs. */
static enum status write_record(const char *folder, const char *path, const json_t *record,
                                struct error *error)
{
    struct stat found;

    TRY(json_file_write(path, record, error));
    if (stat(folder, &found) != 0 ||
        (found.st_uid != geteuid() && lchown(path, found.st_uid, found.st_gid) != 0))
        return error_errno(error, "cannot hand %s to the server's user", path);
    return STATUS_OK;
}

enum status invitation_issue(const struct invitation_plan *plan, json_t **invitation,
                             struct error *error)
{
    struct token token = {plan->is_for_gateway, .addresses = (char *)plan->addresses};
    random_bytes(token.secret, sizeof token.secret);
    TRY(token_pin_of_file(plan->ca_file, token.pin, error));

    SCOPED_STRING *path = invitation_path(plan->folder, token.secret);
    json_auto_t *record = json_pack("{s:b}", "is_for_gateway", token.is_for_gateway);
    set_number(record, "expires_at", clock_wall_ms() + (int64_t)plan->life_ms);
    forget_old(plan->folder);
    TRY(write_record(plan->folder, path, record, error));

    SCOPED_STRING *spelled = token_spell(&token);
    set_text(record, "token", spelled);
    *invitation = json_incref(record);
    return STATUS_OK;
}
