/* One remote, as all the threads that send to it share it: its connections, what is known of its
 * buckets, and the bandwidth limit. Any thread. */
#pragma once

#include "common/catalog/names/remotes.h"
#include "common/net/s3/destination.h"
#include "repaird/feed/subscriber.h"

enum {
    SITE_MAX_REQUESTS = 256, /* enough to keep a site 50 ms away busy with small objects */
    SITE_MAX_STREAMS = 64    /* of them, those whose bodies are not in memory */
};

struct site;

/* As in struct subscriber. */
enum status site_describe(struct db *db, const char *name, struct text *description);
struct site *site_open(struct store *store, struct bytes description);
void site_close(struct site *site);

struct store *site_store(const struct site *site);

/* s3_call() on any idle connection. */
enum status site_call(struct site *site, const struct s3_call *call, struct s3_answer *answer,
                      struct error *error);

/* destination_probe(), whose answer is kept for a while, or until site_forget(). STATUS_CONFLICT
 * for a bucket without versioning. */
enum status site_probe(struct site *site, const char *bucket, const char *origin,
                       bool *keeps_origins, struct error *error);
void site_forget(struct site *site, const char *bucket);

/* These three wait, and give false if the destination is stopping. The first is for a body that is
 * sent at once. A stream takes a place, and then asks for each piece of site_piece_bytes(). */
bool site_admit_body(struct site *site, const struct destination *destination, size_t bytes);
bool site_begin_stream(struct site *site, const struct destination *destination);
bool site_admit_piece(struct site *site, const struct destination *destination, size_t bytes);
size_t site_piece_bytes(const struct site *site);
void site_end_stream(struct site *site);

/* Bounds the threads that help with the parts of large objects. */
bool site_take_helper(struct site *site);
void site_return_helper(struct site *site);

bool pause_unless_stopping(const struct destination *destination, uint64_t duration_ms);
