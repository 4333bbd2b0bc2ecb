/* Compresses one body as it arrives, and passes the stored form on in order.
 *
 * Large frames are compressed on other threads. Their memory comes from the store's share for
 * uploads. Call everything here on the store's loop. */
#pragma once

#include "common/codec/compression.h"
#include "common/stripe/upload.h"

struct packer;

struct packer_spec {
    uint64_t expected_bytes; /* or UPLOAD_LENGTH_UNKNOWN; it only sizes the buffers */

    /* Takes stored bytes. After it has taken less than all, call packer_flush() when it has room.
     */
    size_t (*write)(void *arg, const uint8_t *data, size_t length);

    /* The call that fell short may get further now. Never from inside a call to this module. */
    void (*on_ready)(void *arg);
    void *arg;
};

struct packer *packer_new(struct store *store, const struct packer_spec *spec);
void packer_free(struct packer *packer); /* at any time; takes NULL. No callback follows. */

/* Returns how much it took. Offer the rest after on_ready, or after packer_flush(). */
size_t packer_write(struct packer *packer, const uint8_t *data, size_t length);
void packer_flush(struct packer *packer);

/* Says that the body is whole. False until `write` has taken all; call it again as above. */
bool packer_finish(struct packer *packer, struct packing *packing);
