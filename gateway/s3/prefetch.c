#include "gateway/s3/prefetch.h"

#include <pthread.h>
#include <stdatomic.h>

#include "common/base/util.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/engine/outbox.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/routes.h"

enum {
    GUESSES = 4096,
    VERSIONING_BITS = 2
};

/* A bucket's id and versioning, by the hash of its name. No answer depends on it: a wrong guess
 * fetches a row that nothing looks up, and the right one then takes another round trip. */
static _Atomic uint64_t guesses[GUESSES];

/* What an access key last had, by the hash of its id. It decides only whether rows are fetched
 * early: the signature is always checked again, against the catalog. */
struct secret {
    char chars[ACCESS_KEY_SECRET_SIZE];
    bool has_policies;
};
static struct secret secrets[GUESSES];
static pthread_mutex_t secrets_lock = PTHREAD_MUTEX_INITIALIZER;

static size_t slot_of(const char *name)
{
    uint32_t hash = 0;

    while (*name)
        hash = hash * 31 + (uint8_t)*name++;
    return hash % GUESSES;
}

static _Atomic uint64_t *guess_for(const char *name)
{
    return &guesses[slot_of(name)];
}

/* A forged request must cost no more than the lookup of its key. A session's signature is verified
 * before any lookup. */
static bool seems_genuine(struct s3_request *request)
{
    struct credentials credentials = request->credentials;
    struct error ignored;

    if (credentials.kind == AUTH_ANONYMOUS || request->caller.session)
        return !request->caller.session;
    pthread_mutex_lock(&secrets_lock);
    struct secret secret = secrets[slot_of(credentials.access_key)];
    pthread_mutex_unlock(&secrets_lock);
    request->expects_policies = secret.has_policies;
    return secret.chars[0] &&
           auth_verify(request->head, &credentials, secret.chars,
                       request->is_virtual_host ? request->target.bucket_name : NULL,
                       &ignored) == S3_OK;
}

void s3_remember_bucket(struct db *db, const struct bucket *bucket)
{
    if (db_has_sets(db))
        atomic_store_explicit(guess_for(bucket->name),
                              (uint64_t)bucket->id << VERSIONING_BITS | bucket->versioning,
                              memory_order_relaxed);
}

static void prefetch_rows(struct db *db, const struct s3_request *request, unsigned settings)
{
    const struct s3_target *target = &request->target;

    if (request->expects_policies)
        principal_prefetch(db, &request->caller, request->credentials.access_key, true);
    if (request->route->scope == TARGET_SERVICE)
        return;
    bucket_prefetch_with_settings(db, target->bucket_name, settings | ACCESS_SETTINGS);

    uint64_t guess = atomic_load_explicit(guess_for(target->bucket_name), memory_order_relaxed);
    struct bucket bucket = {.id = (int64_t)(guess >> VERSIONING_BITS),
                            .versioning = guess & ((1 << VERSIONING_BITS) - 1)};
    if (guess && target->key &&
        ((request->route->flags & ROUTE_VERSION) || request->origin.kind ||
         write_is_conditional(request->head)))
        version_prefetch(db, &bucket, s3_key(target), target->version_id);
}

void s3_prefetch_target(struct db *db, struct s3_request *request, unsigned settings)
{
    if (!db_has_sets(db))
        return;
    request->may_prefetch = request->may_prefetch || seems_genuine(request);
    if (request->may_prefetch)
        prefetch_rows(db, request, settings);
}

static void remember_key(const struct principal *caller)
{
    struct secret *secret = &secrets[slot_of(caller->key.id)];

    pthread_mutex_lock(&secrets_lock);
    memcpy(secret->chars, caller->key.secret, sizeof secret->chars);
    secret->has_policies = caller->has_policies;
    pthread_mutex_unlock(&secrets_lock);
}

void s3_prefetch_verified(struct db *db, struct s3_request *request, unsigned settings)
{
    const struct principal *caller = &request->caller;
    bool has_policies = !caller->session && caller->has_policies;

    if (!db_has_sets(db) || (request->may_prefetch && request->expects_policies == has_policies))
        return;
    if (!caller->session)
        remember_key(caller);
    request->may_prefetch = true;
    request->expects_policies = has_policies;
    prefetch_rows(db, request, settings);
}

void s3_prefetch_write(struct db *db, const struct s3_request *request)
{
    const struct s3_target *target = &request->target;

    if (!db_has_sets(db) || !target->has_bucket)
        return;
    journal_prefetch(db);
    bucket_prefetch_for_write(db, target->bucket.id, ACCESS_SETTINGS);
    if (target->key && !target->is_in_batch && !(request->record && request->record->part_number))
        version_prefetch_for_write(db, &target->bucket, s3_key(target), target->version_id);

    const Object__Record *given = request->upload_record ? request->upload_record : request->record;
    if (target->key && given && given->origin) {
        origins_prefetch_enabled(db, target->bucket.id);
        version_prefetch(db, &target->bucket, s3_key(target), record_given_id(given));
    }
}
