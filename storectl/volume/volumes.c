/* The commands that change volumes. They need only an S3 key. */
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/commands.h"
#include "storectl/output.h"
#include "storectl/volume/target.h"
#include "volume/log/manage.h"
#include "volume/log/writer.h"

static enum status size_argument(struct invocation *run, uint64_t *size)
{
    if (parse_size(run->arguments[1], size))
        return STATUS_OK;
    return wrong_usage(run, "'%s' is not a size, such as 20G", run->arguments[1]);
}

static void report_volume(const struct invocation *run, const struct volume_name *name,
                          const char *verb, uint64_t size)
{
    json_auto_t *json = object_of("name", volume_name_text(name).chars, NULL);
    set_number(json, "size", (int64_t)size);
    report(run, json, "%s %s: %s", verb, volume_name_text(name).chars, format_size(size).chars);
}

enum status run_volume_create(struct invocation *run)
{
    SCOPED_TARGET target = {0};
    uint64_t size;

    TRY(size_argument(run, &size));
    TRY(volume_target_open(run, run->arguments[0], false, &target));
    TRY(s3_store_check_bucket(&target.s3, &target.name, &run->error));
    TRY(volume_create(&target.s3.store, &target.name, size, &run->error));
    report_volume(run, &target.name, "created", size);
    return STATUS_OK;
}

enum status run_volume_resize(struct invocation *run)
{
    SCOPED_TARGET target = {0};
    uint64_t size;

    TRY(size_argument(run, &size));
    TRY(volume_target_open(run, run->arguments[0], false, &target));
    const struct volume_options options = {
        .name = target.name, .writer = writer_of_this_process(), .limits = volume_default_limits};
    TRY(option_given(run, "shrink")
            ? volume_shrink(&target.s3.store, &options, size, &run->error)
            : volume_grow(&target.s3.store, &target.name, size, &run->error));
    report_volume(run, &target.name, "resized", size);
    return STATUS_OK;
}

enum status run_volume_delete(struct invocation *run)
{
    const struct writer self = writer_of_this_process();
    SCOPED_TARGET target = {0};

    TRY(volume_target_open(run, run->arguments[0], true, &target));
    if (target.snapshot[0] && option_given(run, "force"))
        return wrong_usage(run, "--force is for a volume, not for a snapshot");
    TRY(target.snapshot[0]
            ? volume_delete_snapshot(&target.s3.store, &target.name, target.snapshot, &run->error)
            : volume_delete(&target.s3.store, &target.name, &self, option_given(run, "force"),
                            &run->error));

    json_auto_t *json = object_of("name", volume_name_text(&target.name).chars, "snapshot",
                                  target.snapshot[0] ? target.snapshot : NULL, NULL);
    report(run, json, "deleted %s%s%s", member_text(json, "name"), target.snapshot[0] ? "@" : "",
           target.snapshot);
    return STATUS_OK;
}

enum status run_volume_snapshot(struct invocation *run)
{
    const char *snapshot = run->arguments[1];
    SCOPED_TARGET target = {0};

    if (name_check(snapshot, "snapshot", &run->error) != STATUS_OK)
        return wrong_usage(run, "%s", run->error.message);
    TRY(volume_target_open(run, run->arguments[0], false, &target));
    TRY(volume_snapshot(&target.s3.store, &target.name, snapshot, &run->error));

    json_auto_t *json =
        object_of("name", volume_name_text(&target.name).chars, "snapshot", snapshot, NULL);
    report(run, json, "created %s@%s", member_text(json, "name"), snapshot);
    return STATUS_OK;
}

enum status run_volume_clone(struct invocation *run)
{
    SCOPED_TARGET parent = {0};
    struct volume_name name;
    struct error unfit;

    if (volume_name_parse(run->arguments[1], &name, NULL, &run->error) != STATUS_OK)
        return wrong_usage(run, "%s", run->error.message);
    TRY(volume_target_open(run, run->arguments[0], true, &parent));
    if (!parent.snapshot[0])
        return wrong_usage(run, "a clone starts from a snapshot; make one with `storectl volume "
                                "snapshot`, and name it as BUCKET/NAME@SNAPSHOT");
    TRY(s3_store_check_bucket(&parent.s3, &name, &run->error));
    TRY(volume_clone(&parent.s3.store, &parent.name, parent.snapshot, &name, &run->error));
    if (s3_store_check_ancestors(&parent.s3, &name, &unfit) == STATUS_CONFLICT)
        log_warning("%s", unfit.message);

    SCOPED_STRING *origin =
        xasprintf("%s@%s", volume_name_text(&parent.name).chars, parent.snapshot);
    json_auto_t *json = object_of("name", volume_name_text(&name).chars, "parent", origin, NULL);
    report(run, json, "created %s from %s", member_text(json, "name"), origin);
    return STATUS_OK;
}
