/* What the commands that talk to a cluster share. The cluster is the environment's. */
#pragma once

#include "storectl/client/client.h"
#include "storectl/output.h"

/* Opens run->client, unless it is open. */
enum status remote_connect(struct invocation *run);

/* client_admin(). */
enum status admin_get(struct invocation *run, const char *route, json_t *query, json_t **reply);
enum status admin_post(struct invocation *run, const char *route, json_t *arguments,
                       json_t **reply);

/* Prints the list that GET /_admin/ROUTE gives as its member ROUTE. */
enum status admin_list(struct invocation *run, const char *route, const struct column *columns);

/* Sets the member `name` to whether the option was given. */
void pass_flag(const struct invocation *run, const char *option, json_t *arguments,
               const char *name);

extern const struct column disk_columns[];

/* BUCKET/KEY, with or without s3:// in front. */
struct object_name {
    char bucket[256];
    const char *key; /* borrowed; "" if there is none */
};

enum status object_name_parse(struct invocation *run, const char *text, bool needs_key,
                              struct object_name *name);

/* The caller frees it. */
char *object_path(const struct object_name *name);

/* Asks for a run of the job and follows it to its end: STATUS_CONFLICT if it leaves work undone.
 * The second does nothing without --wait. */
enum status job_finish(struct invocation *run, const char *name);
enum status job_finish_if_waiting(struct invocation *run, const char *name);

/* The same for a compaction, but only until every stripe is in its bucket's layout. */
enum status reshape_finish_if_waiting(struct invocation *run);

/* Prints the key's own buckets, which needs no admin key. run->client is open. */
enum status list_own_buckets(struct invocation *run);

/* Appends them to a list, each as {name, created}. */
enum status read_own_buckets(struct invocation *run, json_t *buckets);
