#include "tests/volume/planted.h"

#include "volume/log/state.h"

#pragma GCC diagnostic ignored "-Wmissing-prototypes"

enum bug planted_bug;
const char *const bug_names[BUG_COUNT] = {"none", "skips-flush", "skips-fence",
                                          "ignores-snapshots"};

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker chooses the
 * names */

enum status __real_volume_flush(struct volume *volume, struct error *error);
enum status __real_state_confirm(struct volume *volume, struct error *error);
enum status __real_usage_delete_dead(struct usage *usage, const struct objects *objects,
                                     const struct head *head, uint64_t *freed, struct error *error);

/* Only the guest's flushes are skipped, so a clean stop still stores everything. */
enum status __wrap_volume_flush(struct volume *volume, struct error *error)
{
    if (planted_bug == BUG_SKIPS_FLUSH && !volume->is_closed && !volume->is_fenced)
        return STATUS_OK;
    return __real_volume_flush(volume, error);
}

enum status __wrap_state_confirm(struct volume *volume, struct error *error)
{
    return planted_bug == BUG_SKIPS_FENCE && !volume->is_fenced &&
                   volume->wanted_end > volume->confirmed_end
               ? (volume->confirmed_end = volume->stored_end, STATUS_OK)
               : __real_state_confirm(volume, error);
}

enum status __wrap_usage_delete_dead(struct usage *usage, const struct objects *objects,
                                     const struct head *head, uint64_t *freed, struct error *error)
{
    struct head seen = *head;

    if (planted_bug == BUG_IGNORES_SNAPSHOTS)
        seen.snapshot_count = 0;
    return __real_usage_delete_dead(usage, objects, &seen, freed, error);
}

/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
