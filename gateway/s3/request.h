/* One S3 request, from its route to its reply.
 *
 *   route -> credentials -> one catalog read -> authorize -> small body -> handler
 *
 * The read fetches the caller's key and verifies the signature. Only then does it fetch the
 * caller's policies, the bucket and whatever else the route asks for. Nothing is kept from one
 * request to the next. */
#pragma once

#include "common/catalog/names/origins.h"
#include "common/stripe/body/object_reader.h"
#include "common/stripe/body/packer.h"
#include "common/stripe/upload.h"
#include "gateway/access/access.h"
#include "gateway/body/body.h"
#include "gateway/gateway.h"
#include "gateway/s3/sse/body_key.h"
#include "gateway/s3/xml/xml.h"

struct s3_request;
struct s3_route;
struct site_visit;

/* Runs on the loop. With S3_OK it has replied, or arranged for a later step to; the request may be
 * gone by then. Otherwise it has filled in `detail`, and that error becomes the reply. */
typedef enum s3_error s3_step(struct s3_request *request);

/* May run on a catalog thread, so it calls nothing that takes `http`. An error undoes its changes.
 * It may be run several times, and only the last run counts. `reply` and `target.has_bucket` are
 * put back before each; whatever else it changes in the request, it must set afresh. */
typedef enum s3_error s3_transaction(struct db *db, struct s3_request *request);

/* What a request, or its copy source, names, and what the catalog says of it. */
struct s3_target {
    char bucket_name[BUCKET_NAME_SIZE]; /* "" for the service itself */
    const char *key;                    /* valid UTF-8; NULL for the bucket itself */
    const char *version_id;             /* NULL for the latest */
    bool is_in_batch;                   /* one key of a DeleteObjects */
    const char *batch_etag;             /* that goes with it, or NULL */

    bool has_bucket;
    struct bucket bucket;
    struct bucket_settings settings;
    struct version version; /* has no record unless it was looked up and found */
};

/* Where the change was first made: see origin.h. */
struct request_origin {
    enum origin_kind {
        ORIGIN_HERE,
        ORIGIN_IMPORT,
        ORIGIN_REPLICA
    } kind;
    bool is_sealed;     /* the body comes as the ciphertext that is to be stored */
    int64_t changed_ms; /* of a change to tags or a lock; 0 for now */
    enum given_outcome outcome;
    bool is_unsettled;
    s3_step *when_settled;
};

struct s3_request {
    struct worker *worker;
    struct http_request *http;
    const struct http_head *head;
    const struct s3_route *route;
    struct credentials credentials;
    struct principal caller;
    int64_t began_ms; /* the time that policies see */
    struct access_budget access_budget;
    bool is_virtual_host;
    struct s3_target target;
    struct s3_target *copy_source; /* in `state`, or NULL */
    bool copies_tags;              /* the source has some, and they go with the copy */
    bool sets_object_acl;          /* from its headers */
    bool outlasts_client;          /* its transactions go on after a hang-up */
    bool access_has_changed;       /* see recheck.h */
    struct body_key body_key;      /* the target's, once encryption.h or kms.h has set it */
    struct request_origin origin;
    struct error detail;

    /* These are freed with the request. */
    struct site_visit *visit; /* only for a website */
    struct body *body;
    struct xml_element *document;  /* the body, if the route names a root element */
    Object__Record *record;        /* of the object, part or multipart upload being written */
    Object__Record *upload_record; /* of the multipart upload, once `record` is another's */
    struct upload *upload;
    struct object_reader *reader;
    struct text reply;
    void *state; /* see s3_state_new() */

    /* Of what is being written: see publish.h. */
    struct content_ref content;
    struct version added;
    struct packer *packer;       /* only if the body is offered for compression */
    bool manifest_has_cause;     /* see changes.h */
    struct encryptor *encryptor; /* only under `body_key` */
    void (*on_ready)(void *arg); /* NULL once all bytes have been given */

    /* The rest is for the flow alone. */
    void (*release_state)(void *state);
    struct ticket ticket;
    s3_transaction *transaction;
    s3_step *next_step;
    struct {
        size_t reply_length;
        struct access_budget access_budget;
        bool has_bucket;
    } before; /* the transaction's first run */
    enum s3_error transaction_error;
    enum s3_error load_error;
    bool may_prefetch; /* for these two, see prefetch.h */
    bool expects_policies;
    bool is_verified;
    bool is_waiting; /* for a callback that cannot be cancelled */
    bool is_stale;   /* a content went away under it, so it may start again */
    unsigned attempts;
};

static inline struct bytes s3_key(const struct s3_target *target)
{
    return bytes_of_string(target->key);
}

static inline struct flow *s3_flow(struct s3_request *request)
{
    return http_trace(request->http)->visit.flow;
}

/* Fails with the error's usual message. */
static inline enum s3_error s3_refuse(struct s3_request *request, enum s3_error error)
{
    return s3_fail_plainly(&request->detail, error);
}

/* The S3 error, or S3_OK, for how an operation of the catalog or the stripes ended. */
enum s3_error s3_from_status(struct s3_request *request, enum status status);

/* Zeroed memory for the handler, as `request->state`. `release`, which may be NULL, frees what it
 * points to. */
void *s3_state_new(struct s3_request *request, size_t size, void (*release)(void *state));

/* These run `transaction`, and then `next` or the error's reply. They return S3_OK, so that a step
 * can end with one. A write first checks the key, the bucket and the rights again, and `next`
 * runs only when the journal has the change. */
enum s3_error s3_read(struct s3_request *request, s3_transaction *transaction, s3_step *next);
enum s3_error s3_write(struct s3_request *request, s3_transaction *transaction, s3_step *next);

/* For a callback of the handler's own: runs a step, and replies with its error if it has one. */
void s3_run(struct s3_request *request, s3_step *step);

/* All of these reply, free the request, and return S3_OK. */
enum s3_error s3_reply(struct s3_request *request, unsigned status, const char *content_type,
                       struct bytes body);
enum s3_error s3_reply_xml(struct s3_request *request); /* 200 with `request->reply` */
enum s3_error s3_reply_ok(struct s3_request *request);  /* 200 with no body */
enum s3_error s3_reply_no_content(struct s3_request *request);

/* Replies with the error and `request->detail`, or cuts the connection if the reply has begun. A
 * stale request starts again instead. Either way the caller must not touch it any more. */
void s3_reply_error(struct s3_request *request, enum s3_error error);

/* A streamed reply: http_send() goes between these. The second frees the request. */
void s3_reply_start(struct s3_request *request, unsigned status, uint64_t length);
enum s3_error s3_reply_finish(struct s3_request *request);

/* Reads a whole number of at most `max` from a query parameter, if it is there. */
enum s3_error s3_number_parameter(struct s3_request *request, const char *name, uint64_t max,
                                  uint64_t *value);

/* The same for a page's size, which is 1,000 at most and by default. */
enum s3_error s3_page_size(struct s3_request *request, const char *name, uint64_t *size);

/* Whether the header is there and says "true". */
bool s3_header_is_true(const struct s3_request *request, const char *name);
