/* Access keys. A secret is shown once, when its key is made. */
#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/identity/directory.h"
#include "common/catalog/identity/user_keys.h"
#include "gateway/access/access.h"
#include "gateway/access/guards.h"
#include "gateway/admin/routes.h"

#define LATEST_EXPIRY_MS INT64_C(253402300799000)

enum {
    KEYS_PER_READ = 500
};

static json_t *describe_key(const struct access_key *key)
{
    json_t *buckets = json_array();
    for (const char *name = key->buckets; *name;) {
        size_t length = strcspn(name, ",");
        if (length > 0)
            json_array_append_new(buckets, json_stringn(name, length));
        name += length + (name[length] == ',');
    }

    json_t *json =
        json_pack("{s:s, s:s, s:b, s:b, s:o, s:I, s:b}", "user", key->user, "access_key", key->id,
                  "admin", key->admin, "read_only", key->read_only, "buckets", buckets,
                  "created_at", (json_int_t)key->created_ms, "disabled", key->is_inactive);
    if (key->expires_ms)
        json_set_number(json, "expires_at", key->expires_ms);
    return json;
}

struct key_page {
    char after[ACCESS_KEY_ID_SIZE];
    struct access_key *keys;
    size_t count;
};

static enum status read_page(struct db *db, void *arg)
{
    struct key_page *page = arg;

    free(page->keys);
    return access_keys_list(db, page->after, KEYS_PER_READ, &page->keys, &page->count);
}

/* Each page is a transaction of its own. */
static enum status read_keys(struct admin_call *call, struct access_key **keys, size_t *count)
{
    struct key_page page = {0};
    enum status status;

    do {
        status = call_read(call, read_page, &page);
        for (size_t i = 0; i < page.count; i++) {
            *ARRAY_PUSH(*keys, *count) = page.keys[i];
            string_copy(page.after, sizeof page.after, page.keys[i].id);
        }
    } while (status == STATUS_OK && page.count == KEYS_PER_READ);
    free(page.keys);
    return status;
}

static int by_user_then_age(const void *left, const void *right)
{
    const struct access_key *a = left, *b = right;

    if (strcmp(a->user, b->user) != 0)
        return strcmp(a->user, b->user);
    if (a->created_ms != b->created_ms)
        return a->created_ms < b->created_ms ? -1 : 1;
    return strcmp(a->id, b->id);
}

/* Without `shows_use` the list changes only when a key does. */
static json_t *describe_keys(struct access_key *keys, size_t count, bool shows_use)
{
    json_t *list = json_array();

    if (count)
        qsort(keys, count, sizeof *keys, by_user_then_age);
    for (size_t i = 0; i < count; i++) {
        json_t *json = describe_key(&keys[i]);

        if (shows_use && keys[i].used_ms)
            json_set_number(json, "last_used_at", keys[i].used_ms);
        json_array_append_new(list, json);
    }
    return list;
}

enum status admin_keys_list(struct admin_call *call)
{
    const char *last_used = "false";
    TRY(call_unpack(call, "{s?s}", "last_used", &last_used));
    if (strcmp(last_used, "true") != 0 && strcmp(last_used, "false") != 0)
        return error_set(&call->error, STATUS_INVALID, "last_used: write true or false");

    struct access_key *keys = NULL;
    size_t count = 0;
    enum status status = read_keys(call, &keys, &count);

    if (status == STATUS_OK)
        json_object_set_new(call->reply, "keys",
                            describe_keys(keys, count, strcmp(last_used, "true") == 0));
    free(keys);
    return status;
}

static enum status limit_to_buckets(struct access_key *key, const json_t *buckets,
                                    struct error *error)
{
    if (buckets && !json_is_array(buckets))
        return error_set(error, STATUS_INVALID, "buckets: expected a list of names");
    if (key->admin && json_array_size(buckets) > 0)
        return error_set(error, STATUS_INVALID, "an admin key cannot be limited to buckets");

    for (size_t i = 0; i < json_array_size(buckets); i++) {
        const char *name = json_string_value(json_array_get(buckets, i));
        if (!name || !access_key_limit_to(key, name))
            return error_set(error, STATUS_INVALID,
                             "'%s' is no bucket name, or is one too many for a key",
                             name ? name : "");
    }
    return STATUS_OK;
}

struct key_limits {
    struct admin_call *call;
    const char *user;
    const json_t *buckets;
};

static void note_policy(const struct policy_row *row, void *has_policy)
{
    (void)row;
    *(bool *)has_policy = true;
}

/* --bucket only narrows what the user may do, which is easily taken for a grant. */
static enum status warn_of_useless_buckets(struct db *db, void *arg)
{
    const struct key_limits *limits = arg;
    bool has_policy = false;

    TRY(policies_of_user(db, limits->user, note_policy, &has_policy));
    for (size_t i = 0; i < json_array_size(limits->buckets); i++) {
        const char *name = json_string_value(json_array_get(limits->buckets, i));
        struct bucket bucket;
        struct bucket_settings settings = {0};

        enum status status =
            bucket_find_with_settings(db, name, ACCESS_SETTINGS, &bucket, &settings);
        if (status == STATUS_NOT_FOUND)
            call_warn(
                limits->call,
                "there is no bucket %s yet; to make it, run `storectl bucket create %s --owner %s`",
                name, name, limits->user);
        else if (status == STATUS_OK && !has_policy &&
                 !access_has_any_right(&bucket, &settings, limits->user))
            call_warn(
                limits->call,
                "%s has no right to the bucket %s, and a key grants none; run `storectl grant "
                "%s %s write`, or `storectl key create %s --bucket %s` for its owner",
                limits->user, name, limits->user, name, bucket.owner, name);
        bucket_settings_free(&settings);
        if (status != STATUS_OK && status != STATUS_NOT_FOUND)
            return status;
    }
    return STATUS_OK;
}

/* A key that its user brings from another store, or else a random one. */
static enum status choose_key(struct access_key *key, const char *id, const char *secret,
                              struct error *error)
{
    if (!id && !secret) {
        access_key_generate(key);
        return STATUS_OK;
    }
    if (!id || !secret)
        return error_set(error, STATUS_INVALID, "give both access_key and secret_key, or neither");
    if (!access_key_id_is_valid(id) || !string_copy(key->id, sizeof key->id, id))
        return error_set(error, STATUS_INVALID,
                         "an access key has %d to %zu letters, digits and " ACCESS_KEY_ID_SIGNS,
                         ACCESS_KEY_ID_MIN_BYTES, sizeof key->id - 1);
    if (strcmp(id, "anonymous") == 0)
        return error_set(error, STATUS_INVALID,
                         "'anonymous' stands for unsigned requests, so it is no access key");
    if (!access_key_secret_is_valid(secret) ||
        !string_copy(key->secret, sizeof key->secret, secret))
        return error_set(error, STATUS_INVALID,
                         "a secret key is one line of %d to %zu ASCII characters",
                         ACCESS_KEY_SECRET_MIN_BYTES, sizeof key->secret - 1);
    return STATUS_OK;
}

static enum status check_expiry(int64_t expires_ms, struct error *error)
{
    if (expires_ms && expires_ms <= clock_wall_ms())
        return error_set(error, STATUS_INVALID, "the key's expiry lies in the past");
    if (expires_ms > LATEST_EXPIRY_MS)
        return error_set(error, STATUS_INVALID, "the key's expiry lies after the year 9999");
    return STATUS_OK;
}

struct creation {
    struct admin_call *call;
    struct access_key *key;
};

/* A key has its user's rights, so making one takes what it takes in IAM. */
static enum s3_error authorize_creation(struct admin_call *call, const struct access_key *key,
                                        const struct entity *user)
{
    if (key->admin && !call->caller.key.admin)
        return s3_fail(&call->error, S3_ACCESS_DENIED, "only an admin key can make another");
    if (call->caller.key.expires_ms &&
        (key->admin || strcmp(key->user, principal_origin(&call->caller)) == 0))
        return s3_fail(&call->error, S3_ACCESS_DENIED,
                       "a key that expires can make no admin key, and none for its own user");
    S3_TRY(call_authorize_on_user(call, "iam:CreateAccessKey", key->user, user));
    return user ? S3_OK : call_authorize_on_user(call, "iam:CreateUser", key->user, NULL);
}

/* A slip of the shift key would make a second user, who may create buckets. IAM's names ignore
 * case, but those that this route makes never have. */
static enum status check_case(struct db *db, struct admin_call *call, const char *name)
{
    struct entity other = {0};
    enum status status = STATUS_OK;
    bool is_taken = entity_find_in_any_case(db, ENTITY_USER, name, &other) == STATUS_OK;

    if (is_taken && other.is_owner)
        call_warn(call, "%s is a new user, and not the same as %s", name, other.name);
    else if (is_taken)
        status = error_set(&call->error, STATUS_CONFLICT,
                           "there is a user %s already; write the name in that case", other.name);
    entity_free(&other);
    return status;
}

static enum status create_key(struct db *db, void *arg)
{
    const struct creation *creation = arg;
    struct admin_call *call = creation->call;
    struct entity user;
    bool is_new = entity_find(db, ENTITY_USER, creation->key->user, &user) != STATUS_OK;

    call->refusal = authorize_creation(call, creation->key, is_new ? NULL : &user);
    entity_free(&user);
    if (call->refusal)
        return STATUS_DENIED;
    if (is_new && guard_new_name(db, ENTITY_USER, creation->key->user, &call->error))
        return STATUS_CONFLICT;
    if (is_new)
        TRY(check_case(db, call, creation->key->user));
    if (creation->key->expires_ms)
        TRY(feature_enable(db, FEATURE_IDENTITY, &call->error));

    enum status status = access_key_create(db, creation->key);
    if (status == STATUS_EXISTS)
        error_set(&creation->call->error, status,
                  "the access key %s exists already; see `storectl key list`", creation->key->id);
    return status;
}

enum status admin_key_create(struct admin_call *call)
{
    const char *user;
    int admin = false;
    int read_only = false;
    json_t *buckets = NULL;
    const char *id = NULL;
    const char *secret = NULL;
    json_int_t expires_ms = 0;
    TRY(call_unpack(call, "{s:s, s?b, s?b, s?o, s?s, s?s, s?I}", "user", &user, "admin", &admin,
                    "read_only", &read_only, "buckets", &buckets, "access_key", &id, "secret_key",
                    &secret, "expires_at", &expires_ms));
    if (!user_name_is_valid(user))
        return error_set(&call->error, STATUS_INVALID,
                         "'%s' is no user name: use 1 to 64 letters, digits and ._-+=,@ that start "
                         "with a letter or a digit",
                         user);

    struct access_key key = {.admin = admin, .read_only = read_only, .expires_ms = expires_ms};
    string_copy(key.user, sizeof key.user, user);
    TRY(limit_to_buckets(&key, buckets, &call->error));
    if (key.buckets[0])
        TRY(call_read(call, warn_of_useless_buckets, &(struct key_limits){call, user, buckets}));
    TRY(check_expiry(expires_ms, &call->error));
    TRY(choose_key(&key, id, secret, &call->error));
    TRY(call_write(call, create_key, &(struct creation){call, &key}));

    call_reply(call, describe_key(&key));
    if (!secret)
        json_object_set_new(call->reply, "secret_key", json_string(key.secret));
    return STATUS_OK;
}

enum status admin_key_find(struct db *db, const char *name, struct access_key *key,
                           struct error *error)
{
    /* A key that was brought along may be called like its user. */
    enum status status = access_key_describe(db, name, key);
    if (status != STATUS_NOT_FOUND)
        return status;

    struct access_key *keys;
    size_t count;
    status = user_list_keys(db, name, "", KEYS_PER_READ, &keys, &count);
    if (count)
        *key = keys[0];
    free(keys);
    TRY(status);

    if (count == 0)
        return error_set(error, STATUS_NOT_FOUND, "there is no key '%s'; see `storectl key list`",
                         name);
    if (count > 1)
        return error_set(error, STATUS_CONFLICT, "%s has %zu keys%s: name one by its access key",
                         name, count, count == KEYS_PER_READ ? " or more" : "");
    return STATUS_OK;
}

struct deletion {
    struct admin_call *call;
    const char *name;
};

static enum status authorize_deletion(struct db *db, struct admin_call *call,
                                      const struct access_key *key)
{
    struct entity user;
    enum status status = entity_find(db, ENTITY_USER, key->user, &user);

    if (status == STATUS_OK)
        call->refusal = call_authorize_on_user(call, "iam:DeleteAccessKey", user.name, &user);
    entity_free(&user);
    TRY(status);
    return call->refusal ? STATUS_DENIED : STATUS_OK;
}

static enum status delete_key(struct db *db, void *arg)
{
    const struct deletion *deletion = arg;
    struct error *error = &deletion->call->error;
    struct access_key victim = {0};

    TRY(admin_key_find(db, deletion->name, &victim, error));
    TRY(authorize_deletion(db, deletion->call, &victim));
    TRY(access_key_delete(db, victim.id));
    if (victim.admin && !guard_admin_remains(db))
        return error_set(
            error, STATUS_CONFLICT,
            "this is the last admin key; first run `storectl key create NAME --admin`");
    call_reply(deletion->call, describe_key(&victim));
    return STATUS_OK;
}

enum status admin_key_delete(struct admin_call *call)
{
    struct deletion deletion = {.call = call};
    TRY(call_unpack(call, "{s:s}", "key", &deletion.name));
    return call_write(call, delete_key, &deletion);
}
