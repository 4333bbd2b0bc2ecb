/* Remotes. A secret key goes in, and is never shown again. */
#include "common/catalog/names/remotes.h"

#include <ctype.h>

#include "common/base/util.h"
#include "common/catalog/replication/links.h"
#include "common/net/outbound.h"
#include "common/net/pki/certificate.h"
#include "common/net/s3/endpoint.h"
#include "gateway/admin/routes.h"

#define DEFAULT_REGION "us-east-1"

enum {
    MIN_BYTES_PER_S = 16 << 10
};

/* What a request gives. NULL, or a negative rate, leaves a field as it is. */
struct change {
    struct admin_call *call;
    const char *name, *url, *region, *access_key, *secret_key, *ca;
    json_int_t bytes_per_s;
};

static json_t *describe(const struct remote *remote)
{
    return json_pack("{s:s, s:s, s:s, s:s, s:b, s:I, s:I}", "name", remote->name, "url",
                     remote->url, "region", remote->region, "access_key", remote->access_key,
                     "has_ca", remote->ca != NULL, "bytes_per_s", (json_int_t)remote->bytes_per_s,
                     "created_at", (json_int_t)remote->created_ms);
}

static void add_to_list(const struct remote *remote, void *list)
{
    json_array_append_new(list, describe(remote));
}

static enum status list(struct db *db, void *arg)
{
    struct admin_call *call = arg;
    json_t *remotes = json_array();

    json_object_set_new(call->reply, "remotes", remotes);
    return remotes_each(db, add_to_list, remotes);
}

enum status admin_remotes_list(struct admin_call *call)
{
    TRY(call_unpack(call, "{}"));
    return call_read(call, list, call);
}

/* It goes into the Authorization header, between slashes. */
static bool fits_a_credential(const char *word, size_t capacity)
{
    for (const char *c = word; *c; c++) {
        if (!isgraph((unsigned char)*c) || strchr("/,", *c))
            return false;
    }
    return word[0] && strlen(word) < capacity;
}

/* No error quotes a value, since a secret may have been given in the wrong place. */
static enum status check(const struct change *change, struct error *error)
{
    const char *problem = NULL;

    if (!plain_name_is_valid(change->name))
        problem = "a remote's name is 1 to 64 letters, digits and ._-";
    else if (!change->access_key != !change->secret_key)
        problem = "give both the access key and the secret key, or neither";
    else if (change->url && strlen(change->url) >= REMOTE_URL_SIZE)
        problem = "the URL is too long";
    else if (change->region && !fits_a_credential(change->region, REMOTE_REGION_SIZE))
        problem = "a region is one word, such as eu-west-1";
    else if (change->access_key && !fits_a_credential(change->access_key, REMOTE_ACCESS_KEY_SIZE))
        problem = "an access key is 1 to 128 ASCII characters, with no blank, slash or comma";
    else if (change->secret_key && (strlen(change->secret_key) >= ACCESS_KEY_SECRET_SIZE ||
                                    !access_key_secret_is_valid(change->secret_key)))
        problem = "a secret key is 8 to 128 ASCII characters";
    else if (json_object_get(change->call->arguments, "bytes_per_s") && change->bytes_per_s != 0 &&
             change->bytes_per_s < MIN_BYTES_PER_S)
        problem = "the rate is at least 16K a second, or 0 for no limit";
    if (problem)
        return error_set(error, STATUS_INVALID, "%s", problem);
    if (change->ca && change->ca[0])
        TRY(certificate_check_authorities(change->ca, error));
    return change->url ? s3_endpoint_check(change->url, error) : STATUS_OK;
}

static enum status apply(const struct change *change, struct remote *remote)
{
    if (change->url) {
        string_copy(remote->url, sizeof remote->url, change->url);
        if (remote->url[strlen(remote->url) - 1] == '/')
            remote->url[strlen(remote->url) - 1] = '\0';
    }
    if (change->region)
        string_copy(remote->region, sizeof remote->region, change->region);
    if (change->access_key) {
        string_copy(remote->access_key, sizeof remote->access_key, change->access_key);
        string_copy(remote->secret_key, sizeof remote->secret_key, change->secret_key);
    }
    if (change->ca) {
        free(remote->ca);
        remote->ca = change->ca[0] ? xstrdup(change->ca) : NULL;
    }
    if (change->bytes_per_s >= 0)
        remote->bytes_per_s = (uint64_t)change->bytes_per_s;
    if (remote->ca && strncmp(remote->url, "https://", strlen("https://")) != 0)
        return error_set(&change->call->error, STATUS_INVALID, "a CA needs an https URL");
    call_reply(change->call, describe(remote));
    return STATUS_OK;
}

static enum status explain_unknown(const struct change *change, enum status status)
{
    if (status != STATUS_NOT_FOUND)
        return status;
    return error_set(&change->call->error, status,
                     "there is no remote %s; see storectl remote list", change->name);
}

static enum status add(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct error *error = &change->call->error;
    struct remote remote = {.region = DEFAULT_REGION, .created_ms = db_now_ms(db)};

    string_copy(remote.name, sizeof remote.name, change->name);
    enum status status = apply(change, &remote);
    if (status == STATUS_OK)
        status = remote_add(db, &remote);
    remote_free(&remote);

    if (status == STATUS_EXISTS)
        return error_set(error, status,
                         "there is a remote %s already; change it with storectl remote set",
                         change->name);
    if (status == STATUS_NO_SPACE)
        return error_set(error, STATUS_CONFLICT, "there may be only %d remotes", REMOTE_MAX_COUNT);
    return status;
}

static enum status update(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct remote remote = {0};
    char bucket[BUCKET_NAME_SIZE];
    enum status status = explain_unknown(change, remote_find(db, change->name, &remote));

    if (status == STATUS_OK)
        status = apply(change, &remote);
    if (status == STATUS_OK)
        status = remote_update(db, &remote);
    if (change->url && remote_has_link(db, change->name, bucket))
        call_warn(change->call,
                  "if that is another store than before, run storectl replicate --mend for %s and "
                  "any other bucket that is replicated to it",
                  bucket);
    remote_free(&remote);
    return status;
}

static enum status change_remote(struct admin_call *call, const char *format, db_function *store)
{
    struct change change = {.call = call, .bytes_per_s = -1};

    TRY(call_unpack(call, format, "name", &change.name, "url", &change.url, "access_key",
                    &change.access_key, "secret_key", &change.secret_key, "region", &change.region,
                    "ca", &change.ca, "bytes_per_s", &change.bytes_per_s));
    TRY(check(&change, &call->error));
    TRY(call_write(call, store, &change));
    if (change.url && outbound_check_url(change.url, NULL) != STATUS_OK)
        call_warn(call, "the URL is not https, so objects will cross the network in the clear");
    return STATUS_OK;
}

enum status admin_remote_add(struct admin_call *call)
{
    return change_remote(call, "{s:s, s:s, s:s, s:s, s?s, s?s, s?I}", add);
}

enum status admin_remote_set(struct admin_call *call)
{
    return change_remote(call, "{s:s, s?s, s?s, s?s, s?s, s?s, s?I}", update);
}

static enum status remove_unused(struct db *db, void *arg)
{
    const struct change *change = arg;
    char bucket[BUCKET_NAME_SIZE];

    if (remote_has_link(db, change->name, bucket))
        return error_set(
            &change->call->error, STATUS_CONFLICT,
            "the bucket %s is replicated to it; end that with storectl replicate --stop", bucket);
    return explain_unknown(change, remote_remove(db, change->name));
}

enum status admin_remote_remove(struct admin_call *call)
{
    struct change change = {.call = call};

    TRY(call_unpack(call, "{s:s}", "name", &change.name));
    TRY(check(&change, &call->error));
    call_reply(call, json_pack("{s:s}", "name", change.name));
    return call_write(call, remove_unused, &change);
}
