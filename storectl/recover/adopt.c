#include "storectl/recover/adopt.h"

#include "common/base/util.h"
#include "common/codec/codec.h"
#include "common/stripe/cipher.h"
#include "common/stripe/fragment.h"

const struct map_disk *recovered_disk(const struct recovery *recovery, uint32_t disk)
{
    return map_disk_by_uuid(&recovery->map, &recovery->access->disks[disk - 1].uuid);
}

/* Makes the fragments again, as their writer did. The caller frees `fragments[0]`. */
static void encode(const struct fetch *fetch, uint8_t *fragments[LAYOUT_MAX_POSITIONS])
{
    const struct stripe_row *stripe = &fetch->stripe;
    uint8_t *stored = xcalloc(fragment_set_count(stripe->positions), stripe->fragment_bytes);
    size_t count = 0;

    FOR_EACH_POSITION(position, stripe->positions)
        fragments[position] = stored + count++ * stripe->fragment_bytes;
    if (stripe->flags & STRIPE_ENCRYPTED) {
        struct cipher *cipher =
            cipher_new(keyring_find(&fetch->access->keyring, stripe->key_id), stripe);
        cipher_encrypt(cipher, (const uint8_t *)fetch->data.data, fetch->data.length, stored);
        cipher_free(cipher);
    } else {
        memcpy(stored, fetch->data.data, fetch->data.length);
    }
    codec_encode(layout_by_id(stripe->layout), stripe->width, fragments, stripe->fragment_bytes);
}

/* The checksums come from the bytes, so a copy whose header has another counts as missing. */
static void place_fragments(const struct recovery *recovery, struct fetch *fetch)
{
    struct stripe_row *stripe = &fetch->stripe;
    uint8_t *fragments[LAYOUT_MAX_POSITIONS] = {0};

    encode(fetch, fragments);
    FOR_EACH_POSITION(position, stripe->positions) {
        struct fragment_row *fragment = &stripe->fragments[position];
        uint64_t checksum = checksum_fragment(0, fragments[position], stripe->fragment_bytes);
        const struct map_disk *disk =
            fragment->disk ? recovered_disk(recovery, fragment->disk) : NULL;

        if (disk && fragment->checksum == checksum) {
            fragment->disk = disk->id;
        } else {
            *fragment = (struct fragment_row){.checksum = checksum};
            stripe->damaged |= fragment_bit(position);
        }
    }
    free(fragments[0]);
}

static bool is_misplaced(const struct cluster_map *map, const struct stripe_row *stripe)
{
    const struct layout *layout = layout_by_id(stripe->layout);
    struct placement placement = stripe_placement(stripe);
    enum survival goal;
    if (map_layout_goal(map, layout, &goal, NULL) != STATUS_OK)
        return false;

    struct placement_disk *disks = xcalloc(map->disk_count, sizeof *disks);
    for (size_t i = 0; i < map->disk_count; i++) {
        const struct map_node *node = map_node_by_id(map, map->disks[i].node);
        disks[i] = (struct placement_disk){
            .id = map->disks[i].id, .node = node->id, .zone = node->zone_id};
    }
    enum survival survival =
        placement_survival(layout, &(struct topology){disks, map->disk_count}, &placement);
    free(disks);
    return survival < goal;
}

void doubt_unjournaled_stripe(struct recovery *recovery, const struct fetch *fetch,
                              const char *problem)
{
    if (fetch->outcome != FETCH_INCOMPLETE)
        recovery_doubt(recovery, "stripe %s, from after the journal's end, %s",
                       id_text(&fetch->found->id).chars, problem);
}

enum status adopt_stripe(struct recovery *recovery, const struct found_stripe *found,
                         enum storage_class storage_class)
{
    struct fetch fetch = {recovery->access, found, FETCH_ALL,
                          .trust_unencrypted = recovery->trust_unencrypted};
    struct stripe_row *stripe = &fetch.stripe;

    fetch_start(&fetch);
    if (fetch_wait(&fetch) != FETCH_OK) {
        doubt_unjournaled_stripe(recovery, &fetch, fetch_outcome_text(fetch.outcome));
        return STATUS_UNAVAILABLE;
    }
    place_fragments(recovery, &fetch);
    text_free(&fetch.data);

    if (!layout_decodable(layout_by_id(stripe->layout), stripe->width,
                          stripe->positions & ~stripe->damaged))
        return STATUS_UNAVAILABLE;
    stripe->storage_class = storage_class;
    stripe->misplaced = is_misplaced(&recovery->map, stripe);
    return stripe_insert(restore_db(recovery->restore), stripe);
}
