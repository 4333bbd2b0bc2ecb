/* `encryption`: the versions of the master key. */
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/stripe/cluster/keyring.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/site/site_kms.h"

enum {
    /* A write that was under way can add a stripe behind the first. */
    MAX_COMPACTIONS = 3
};

enum status run_encryption_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"VERSION", "version", COLUMN_NUMBER},
        {"STATE", "state", COLUMN_TEXT},
        {"STRIPES", "stripes", COLUMN_NUMBER},
        {"FINGERPRINT", "fingerprint", COLUMN_TEXT},
        {0},
    };
    json_auto_t *reply = NULL;
    TRY(admin_get(run, "encryption", NULL, &reply));
    report_table(run, member(reply, "keys"), columns);

    int64_t plain = member_number(reply, "plain_stripes");
    if (plain > 0)
        complain("warning: %" PRId64 " stripe%s not encrypted", plain,
                 plain == 1 ? " is" : "s are");
    return STATUS_OK;
}

/* Whether the catalog has taken this version further than to `readable` before its turn. */
static bool has_been_used(const json_t *known, uint32_t version)
{
    size_t i;
    const json_t *key;
    json_array_foreach(known, i, key) {
        if (member_number(key, "version") >= version && !member_is(key, "state", "readable"))
            return true;
    }
    return false;
}

/* The file's newest key if that waits for its turn, and otherwise one that is added now. */
static enum status choose_next_key(const char *path, struct vault *vault, const json_t *known,
                                   struct master_key_row *next, struct error *error)
{
    struct keyring keyring = {0};
    enum status status = keyring_load_unwrapped(path, vault, &keyring, error);
    *next = (struct master_key_row){0};
    for (size_t i = 0; i < keyring.count; i++) {
        if (keyring.keys[i].version > next->version)
            *next = master_key_describe(&keyring.keys[i]);
    }
    keyring_free(&keyring);
    TRY(status);

    int64_t newest = member_number(json_array_get(known, json_array_size(known) - 1), "version");
    if (next->version < newest)
        return error_set(error, STATUS_CONFLICT,
                         "%s lacks the cluster's key %" PRId64 "; put the newest copy of it here",
                         path, newest);
    return has_been_used(known, next->version) ? keyring_file_add(path, vault, next, error)
                                               : STATUS_OK;
}

static bool has_wrapped_keys(const char *path)
{
    struct keyring keyring = {0};
    keyring_load(path, &keyring, NULL);
    bool has = keyring.wrapped_count > 0;
    keyring_free(&keyring);
    return has;
}

static enum status rotate(struct invocation *run, const struct site *site, const char *path)
{
    json_auto_t *listing = NULL;
    SCOPED_KMS kms = {0};
    struct master_key_row next;
    TRY(admin_get(run, "encryption", NULL, &listing));
    if (!member_is(listing, "cluster", id_text(&site->cluster).chars))
        return error_set(&run->error, STATUS_CONFLICT, "%s belongs to another cluster", site->dir);
    if (has_wrapped_keys(path) || option_given(run, "kms"))
        TRY(site_kms_open(site, run, &kms, &run->error));
    TRY(choose_next_key(path, kms.vault, member(listing, "keys"), &next, &run->error));

    json_auto_t *key = object_of("fingerprint", id_text(&next.fingerprint).chars, NULL);
    set_number(key, "version", next.version);
    if (option_given(run, "prepare")) {
        report(run, key,
               "Key %u is in %s, and not yet in use. Back the file up, copy it to the host of "
               "every gateway and repaird, and run `storectl encryption rotate`.",
               next.version, path);
        return STATUS_OK;
    }

    json_auto_t *reply = NULL;
    TRY(admin_post(run, "encryption/rotate", json_incref(key), &reply));
    report(run, reply,
           "New stripes use key %u. Back up %s now: nothing new can be read without it. Each host "
           "of a gateway or repaird needs a copy.",
           next.version, path);
    return STATUS_OK;
}

typedef enum status key_file_change(struct invocation *run, const struct site *site,
                                    const char *path);

static enum status change_key_file(struct invocation *run, key_file_change *change)
{
    SCOPED_SITE site = {0};
    TRY(site_take_directory(run, &site));
    SCOPED_STRING *path = site_path(&site, MASTER_KEY_FILE);
    SCOPED_STRING *directory = site_path(&site, "keys");

    log_set_level(LOG_LEVEL_ERROR); /* a failure of the KMS is told once, as the command's own */

    /* Two at once would each replace the file, and one key would be lost. */
    int lock = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    enum status status = lock >= 0 && flock(lock, LOCK_EX) == 0
                             ? change(run, &site, path)
                             : error_errno(&run->error, "cannot lock %s", directory);
    if (lock >= 0)
        close(lock);
    return status;
}

enum status run_encryption_rotate(struct invocation *run)
{
    return change_key_file(run, rotate);
}

/* The folders that `hosts write` has made would keep the keys as they were. */
static enum status refresh_hosts(const struct site *site, const char *path, struct error *error)
{
    SCOPED_STRING *directory = site_path(site, "hosts");
    SCOPED_LIST hosts = list_directory(directory);

    for (size_t i = 0; i < hosts.count; i++) {
        SCOPED_STRING *copy = xasprintf("%s/%s/" MASTER_KEY_FILE, directory, hosts.items[i]);
        if (path_exists(copy))
            TRY(copy_file(path, copy, error));
    }
    return STATUS_OK;
}

/* Without an argument, it unwraps. */
static enum status wrap(struct invocation *run, const struct site *site, const char *path)
{
    const char *name = run->arguments[0];
    SCOPED_KMS kms = {0};
    size_t count;

    if (name)
        TRY(site_require_kms(site, &run->error));
    TRY(site_kms_open(site, run, &kms, &run->error));
    if (name && !kms.vault)
        return error_set(&run->error, STATUS_CONFLICT,
                         "%s has no repaird's config to name the KMS; use --kms", site->dir);
    TRY(keyring_file_wrap(path, kms.vault, name, &count, &run->error));
    TRY(refresh_hosts(site, path, &run->error));

    json_auto_t *result = object_of("file", path, "wrapped_by", name ? name : "", NULL);
    set_number(result, "keys", (int64_t)count);
    if (name)
        report(run, result,
               "The master keys in %s are wrapped by '%s'. If the KMS loses that key, nothing can "
               "be read. Back up both, and copy the file to each host of a gateway or repaird.",
               path, name);
    else
        report(run, result,
               "The master keys in %s are in the clear. Back the file up, and copy it to each host "
               "of a gateway or repaird.",
               path);
    return STATUS_OK;
}

enum status run_encryption_wrap(struct invocation *run)
{
    if (!vault_name_is_valid(run->arguments[0]))
        return wrong_usage(run, "a key's name has " VAULT_NAME_RULE);
    return change_key_file(run, wrap);
}

enum status run_encryption_unwrap(struct invocation *run)
{
    return change_key_file(run, wrap);
}

enum status run_encryption_retire(struct invocation *run)
{
    uint64_t version;
    if (!parse_u64(run->arguments[0], &version) || version < 1 || version > UINT32_MAX)
        return wrong_usage(run, "'%s' is not a key's version", run->arguments[0]);

    struct error undone = {"they are still in use"};
    for (int compactions = 0;; compactions++) {
        json_auto_t *key = NULL;
        TRY(admin_post(run, "encryption/retire", json_pack("{s:I}", "version", (json_int_t)version),
                       &key));
        int64_t left = member_number(key, "stripes");
        if (left == 0) {
            report(run, key, "Key %" PRIu64 " is retired. Its line can go from the key file.",
                   version);
            return STATUS_OK;
        }
        if (compactions == MAX_COMPACTIONS)
            return error_set(&run->error, STATUS_CONFLICT,
                             "key %" PRIu64 " is still needed, for %" PRId64 " stripe%s: %s",
                             version, left, plural(left), undone.message);

        enum status status = job_finish(run, "compact");
        if (status != STATUS_OK && status != STATUS_CONFLICT)
            return status;
        if (status != STATUS_OK)
            undone = run->error;
    }
}
