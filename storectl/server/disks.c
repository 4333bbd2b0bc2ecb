/* A server's directory and disks. Only a path that it has never been given can become a new disk:
 * a known one that is blank may be a mount point whose disk is missing. */
#include <errno.h>
#include <libgen.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/server/server.h"
#include "storectl/server/supervisor.h"
#include "storectl/site/config_text.h"

#define NODE_PROGRAM "stripestore-storaged"
#define SUPERBLOCK_DRAFT "superblock.new"

static const char *const own_names[] = {"ca",  "keys",        "config",      "catalog",
                                        "env", "invitations", "server.json", "unfinished"};

static bool is_at_or_inside(const char *path, const char *directory)
{
    return strcmp(path, directory) == 0 || path_is_inside(path, directory);
}

static bool leads_to_disk(const struct server *server, const char *path)
{
    for (size_t i = 0; i < server->disks.count; i++) {
        if (is_at_or_inside(server->disks.items[i], path))
            return true;
    }
    return false;
}

/* file_write() leaves one if it is cut short. */
static bool is_draft_of(const char *name, const char *file)
{
    return strlen(name) == strlen(file) + strlen(".XXXXXX") &&
           strncmp(name, file, strlen(file)) == 0 && name[strlen(file)] == '.';
}

enum status disk_check_blank(const char *path, bool *is_blank, struct error *error)
{
    SCOPED_LIST names = {0};

    *is_blank = false;
    TRY(directory_read(path, &names, error));
    for (size_t i = 0; i < names.count; i++) {
        if (strcmp(names.items[i], "lost+found") != 0 &&
            strcmp(names.items[i], SUPERBLOCK_DRAFT) != 0)
            return STATUS_OK;
    }
    *is_blank = true;
    return STATUS_OK;
}

static enum status check_new_directory(const struct server *server)
{
    SCOPED_LIST names = {0};
    SCOPED_STRING *joining = site_path(&server->site, JOINING_FILE);

    /* The marker would outlast the join, and let a later start wipe this server's keys. */
    if (site_is_unfinished(&server->site) && server->token)
        return error_set(server->error, STATUS_CONFLICT,
                         "the making of a new cluster in %s was cut short. To join another, empty "
                         "that directory first",
                         server->site.dir);
    if (site_is_unfinished(&server->site) || (server->token && path_exists(joining)))
        return STATUS_OK;
    if (path_exists(joining))
        return error_set(server->error, STATUS_CONFLICT,
                         "a join in %s was cut short. Run it again with the same token",
                         server->site.dir);
    TRY(directory_read(server->site.dir, &names, server->error));
    for (size_t i = 0; i < names.count; i++) {
        SCOPED_STRING *path = site_path(&server->site, "%s", names.items[i]);
        if (strcmp(names.items[i], "lost+found") != 0 &&
            strcmp(names.items[i], "server.lock") != 0 &&
            !is_draft_of(names.items[i], "unfinished") &&
            !is_draft_of(names.items[i], JOINING_FILE) && !leads_to_disk(server, path))
            return error_set(server->error, STATUS_EXISTS,
                             "%s is not a server's directory, and is not empty: it holds %s. "
                             "Choose a new or empty one",
                             server->site.dir, names.items[i]);
    }
    return STATUS_OK;
}

static bool are_same_directory(const char *a, const char *b)
{
    struct stat first;
    struct stat second;
    return strcmp(a, b) == 0 || (stat(a, &first) == 0 && stat(b, &second) == 0 &&
                                 first.st_dev == second.st_dev && first.st_ino == second.st_ino);
}

static enum status check_apart(const struct server *server, const char *path, const char *other)
{
    if (are_same_directory(path, other))
        return error_set(server->error, STATUS_INVALID,
                         "the disk %s is named twice. Name each disk once", path);
    if (path_is_inside(path, other) || path_is_inside(other, path))
        return error_set(server->error, STATUS_INVALID,
                         "of the disks %s and %s, one lies in the other. Name only one", other,
                         path);
    return STATUS_OK;
}

static enum status check_place(const struct server *server, const char *path)
{
    TRY(config_text_check("DISK", path, server->error));
    if (is_at_or_inside(server->site.dir, path))
        return error_set(server->error, STATUS_INVALID,
                         "DIR lies in the disk %s, which must hold nothing else. Name a new folder "
                         "as the disk, such as %s/disk",
                         path, path);
    for (size_t i = 0; i < ARRAY_SIZE(own_names); i++) {
        SCOPED_STRING *own = site_path(&server->site, "%s", own_names[i]);
        if (is_at_or_inside(path, own))
            return error_set(server->error, STATUS_INVALID,
                             "the server needs %s for itself. Name another disk", own);
    }
    return STATUS_OK;
}

json_t *disk_read_superblock(const char *path)
{
    SCOPED_TEXT output = {0};

    program_run(NODE_PROGRAM, (const char *[]){"inspect", path, "--json", "--superblock", NULL},
                &output, NULL);
    return json_loads(text_string(&output), 0, NULL);
}

/* It must be a disk of this cluster that has moved. */
static enum status check_occupied(const struct server *server, const char *path)
{
    json_auto_t *disk = disk_read_superblock(path);

    if (!member(disk, "cluster"))
        return error_set(server->error, STATUS_EXISTS,
                         "the disk %s is not empty. Empty it, or name a new folder in it", path);
    if (!server->record)
        return error_set(server->error, STATUS_EXISTS,
                         "the disk %s belongs to another cluster, %s, and %s holds no server. Name "
                         "or mount that cluster's DIR, or restore it from its backup. Empty the "
                         "disk only if its data is not needed",
                         path, member_text(disk, "cluster"), server->site.dir);
    if (!member_is(disk, "cluster", id_text(&server->site.cluster).chars))
        return error_set(server->error, STATUS_EXISTS,
                         "the disk %s belongs to another cluster, %s. Start it with that server's "
                         "DIR, or empty it if its data is not needed",
                         path, member_text(disk, "cluster"));
    return STATUS_OK;
}

static enum status check_missing(const struct server *server, const char *path)
{
    SCOPED_STRING *copy = xstrdup(path);
    const char *parent = dirname(copy);

    if (path_exists(path))
        return error_set(server->error, STATUS_NOT_FOUND,
                         "the disk %s is a link that leads nowhere. Mount its target", path);
    if (!path_is_inside(path, server->site.dir) && access(parent, W_OK | X_OK) != 0)
        return error_set(server->error, STATUS_NOT_FOUND,
                         "the disk %s does not exist, and cannot be made in %s: %s. Mount it, or "
                         "make the folder",
                         path, parent, strerror(errno));
    return STATUS_OK;
}

static enum status take_new_disk(struct server *server, const char *path)
{
    struct stat found;
    bool exists = stat(path, &found) == 0;

    TRY(check_place(server, path));
    for (size_t i = 0; i < json_array_size(member(server->record, "named")); i++) {
        SCOPED_STRING *known = server_expand_path(
            server, json_string_value(json_array_get(member(server->record, "named"), i)));
        TRY(check_apart(server, path, known));
    }
    if (!exists)
        TRY(check_missing(server, path));
    else if (!S_ISDIR(found.st_mode))
        return error_set(server->error, STATUS_INVALID,
                         "the disk %s is a %s. Name the directory at which a disk is mounted", path,
                         S_ISBLK(found.st_mode) ? "device" : "file");
    else if (access(path, R_OK | W_OK | X_OK) != 0)
        return error_set(server->error, STATUS_DENIED,
                         "user %u cannot write the disk %s: %s. Make that user its owner",
                         (unsigned)geteuid(), path, strerror(errno));

    bool is_blank;
    TRY(disk_check_blank(path, &is_blank, server->error));
    if (!is_blank)
        TRY(check_occupied(server, path));
    json_array_append_new(server->new_disks,
                          json_pack("{s:s, s:b}", "path", path, "adopt", !is_blank));
    return STATUS_OK;
}

static bool is_known(const struct server *server, const char *path)
{
    SCOPED_STRING *short_path = server_shorten_path(server, path);
    return list_has_text(member(server->record, "named"), short_path);
}

static void warn_of_shared_file_system(const struct string_list *disks)
{
    for (size_t i = 0; i < disks->count; i++) {
        for (size_t other = 0; other < i; other++) {
            struct stat first;
            struct stat second;
            if (stat(disks->items[other], &first) != 0 || stat(disks->items[i], &second) != 0 ||
                first.st_dev != second.st_dev)
                continue;
            complain("warning: %s and %s are on one file system, so one failure takes both",
                     disks->items[other], disks->items[i]);
            return;
        }
    }
}

enum status server_check_disks(struct server *server)
{
    server->new_disks = json_array();
    if (!server->record && server->disks.count == 0)
        *ARRAY_PUSH(server->disks.items, server->disks.count) = site_path(&server->site, "disk");
    if (!server->record)
        TRY(check_new_directory(server));

    for (size_t i = 0; i < server->disks.count; i++) {
        const char *path = server->disks.items[i];
        for (size_t other = 0; other < i; other++)
            TRY(check_apart(server, path, server->disks.items[other]));
        if (!is_known(server, path))
            TRY(take_new_disk(server, path));
    }
    return STATUS_OK;
}

enum status server_format_disk(const struct server *server, const json_t *node, const json_t *disk)
{
    SCOPED_STRING *path = server_expand_path(server, member_text(disk, "path"));
    json_auto_t *expanded = object_of("uuid", member_text(disk, "uuid"), "path", path, NULL);
    SCOPED_LIST arguments = node_format_arguments(node, expanded);
    SCOPED_TEXT output = {0};
    bool is_blank;

    TRY(disk_check_blank(path, &is_blank, server->error));
    /* An earlier try may have come this far. */
    if (!is_blank)
        return STATUS_OK;
    *ARRAY_PUSH(arguments.items, arguments.count) = NULL;
    return program_run(NODE_PROGRAM, (const char *const *)arguments.items, &output, server->error);
}

enum status server_format_disks(struct server *server)
{
    const json_t *disks = member(server->record, "node.disks");

    if (!member_flag(server->record, "is_formatted")) {
        for (size_t i = 0; i < json_array_size(disks); i++)
            TRY(server_format_disk(server, member(server->record, "node"),
                                   json_array_get(disks, i)));
        json_object_set_new(server->record, "is_formatted", json_true());
        TRY(server_save(server));
    }
    warn_of_shared_file_system(&server->disks);
    return STATUS_OK;
}
