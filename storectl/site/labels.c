#include "storectl/site/labels.h"

#include <inttypes.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"

static json_t *find_disk(const json_t *disks, const char *path)
{
    size_t i;
    json_t *disk;

    json_array_foreach(disks, i, disk) {
        if (member_is(disk, "path", path))
            return disk;
    }
    return NULL;
}

enum status labels_take(struct invocation *run, json_t *disks, char *(*spell)(const char *path))
{
    const char *common = NULL;
    size_t i;
    json_t *disk;

    for (i = 0; i < option_count(run, "label"); i++) {
        const char *given = option_item(run, "label", i);
        const char *equals = strchr(given, '=');
        SCOPED_STRING *label = xstrndup(given, strcspn(given, "="));
        SCOPED_STRING *path = equals && equals[1] ? spell(equals + 1) : xstrdup("");

        if (disk_label_check(label, &run->error) != STATUS_OK)
            return wrong_usage(run, "--label: %s", run->error.message);
        disk = find_disk(disks, path);
        if (json_array_size(disks) == 0 || (equals && !disk))
            return wrong_usage(run, "--label %s: that is none of the disks named here", given);
        if (equals ? member(disk, "label") != NULL : common != NULL)
            return wrong_usage(run, "--label %s: a disk has only one label", given);
        if (equals)
            set_text(disk, "label", label);
        else
            common = given;
    }
    json_array_foreach(disks, i, disk) {
        if (!member(disk, "label"))
            set_text(disk, "label", common);
    }
    return STATUS_OK;
}

json_t *labels_to_change(const json_t *wanted, const json_t *node)
{
    json_t *changes = json_array();
    size_t i;
    const json_t *item;

    json_array_foreach(wanted, i, item) {
        const char *label = member_text(item, "label");
        const json_t *disk = find_disk(member(node, "disks"), member_text(item, "path"));

        if (label[0] && disk && !member_is(disk, "label", label))
            json_array_append_new(changes,
                                  json_pack("{s:o, s:s}", "disk",
                                            json_sprintf("%" PRId64, member_number(disk, "id")),
                                            "label", label));
    }
    return changes;
}
