/* Publishes the PUTs and parts that came after the journal's end, from their stripes' manifests.
 *
 * A commit is answered only once the journal has its lease. So its stripes are those that lie under
 * a lease that the journal has as open, and that the journal has neither recorded nor given up. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/feed/feed.h"
#include "common/catalog/jobs/recompression.h"
#include "common/catalog/names/multipart.h"
#include "common/catalog/names/versions.h"
#include "common/stripe/cipher.h"
#include "common/stripe/draft.h"
#include "proto/manifest.pb-c.h"
#include "storectl/progress.h"
#include "storectl/recover/adopt.h"

enum {
    KNOWN_MANIFEST_VERSION = 1
};

struct unjournaled_pass {
    struct recovery *recovery;
    struct db *db;
    struct inventory inventory;
    struct id *published; /* contents */
    size_t published_count;
};

struct publication {
    const Manifest__Entry *entry;
    struct content_ref content;
    struct bucket bucket;
    Object__Record *record;
    struct extent *extents;
    size_t extent_count;
};

static bool is_repaird(const struct roster *roster, const char *name)
{
    for (size_t i = 0; i < roster->repairds.count; i++) {
        if (strcmp(roster->repairds.items[i], name) == 0)
            return true;
    }
    return false;
}

/* A repaird commits no PUT, and a stray copy of its may be all that is left of a deleted one. */
static enum status find_open_leases(struct unjournaled_pass *pass, struct inventory_filter *filter)
{
    struct open_lease *leases = NULL;
    size_t count = 0;
    enum status status = leases_list_open(pass->db, &leases, &count);

    for (size_t i = 0; i < count; i++) {
        if (!is_repaird(pass->recovery->roster, leases[i].holder))
            *ARRAY_PUSH(filter->leases, filter->lease_count) = leases[i].id;
        free(leases[i].holder);
    }
    free(leases);
    return status;
}

static bool is_unsettled(const struct found_copy *copy, void *arg)
{
    struct unjournaled_pass *pass = arg;
    const struct map_disk *disk = recovered_disk(pass->recovery, copy->fragment.disk);

    return copy->stripe.bytes[0] != JOURNAL_ID_PREFIX && !(disk && disk->state == DISK_RETIRED) &&
           !stripe_exists(pass->db, &copy->stripe) && !garbage_has(pass->db, copy->fragment.copy);
}

static enum status add_extent(struct unjournaled_pass *pass, struct publication *publication,
                              const struct id *id, uint32_t offset, uint32_t length)
{
    const struct found_stripe *found = inventory_find(&pass->inventory, id);
    struct stripe_row stripe;

    /* A stripe holds one class, so any of its entries tells which. */
    if (found && !stripe_exists(pass->db, id))
        TRY(adopt_stripe(pass->recovery, found, record_class(publication->record)));
    if (stripe_load(pass->db, id, &stripe) != STATUS_OK)
        return STATUS_UNAVAILABLE;
    if ((uint64_t)offset + length > stripe.data_bytes)
        return STATUS_CORRUPT;
    if (length > 0)
        *ARRAY_PUSH(publication->extents, publication->extent_count) =
            (struct extent){.stripe = *id, .stripe_offset = offset, .length = length};
    return STATUS_OK;
}

static enum status gather_extents(struct unjournaled_pass *pass, const struct id *last,
                                  struct publication *publication)
{
    const Manifest__Entry *entry = publication->entry;
    uint64_t earlier_bytes = 0;

    for (size_t i = 0; i < entry->n_earlier; i++) {
        const Manifest__Extent *extent = entry->earlier[i];
        struct id stripe;
        if (!id_from_bytes(&stripe, extent->stripe.data, extent->stripe.len))
            return STATUS_CORRUPT;
        TRY(add_extent(pass, publication, &stripe, extent->offset, extent->length));
        earlier_bytes += extent->length;
    }
    if (earlier_bytes != entry->content_offset)
        return STATUS_CORRUPT;
    return add_extent(pass, publication, last, entry->offset, entry->length);
}

static enum status add_part(struct db *db, const struct publication *publication)
{
    const Object__Record *record = publication->record;
    struct content_ref upload = {.bucket = publication->bucket.id};
    struct part part = {.number = record->part_number,
                        .content = publication->content.id,
                        .size = record->size,
                        .packed_size = record->packed_size,
                        .bare_size = record->bare_size,
                        .modified_ms = record->modified_ms,
                        .checksum_kind = record->checksum_kind};

    if (!id_from_bytes(&upload.id, record->upload.data, record->upload.len) ||
        record->md5.len != sizeof part.md5 || record->checksum.len > sizeof part.checksum)
        return STATUS_CORRUPT;
    memcpy(part.md5, record->md5.data, sizeof part.md5);
    if (record->checksum.len > 0)
        memcpy(part.checksum, record->checksum.data, record->checksum.len);
    return multipart_add_part(db, &publication->bucket, &upload,
                              record_bytes(publication->entry->key), &part);
}

static enum status add_name(struct db *db, void *arg)
{
    const struct publication *publication = arg;
    struct bytes key = record_bytes(publication->entry->key);
    struct version added;

    TRY(content_create_from(db, &publication->content, key, record_class(publication->record),
                            publication->extents, publication->extent_count));
    if (publication->entry->kind == ENTRY_PART)
        return add_part(db, publication);

    Object__Record record = *publication->record;
    record.cause = (ProtobufCBinaryData){0};
    TRY(version_add(db, &publication->bucket, key, &publication->content.id, &record, &added));
    return feed_append_recovered(db, &publication->bucket, key, &added, &record,
                                 record_bytes(publication->record->cause));
}

/* Whether the journal has this version compressed under another id, or a newer one. A PUT that
 * replaces a newer one is answered only once the journal has it, so this one was never answered. */
static bool is_overtaken(const struct unjournaled_pass *pass, const struct publication *publication)
{
    struct version latest = {0};
    bool overtaken =
        publication->entry->kind == ENTRY_PUT &&
        version_find(pass->db, &publication->bucket, record_bytes(publication->entry->key), NULL,
                     &latest) == STATUS_OK &&
        (latest.record->modified_ms > publication->record->modified_ms ||
         replacement_ids_match(&latest.content.id, &publication->content.id));

    for (size_t i = 0; overtaken && i < pass->published_count; i++)
        overtaken = !id_equal(&pass->published[i], &latest.content.id);
    version_free(&latest);
    return overtaken;
}

/* STATUS_EXISTS if it is there already, or something newer is. */
static enum status publish(struct unjournaled_pass *pass, const struct id *stripe,
                           struct publication *publication)
{
    const Manifest__Entry *entry = publication->entry;
    struct content_ref *content = &publication->content;

    content->bucket = entry->bucket;
    if (!id_from_bytes(&content->id, entry->content.data, entry->content.len) ||
        entry->key.len == 0 || entry->key.len > OBJECT_KEY_MAX_BYTES)
        return STATUS_CORRUPT;
    if (content_exists(pass->db, content))
        return STATUS_EXISTS;

    TRY(bucket_load(pass->db, entry->bucket, &publication->bucket));
    publication->bucket.quota = (struct bucket_usage){0};
    TRY(record_unpack(record_bytes(entry->metadata), &publication->record));
    if (is_overtaken(pass, publication))
        return STATUS_EXISTS;
    TRY(gather_extents(pass, stripe, publication));
    TRY(db_attempt(pass->db, add_name, publication));
    *ARRAY_PUSH(pass->published, pass->published_count) = content->id;
    return STATUS_OK;
}

/* NULL if the fault is the new catalog's, and not the entry's. */
static const char *reason_for(enum status status)
{
    switch (status) {
    case STATUS_NOT_FOUND:
        return "its bucket or its multipart upload does not exist";
    case STATUS_UNAVAILABLE:
        return "one of its stripes does not decode";
    case STATUS_DENIED:
        return "it would replace a locked object";
    case STATUS_CORRUPT:
    case STATUS_UNSUPPORTED:
        return "this version cannot read its manifest entry";
    default:
        return NULL;
    }
}

static enum status publish_entry(struct unjournaled_pass *pass, const struct id *stripe,
                                 const Manifest__Entry *entry)
{
    struct publication publication = {.entry = entry};
    enum status status = publish(pass, stripe, &publication);
    const char *reason = reason_for(status);

    record_free(publication.record);
    free(publication.extents);
    if (status == STATUS_OK)
        recovery_count(pass->recovery, entry->kind == ENTRY_PUT ? "later_objects" : "later_parts",
                       1);
    else if (reason)
        recovery_lose(pass->recovery, stripe, publication.bucket.name,
                      entry->key.len ? record_bytes(entry->key) : bytes_of_string(""), reason);
    else if (status != STATUS_EXISTS)
        return error_set(pass->recovery->error, status,
                         "cannot add stripe %s to the new catalog: %s", id_text(stripe).chars,
                         status_text(status));
    return STATUS_OK;
}

static void lose_stripe(struct unjournaled_pass *pass, const struct fetch *fetch)
{
    const struct id *id = &fetch->found->id;
    const char *problem = fetch->outcome == FETCH_OK
                              ? "has a manifest that this version cannot read"
                              : fetch_outcome_text(fetch->outcome);
    SCOPED_STRING *reason = xasprintf("a stripe from after the journal's end %s", problem);

    recovery_lose(pass->recovery, id, NULL, (struct bytes){0}, reason);
    doubt_unjournaled_stripe(pass->recovery, fetch, problem);
}

static enum status publish_manifest(struct unjournaled_pass *pass, const struct fetch *fetch)
{
    Manifest__Manifest *manifest =
        manifest__manifest__unpack(NULL, fetch->data.length, (const uint8_t *)fetch->data.data);
    bool known = manifest && manifest->version == KNOWN_MANIFEST_VERSION &&
                 manifest->incompatible_features == 0;
    enum status status = STATUS_OK;

    if (!known)
        lose_stripe(pass, fetch);
    for (size_t i = 0; known && i < manifest->n_entries && status == STATUS_OK; i++) {
        const Manifest__Entry *entry = manifest->entries[i];
        if (entry->last && (entry->kind == ENTRY_PUT || entry->kind == ENTRY_PART))
            status = publish_entry(pass, &fetch->found->id, entry);
    }
    manifest__manifest__free_unpacked(manifest, NULL);
    return status;
}

/* Whether its writer gave it up and coded the same bytes again, in a way that still decodes. */
static bool was_coded_again(const struct inventory *inventory, size_t index)
{
    const struct id *id = &inventory->stripes[index].id;
    struct stripe_row stripe;

    while (++index < inventory->count &&
           memcmp(id->bytes, inventory->stripes[index].id.bytes, STRIPE_ATTEMPT_BYTE) == 0) {
        if (found_stripe_account(&inventory->stripes[index], 0, &stripe))
            return true;
    }
    return false;
}

static enum status publish_stripe(struct unjournaled_pass *pass, const struct found_stripe *found)
{
    struct recovery *recovery = pass->recovery;
    struct fetch fetch = {recovery->access, found, FETCH_MANIFEST,
                          .trust_unencrypted = recovery->trust_unencrypted};
    enum status status = STATUS_OK;

    fetch_start(&fetch);
    if (fetch_wait(&fetch) == FETCH_OK)
        status = publish_manifest(pass, &fetch);
    else
        lose_stripe(pass, &fetch);
    text_free(&fetch.data);
    return status == STATUS_OK ? recovery_goes_on(recovery) : status;
}

enum status publish_unjournaled_stripes(struct recovery *recovery)
{
    struct unjournaled_pass pass = {.recovery = recovery, .db = restore_db(recovery->restore)};
    struct inventory *inventory = &pass.inventory;
    struct inventory_filter filter = {.wants = is_unsettled, .arg = &pass};
    struct progress progress = progress_start("reading later stripes");

    enum status status = find_open_leases(&pass, &filter);
    if (status == STATUS_OK && filter.lease_count > 0)
        inventory_take(inventory, recovery->access, &filter);
    for (size_t i = 0; i < inventory->count && status == STATUS_OK; i++) {
        if (!was_coded_again(inventory, i))
            status = publish_stripe(&pass, &inventory->stripes[i]);
        progress_steps(&progress, i + 1, inventory->count, -1);
    }
    progress_end(&progress);
    inventory_free(inventory);
    free(pass.published);
    free(filter.leases);
    return status;
}
