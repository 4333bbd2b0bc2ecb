/* The file of the master keys: see keyring.h. */
#include <ini.h>
#include <openssl/crypto.h>

#include "common/base/file.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/stripe/cluster/keyring.h"

enum {
    MAX_FILE_BYTES = 1 << 20
};

static const char file_heading[] =
    "# The master keys of a stripestore cluster. Without them, nothing that it stores can be "
    "read.\n"
    "# Back this file up, away from the cluster's disks, whenever it changes.\n";

static void wipe_text(struct text *text)
{
    if (text->data)
        OPENSSL_cleanse(text->data, text->length);
    text_free(text);
}

static const struct wrapped_master_key *find_wrapped(const struct keyring *keyring,
                                                     uint32_t version)
{
    for (size_t i = 0; i < keyring->wrapped_count; i++) {
        if (keyring->wrapped[i].version == version)
            return &keyring->wrapped[i];
    }
    return NULL;
}

static bool parse_wrapped(const char *value, struct wrapped_key *key)
{
    size_t length = strcspn(value, ":");

    if (length >= sizeof key->name)
        return false;
    memcpy(key->name, value, length);
    return vault_name_is_valid(key->name) && vault_ciphertext_is_valid(value + length + 1) &&
           string_copy(key->ciphertext, sizeof key->ciphertext, value + length + 1);
}

static int on_key_line(void *arg, const char *section, const char *name, const char *value)
{
    (void)section;
    struct keyring *keyring = arg;
    uint64_t version;

    if (!parse_u64(name, &version) || version == 0 || version >= UINT32_MAX ||
        keyring_find(keyring, (uint32_t)version) || find_wrapped(keyring, (uint32_t)version))
        return false;
    if (strchr(value, ':')) {
        struct wrapped_master_key *wrapped = ARRAY_PUSH(keyring->wrapped, keyring->wrapped_count);
        wrapped->version = (uint32_t)version;
        return parse_wrapped(value, &wrapped->key);
    }
    struct master_key *key = ARRAY_PUSH(keyring->keys, keyring->count);
    key->version = (uint32_t)version;
    return strlen(value) == 2 * (size_t)KEY_BYTES && hex_decode(key->secret, KEY_BYTES, value);
}

static enum status parse(const char *path, const struct text *file, struct keyring *keyring,
                         struct error *error)
{
    /* inih would pass over the keys that follow either. */
    const char *text = text_string(file);
    if (strlen(text) != file->length)
        return error_set(error, STATUS_INVALID, "%s is not a text file; save it as UTF-8", path);
    for (const char *cr = text; (cr = strchr(cr, '\r')); cr++) {
        if (cr[1] && !strchr("\r\n", cr[1]))
            return error_set(error, STATUS_INVALID,
                             "%s has a line that ends in CR alone; save it with LF", path);
    }

    int bad_line = ini_parse_string(text, on_key_line, keyring);
    if (!bad_line)
        return STATUS_OK;
    keyring_free(keyring);
    return error_set(error, STATUS_INVALID,
                     "%s:%d: expected a new version number, '=' and 64 hexadecimal digits or a "
                     "wrapped key",
                     path, bad_line);
}

enum status keyring_load(const char *path, struct keyring *keyring, struct error *error)
{
    struct text file = {0};
    enum status status = file_read(path, MAX_FILE_BYTES, &file, error);
    if (status == STATUS_OK)
        status = parse(path, &file, keyring, error);
    wipe_text(&file);
    return status;
}

static enum status require_kms(const char *path, const struct vault *vault, struct error *error)
{
    if (!vault)
        return error_set(error, STATUS_INVALID,
                         "the master keys in %s are wrapped by a KMS, but kms.url is not set",
                         path);
    return STATUS_OK;
}

enum status master_key_unwrap(const struct wrapped_master_key *wrapped, const char *path,
                              struct vault *vault, struct master_key *key, struct error *error)
{
    struct error cause;

    TRY(require_kms(path, vault, error));
    key->version = wrapped->version;
    enum status status =
        transit_unwrap(vault, vault_deadline_ms(vault), &wrapped->key, key->secret, &cause);
    if (status != STATUS_OK)
        error_set(error, status, "cannot unwrap master key %u of %s: %s", wrapped->version, path,
                  cause.message);
    return status;
}

enum status keyring_load_unwrapped(const char *path, struct vault *vault, struct keyring *keyring,
                                   struct error *error)
{
    TRY(keyring_load(path, keyring, error));
    for (size_t i = 0; i < keyring->wrapped_count; i++)
        TRY(master_key_unwrap(&keyring->wrapped[i], path, vault,
                              ARRAY_PUSH(keyring->keys, keyring->count), error));
    return STATUS_OK;
}

static void append_clear(struct text *file, const struct master_key *key)
{
    char digits[2 * KEY_BYTES + 1];

    hex_encode(digits, key->secret, KEY_BYTES);
    text_printf(file, "%u = %s\n", key->version, digits);
    OPENSSL_cleanse(digits, sizeof digits);
}

/* The line is about to be the only copy, so it must be seen to give the key back. */
static enum status append_wrapped(struct text *file, const struct master_key *key,
                                  struct vault *vault, const char *name, struct error *error)
{
    struct wrapped_key wrapped;
    uint8_t again[KEY_BYTES];

    if (!string_copy(wrapped.name, sizeof wrapped.name, name) || !vault_name_is_valid(name))
        return error_set(error, STATUS_INVALID, "a key's name has " VAULT_NAME_RULE);
    TRY(transit_wrap(vault, vault_deadline_ms(vault), key->secret, &wrapped, error));
    TRY(transit_unwrap(vault, vault_deadline_ms(vault), &wrapped, again, error));

    bool is_same = CRYPTO_memcmp(again, key->secret, KEY_BYTES) == 0;
    OPENSSL_cleanse(again, sizeof again);
    if (!is_same)
        return error_set(error, STATUS_CORRUPT, "the KMS unwraps another key than it wrapped");
    text_printf(file, "%u = %s:%s\n", key->version, wrapped.name, wrapped.ciphertext);
    return STATUS_OK;
}

static enum status append_new_key(struct text *file, const struct keyring *keyring,
                                  const char *path, struct vault *vault,
                                  struct master_key_row *added, struct error *error)
{
    struct master_key key = {.version = 1};
    enum status status = STATUS_OK;

    for (size_t i = 0; i < keyring->count; i++)
        key.version = MAX(key.version, keyring->keys[i].version + 1);
    for (size_t i = 0; i < keyring->wrapped_count; i++)
        key.version = MAX(key.version, keyring->wrapped[i].version + 1);

    const struct wrapped_master_key *last = find_wrapped(keyring, key.version - 1);
    if (last)
        TRY(require_kms(path, vault, error));
    if (file->length == 0)
        text_add(file, file_heading);
    else if (file->data[file->length - 1] != '\n')
        text_add_char(file, '\n');

    random_bytes(key.secret, KEY_BYTES);
    if (last)
        status = append_wrapped(file, &key, vault, last->key.name, error);
    else
        append_clear(file, &key);
    *added = master_key_describe(&key);
    OPENSSL_cleanse(&key, sizeof key);
    return status;
}

enum status keyring_file_add(const char *path, struct vault *vault, struct master_key_row *added,
                             struct error *error)
{
    struct text file = {0};
    struct keyring keyring = {0};

    enum status status = file_read(path, MAX_FILE_BYTES, &file, error);
    if (status == STATUS_OK || status == STATUS_NOT_FOUND)
        status = parse(path, &file, &keyring, error);
    if (status == STATUS_OK)
        status = append_new_key(&file, &keyring, path, vault, added, error);
    if (status == STATUS_OK)
        status = file_write(path, file.data, file.length, 0600, error);
    keyring_free(&keyring);
    wipe_text(&file);
    return status;
}

enum status keyring_file_wrap(const char *path, struct vault *vault, const char *name,
                              size_t *count, struct error *error)
{
    struct text file = {0};
    struct keyring keyring = {0};
    enum status status = keyring_load_unwrapped(path, vault, &keyring, error);

    if (status == STATUS_OK && keyring.count == 0)
        status = error_set(error, STATUS_INVALID, "%s holds no key", path);
    text_add(&file, file_heading);
    for (size_t i = 0; i < keyring.count && status == STATUS_OK; i++) {
        if (name)
            status = append_wrapped(&file, &keyring.keys[i], vault, name, error);
        else
            append_clear(&file, &keyring.keys[i]);
    }
    if (status == STATUS_OK)
        status = file_write(path, file.data, file.length, 0600, error);
    *count = keyring.count;
    keyring_free(&keyring);
    wipe_text(&file);
    return status;
}
