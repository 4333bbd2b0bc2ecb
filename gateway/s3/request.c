#include "gateway/s3/request.h"

#include <inttypes.h>
#include <strings.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/journal/journal.h"
#include "common/catalog/lookups.h"
#include "gateway/qos/quotas.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/prefetch.h"
#include "gateway/s3/recheck.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/target.h"
#include "gateway/s3/website/visit.h"

/* How a transaction that ends in an S3 error tells the catalog to undo it. */
#define STATUS_REFUSED STATUS_DENIED

enum {
    PAGE_MAX_ENTRIES = 1000,
    TRANSACTION_COST_BYTES = 48 << 10
};

enum s3_error s3_from_status(struct s3_request *request, enum status status)
{
    struct error *detail = &request->detail;

    switch (status) {
    case STATUS_OK:
        return S3_OK;
    case STATUS_REPEAT: /* no client sees it */
        return S3_INTERNAL_ERROR;
    case STATUS_NO_SPACE:
        return s3_refuse(request, S3_STORAGE_FULL);
    case STATUS_STALE:
        request->is_stale = true;
        return s3_fail(detail, S3_SLOW_DOWN, "The object keeps changing while it is being read.");
    case STATUS_BUSY:
        return s3_refuse(request, S3_SLOW_DOWN);
    case STATUS_UNKNOWN:
        return s3_fail(
            detail, S3_SERVICE_UNAVAILABLE,
            "The catalog or its journal did not confirm the change, which may or may not have "
            "happened.");
    case STATUS_IO:
    case STATUS_NO_PRIMARY:
    case STATUS_OFFLINE:
    case STATUS_UNREACHABLE:
    case STATUS_TIMEOUT:
    case STATUS_UNAVAILABLE:
    case STATUS_REVOKED:
    case STATUS_READ_ONLY:
    case STATUS_CANCELLED:
        return s3_fail(detail, S3_SERVICE_UNAVAILABLE, "The cluster cannot serve this now: %s.",
                       catalog_explain(request->worker->gateway->catalog, status).message);
    default:
        return s3_fail(detail, S3_INTERNAL_ERROR, "The request failed: %s.", status_text(status));
    }
}

static void free_state(struct s3_request *request)
{
    if (request->release_state)
        request->release_state(request->state);
    free(request->state);
    request->state = NULL;
    request->release_state = NULL;
}

void *s3_state_new(struct s3_request *request, size_t size, void (*release)(void *state))
{
    free_state(request);
    request->state = xcalloc(1, size);
    request->release_state = release;
    return request->state;
}

void s3_reset(struct s3_request *request)
{
    if (request->upload)
        upload_abort(request->upload);
    free_state(request);
    object_reader_free(request->reader);
    packer_free(request->packer);
    encryptor_free(request->encryptor);
    explicit_bzero(&request->body_key, sizeof request->body_key);
    record_free(request->record);
    record_free(request->upload_record);
    text_free(&request->reply);
    target_free(&request->target);
    request->upload = NULL;
    request->reader = NULL;
    request->packer = NULL;
    request->encryptor = NULL;
    request->record = NULL;
    request->upload_record = NULL;
    request->copy_source = NULL;
    request->copies_tags = false;
    request->access_has_changed = false;
    request->load_error = S3_OK;
    request->is_stale = false;
}

void s3_free(struct s3_request *request)
{
    s3_reset(request);
    visit_free(request->visit);
    body_free(request->body);
    xml_free(request->document);
    principal_free(&request->caller);
    free(request);
}

void s3_cut(struct s3_request *request)
{
    http_cut(request->http);
    s3_free(request);
}

void s3_run(struct s3_request *request, s3_step *step)
{
    enum s3_error error = step(request);

    if (error)
        s3_reply_error(request, error);
}

void s3_await(struct s3_request *request, s3_step *next)
{
    request->next_step = next;
    request->transaction_error = S3_OK;
    request->is_waiting = true;
    request->before.reply_length = request->reply.length;
    request->before.access_budget = request->access_budget;
    request->before.has_bucket = request->target.has_bucket;
}

static void begin_run(struct s3_request *request)
{
    text_truncate(&request->reply, request->before.reply_length);
    request->access_budget = request->before.access_budget;
    request->target.has_bucket = request->before.has_bucket;
    request->is_stale = false;
}

enum status s3_end_transaction(struct s3_request *request, enum s3_error error)
{
    request->transaction_error = error;
    return error ? STATUS_REFUSED : STATUS_OK;
}

enum s3_error s3_begin_write(struct db *db, struct s3_request *request)
{
    begin_run(request);
    s3_prefetch_write(db, request);
    S3_TRY(s3_recheck(db, request));
    if (!(request->route->flags & ROUTE_IN_MANIFEST))
        journal_require(db);
    return S3_OK;
}

enum status s3_end_write(struct db *db, struct s3_request *request, enum s3_error error)
{
    if (!error && request->target.has_bucket)
        quotas_note_write(request->worker->gateway->quotas, db, &request->target.bucket);
    return s3_end_transaction(request, error);
}

static enum status run_read(struct db *db, void *arg)
{
    struct s3_request *request = arg;

    begin_run(request);
    return s3_end_transaction(request, request->transaction(db, request));
}

static enum status run_write(struct db *db, void *arg)
{
    struct s3_request *request = arg;
    enum s3_error error = s3_begin_write(db, request);

    return s3_end_write(db, request, error ? error : request->transaction(db, request));
}

void s3_resume(enum status status, void *arg)
{
    struct s3_request *request = arg;

    admission_leave(&request->ticket);
    request->is_waiting = false;
    if (http_is_hung_up(request->http) && !request->outlasts_client)
        s3_cut(request);
    else if (status == STATUS_REFUSED && request->transaction_error)
        s3_reply_error(request, request->transaction_error);
    else if (status != STATUS_OK)
        s3_reply_error(request, s3_from_status(request, status));
    else
        s3_run(request, request->next_step);
}

static enum s3_error take_turn(struct s3_request *request, void (*begin)(struct ticket *ticket))
{
    if (admission_enter(store_admission(request->worker->store), &request->ticket, s3_flow(request),
                        TRANSACTION_COST_BYTES, begin))
        begin(&request->ticket);
    return S3_OK;
}

static void begin_read(struct ticket *ticket)
{
    struct s3_request *request = CONTAINER_OF(ticket, struct s3_request, ticket);
    struct worker *worker = request->worker;

    catalog_read_repeatable(worker->gateway->catalog, worker->loop,
                            &(struct repeatable_read){run_read, NULL, s3_resume, request}, 1);
}

enum s3_error s3_read(struct s3_request *request, s3_transaction *transaction, s3_step *next)
{
    request->transaction = transaction;
    s3_await(request, next);
    return take_turn(request, begin_read);
}

static void forget_lookup(void *request)
{
    s3_reset(request);
}

enum s3_error s3_look_up(struct s3_request *request, s3_transaction *transaction, s3_step *next)
{
    request->transaction = transaction;
    s3_await(request, next);
    lookups_add(request->worker->lookups,
                (struct repeatable_read){run_read, forget_lookup, s3_resume, request});
    return S3_OK;
}

static void begin_write(struct ticket *ticket)
{
    struct s3_request *request = CONTAINER_OF(ticket, struct s3_request, ticket);
    struct worker *worker = request->worker;

    catalog_write_repeatable(worker->gateway->catalog, worker->loop, run_write, s3_resume, request);
}

enum s3_error s3_write(struct s3_request *request, s3_transaction *transaction, s3_step *next)
{
    S3_TRY(s3_admit_to_bucket(
        request, request->target.bucket_name)); /* for the routes that authorize by themselves */
    request->transaction = transaction;
    s3_await(request, next);
    return take_turn(request, begin_write);
}

enum s3_error s3_number_parameter(struct s3_request *request, const char *name, uint64_t max,
                                  uint64_t *value)
{
    const char *text = http_parameter(request->head, name);

    if (text && (!parse_u64(text, value) || *value > max))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "%s must be a whole number of at most %" PRIu64 ".", name, max);
    return S3_OK;
}

enum s3_error s3_page_size(struct s3_request *request, const char *name, uint64_t *size)
{
    *size = PAGE_MAX_ENTRIES;
    S3_TRY(s3_number_parameter(request, name, INT32_MAX, size));
    *size = MIN(*size, PAGE_MAX_ENTRIES);
    return S3_OK;
}

bool s3_header_is_true(const struct s3_request *request, const char *name)
{
    const char *value = http_header(request->head, name);

    return value && strcasecmp(value, "true") == 0;
}
