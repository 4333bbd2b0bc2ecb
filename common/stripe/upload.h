/* Turns a stream of bytes into a content, and publishes it.
 *
 *   upload_begin -> upload_write... -> upload_finish -> publish (catalog thread) -> on_done
 *
 * A long body is written in stripes of its own as it arrives. A short one shares a stripe, and a
 * commit, with the others that finish at about the same time. */
#pragma once

#include "common/stripe/draft.h"
#include "common/stripe/store.h"

struct upload;

#define UPLOAD_LENGTH_UNKNOWN UINT64_MAX

/* Callbacks come from the store's loop, never from inside a call to this module. */
struct upload_spec {
    enum entry_kind kind;
    struct content_ref content;
    struct bytes key; /* copied */
    const struct layout *layout;
    enum storage_class storage_class;
    struct flow *flow;       /* NULL for work that takes no turns */
    uint64_t expected_bytes; /* sizes the buffers; the caller checks the real length */

    /* upload_write() will take bytes again. */
    void (*on_ready)(void *arg);

    /* Exactly once unless the upload is aborted, and before upload_finish() if it fails early. The
     * upload is gone afterwards. `status` is publish's own or the catalog's, STATUS_UNAVAILABLE,
     * STATUS_NO_SPACE, STATUS_REVOKED, or STATUS_BUSY if it was cut for memory. */
    void (*on_done)(enum status status, void *arg);
    void *arg;
};

struct upload *upload_begin(struct store *store, const struct upload_spec *spec);

/* Returns how much it took. If that is less than `length`, offer the rest after on_ready. */
size_t upload_write(struct upload *upload, const void *data, size_t length);

/* Says that the body still flows, though its bytes are being gathered elsewhere. While they are
 * held up there, its client has not stopped, so it is not cut. */
void upload_note_progress(struct upload *upload, bool is_held_up);

/* Call once the whole body has passed its checks. When every fragment is synced, `publish` gets
 * `arg` in a write transaction in which the content exists: it checks the preconditions and gives
 * the content its name. Unless it returns STATUS_OK, the content is undone with it. `metadata` is
 * copied into the manifest. */
void upload_finish(struct upload *upload, struct bytes metadata, db_function *publish);

/* Only before upload_finish(). Nothing is published, and no callback follows. */
void upload_abort(struct upload *upload);
