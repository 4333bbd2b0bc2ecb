#include "storectl/files.h"

#include <dirent.h>
#include <errno.h>
#include <libgen.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

#define LOST_AND_FOUND "lost+found"
#define MAX_COPY_BYTES MIB

char *absolute_path(const char *path)
{
    char *real = realpath(path, NULL);
    if (real)
        return real;
    SCOPED_STRING *here = path[0] == '/' ? NULL : getcwd(NULL, 0);
    return here ? xasprintf("%s/%s", here, path) : xstrdup(path);
}

char *plain_path(const char *path)
{
    char *real = realpath(path, NULL);
    SCOPED_STRING *for_parent = xstrdup(path);
    SCOPED_STRING *for_name = xstrdup(path);
    const char *above = dirname(for_parent);
    if (real || strcmp(above, path) == 0)
        return real ? real : xstrdup(path);

    SCOPED_STRING *parent = plain_path(above);
    const char *name = basename(for_name);
    if (strcmp(name, ".") == 0)
        return xstrdup(parent);
    return xasprintf("%s/%s", strcmp(parent, "/") == 0 ? "" : parent, name);
}

bool path_is_inside(const char *path, const char *directory)
{
    size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);
    return strncmp(path, directory, length) == 0 && path[length] == '/' && path[length + 1];
}

enum status file_read_text(const char *path, size_t max_size, struct text *out, struct error *error)
{
    static const char mark[] = "\xef\xbb\xbf";
    SCOPED_TEXT file = {0};

    TRY(file_read(path, max_size, &file, error));
    size_t skipped = strncmp(text_string(&file), mark, strlen(mark)) == 0 ? strlen(mark) : 0;
    text_append(out, text_string(&file) + skipped, file.length - skipped);
    return STATUS_OK;
}

bool path_exists(const char *path)
{
    struct stat found;
    return lstat(path, &found) == 0;
}

enum status find_program(const char *name, char **path, struct error *error)
{
    SCOPED_STRING *self = realpath("/proc/self/exe", NULL);
    if (!self)
        return error_errno(error, "cannot find storectl's own path");
    *path = xasprintf("%s/%s", dirname(self), name);
    if (access(*path, X_OK) != 0)
        return error_errno(error, "cannot run %s, which belongs beside storectl", *path);
    return STATUS_OK;
}

enum status copy_file(const char *from, const char *to, struct error *error)
{
    SCOPED_TEXT content = {0};
    struct stat found;
    if (stat(from, &found) != 0)
        return error_errno(error, "cannot read %s", from);
    TRY(file_read(from, MAX_COPY_BYTES, &content, error));
    return file_write(to, content.data, content.length, found.st_mode & ACCESSPERMS, error);
}

enum status directory_read(const char *path, struct string_list *names, struct error *error)
{
    struct dirent **entries = NULL;
    int count = scandir(path, &entries, NULL, versionsort);

    if (count < 0 && errno != ENOENT)
        return error_errno(error, "cannot list %s", path);
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            string_list_add(names, name);
        free(entries[i]);
    }
    free(entries);
    return STATUS_OK;
}

struct string_list list_directory(const char *path)
{
    struct string_list names = {0};
    directory_read(path, &names, NULL);
    return names;
}

void string_list_add(struct string_list *list, const char *string)
{
    *ARRAY_PUSH(list->items, list->count) = xstrdup(string);
}

void string_list_free(struct string_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (struct string_list){0};
}

bool directory_is_blank(const char *path)
{
    SCOPED_LIST names = {0};
    if (directory_read(path, &names, NULL) != STATUS_OK)
        return false;
    return names.count == 0 || (names.count == 1 && strcmp(names.items[0], LOST_AND_FOUND) == 0);
}

enum status directory_blank(const char *path, struct error *error)
{
    SCOPED_LIST names = {0};
    TRY(directory_read(path, &names, error));
    for (size_t i = 0; i < names.count; i++) {
        SCOPED_STRING *entry = xasprintf("%s/%s", path, names.items[i]);
        if (strcmp(names.items[i], LOST_AND_FOUND) != 0)
            TRY(file_remove_tree(entry, error));
    }
    return STATUS_OK;
}
