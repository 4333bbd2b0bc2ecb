#include "storectl/pod/founding.h"

#include <sys/stat.h>
#include <time.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"

enum {
    /* A pod that waits asks every second or so. */
    BLANK_NOTE_LIFE_S = 60
};

static enum status write_note(const struct server *pod, const char *kind, const char *name)
{
    SCOPED_STRING *folder = site_path(&pod->site, "%s", kind);
    SCOPED_STRING *path = xasprintf("%s/%s", folder, name);

    TRY(file_make_directories(folder, 0700, pod->error));
    FILE *note = fopen(path, "we");
    if (!note)
        return error_errno(pod->error, "cannot write %s", path);
    fclose(note);
    return STATUS_OK;
}

/* A note of data stays: the pod may come back with the wrong volumes. */
enum status founding_note_pod(const struct registrar *registrar, const char *name, bool is_blank)
{
    return write_note(&registrar->pod, is_blank ? "blank" : "occupied", name);
}

/* Only the pods numbered below `node_count` count. Those of a scale-up are blank in an old store
 * too, and may come before the others have. */
static uint64_t count_blank_pods(const struct registrar *registrar, const char *name)
{
    const char *dash = strrchr(name, '-');
    uint64_t count = 0;

    for (uint64_t i = 0; dash && i < registrar->node_count; i++) {
        SCOPED_STRING *path =
            site_path(&registrar->pod.site, "blank/%.*s-%d", (int)(dash - name), name, (int)i);
        struct stat found;
        count += stat(path, &found) == 0 && time(NULL) - found.st_mtime <= BLANK_NOTE_LIFE_S;
    }
    return count;
}

enum status founding_try(struct registrar *registrar, const char *name)
{
    struct server *pod = &registrar->pod;
    struct error cause = *pod->error;
    SCOPED_STRING *folder = site_path(&pod->site, "occupied");
    SCOPED_LIST occupied = {0};
    json_auto_t *nodes = json_array();
    uint64_t count = count_blank_pods(registrar, name);

    TRY(directory_read(folder, &occupied, pod->error));
    if (occupied.count > 0)
        return error_set(pod->error, STATUS_UNAVAILABLE,
                         "no gateway answers, and no catalog is made, since %s has shown volumes "
                         "that are not blank. If the catalog is lost, run `storectl recover`. If "
                         "you have emptied them, delete the registrar's pod. (%s)",
                         occupied.items[0], cause.message);
    if (count < registrar->node_count)
        return error_set(pod->error, STATUS_UNAVAILABLE,
                         "no gateway answers. If the cluster is new, it is made once the first %d "
                         "storage pods run; %d have come with blank disks. (%s)",
                         (int)registrar->node_count, (int)count, cause.message);

    pod->site.first_key = &pod->first_key;
    pod->site.second_key = &registrar->key;
    if (site_create_catalog(&pod->site, pod->layout, nodes, pod->error) != STATUS_OK)
        return error_set(pod->error, STATUS_UNAVAILABLE, "cannot make the catalog: %s",
                         pod->error->message);
    return error_set(pod->error, STATUS_UNAVAILABLE,
                     "the catalog is made, and no gateway answers yet. (%s)", cause.message);
}
