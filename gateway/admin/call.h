/* One admin request, as its handler sees it.
 *
 * A handler runs on a thread of its own, so it reads top to bottom and may wait for the catalog,
 * the workers and the nodes. It never touches the HTTP request. */
#pragma once

#include <jansson.h>

#include "gateway/access/call.h"
#include "gateway/gateway.h"

struct admin_call {
    struct worker *worker;
    const struct http_head *head;
    struct credentials credentials;
    struct principal caller;
    const char *action;    /* the route's */
    enum s3_error refusal; /* if the caller has lost the right since the request began */
    json_t *arguments;     /* an object: the JSON body of a POST, and otherwise the query */
    json_t *reply;         /* starts as an empty object, and is sent with STATUS_OK */
    struct error error;
};

typedef enum status admin_handler(struct admin_call *call);

/* json_unpack() of the arguments, which refuses any that `format` does not name. */
enum status call_unpack(struct admin_call *call, const char *format, ...);

/* Sets `*value` from a query parameter, which may be NULL for none. */
enum status call_number(struct admin_call *call, const char *name, const char *text,
                        uint64_t *value);

/* Transactions. A failure that the function did not explain in call->error is explained here.
 * A write begins with call_check_caller(). */
enum status call_read(struct admin_call *call, db_function *function, void *arg);
enum status call_write(struct admin_call *call, db_function *function, void *arg);

/* S3_OK if the caller is allowed `action` on the ARN `resource`, which may be NULL. */
enum s3_error call_authorize(struct admin_call *call, const char *action, const char *resource);

/* The same for one of IAM's actions on the user `name`. `user` is NULL if there is none yet. */
enum s3_error call_authorize_on_user(struct admin_call *call, const char *action, const char *name,
                                     const struct entity *user);

/* A db_function of the call in `arg`, which loads the caller again and fails unless the route's
 * action is still allowed. */
enum status call_check_caller(struct db *db, void *arg);

/* Returns once the journal holds every change made so far, or cannot. */
enum status call_await_journal(struct admin_call *call);

/* Adds the members of `object` to the reply, and takes its reference. */
void call_reply(struct admin_call *call, json_t *object);

/* Adds to the reply's "warnings". */
void call_warn(struct admin_call *call, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* A JSON string of any bytes: those that are not UTF-8 become \xNN. */
json_t *json_of_bytes(struct bytes bytes);
json_t *json_of_text(const char *string);
json_t *json_of_id(const struct id *id);
json_t *json_of_layout(uint32_t layout_id);
void json_set_number(json_t *object, const char *name, int64_t value);
