#include "storaged/state.h"

#include <jansson.h>
#include <string.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/util.h"

enum {
    STATE_VERSION = 1,
    MAX_FILE_BYTES = 1 << 20
};

static const char *const list_names[STATE_LISTS] = {"disks", "listen"};

struct state {
    const struct config *config;
    char *path;
    json_t *root; /* each list is an object: true for an added item, false for a removed one */
    struct string_list items[STATE_LISTS];
};

/* Where a link leads decides what its parent is. */
static void go_to_parent(struct text *path)
{
    char *real = realpath(text_string(path), NULL);
    if (real) {
        text_truncate(path, 0);
        text_add(path, real);
        free(real);
    }
    if (path->length > 0)
        text_truncate(path, (size_t)(strrchr(path->data, '/') - path->data));
}

char *state_spell_path(const char *path)
{
    struct text spelled = {0};
    if (path[0] != '/') {
        char *directory = getcwd(NULL, 0);
        if (directory && strcmp(directory, "/") != 0)
            text_add(&spelled, directory);
        free(directory);
    }
    while (*(path += strspn(path, "/"))) {
        size_t length = strcspn(path, "/");
        if (length == 2 && strncmp(path, "..", 2) == 0) {
            go_to_parent(&spelled);
        } else if (length != 1 || path[0] != '.') {
            text_add_char(&spelled, '/');
            text_append(&spelled, path, length);
        }
        path += length;
    }
    if (spelled.length == 0)
        text_add_char(&spelled, '/');
    return text_take(&spelled);
}

static void clear_items(struct string_list *items)
{
    for (size_t i = 0; i < items->count; i++)
        free(items->items[i]);
    free(items->items);
    *items = (struct string_list){0};
}

bool state_has(const struct state *state, enum state_list list, const char *item)
{
    for (size_t i = 0; i < state->items[list].count; i++)
        if (strcmp(state->items[list].items[i], item) == 0)
            return true;
    return false;
}

static void gather_items(struct state *state, enum state_list list)
{
    const struct string_list *configured =
        list == STATE_DISKS ? &state->config->node.disks : &state->config->node.listen;
    json_t *changes = json_object_get(state->root, list_names[list]);
    struct string_list *items = &state->items[list];

    clear_items(items);
    for (size_t i = 0; i < configured->count; i++) {
        const char *written = configured->items[i];
        char *item = list == STATE_DISKS ? state_spell_path(written) : xstrdup(written);
        if (json_is_false(json_object_get(changes, item)) || state_has(state, list, item))
            free(item);
        else
            *ARRAY_PUSH(items->items, items->count) = item;
    }
    const char *item;
    json_t *present;
    json_object_foreach(changes, item, present) {
        if (json_is_true(present) && !state_has(state, list, item))
            *ARRAY_PUSH(items->items, items->count) = xstrdup(item);
    }
}

static enum status parse(struct state *state, const struct text *content, struct error *error)
{
    json_error_t cause;
    int version;
    json_int_t features;

    state->root = json_loadb(text_string(content), content->length, 0, &cause);
    if (!state->root ||
        json_unpack_ex(state->root, &cause, 0, "{s:i, s:I, s:{}, s:{}}", "version", &version,
                       "features", &features, list_names[0], list_names[1]) != 0)
        return error_set(error, STATUS_CORRUPT,
                         "%s is damaged: %s. Put the node's disks and addresses in its config, and "
                         "remove this file",
                         state->path, cause.text);
    if (version != STATE_VERSION || features != 0)
        return error_set(error, STATUS_UNSUPPORTED,
                         "%s has a later format than this build reads. Upgrade it", state->path);
    return STATUS_OK;
}

enum status state_load(const struct config *config, struct state **out, struct error *error)
{
    struct state *state = xcalloc(1, sizeof *state);
    state->config = config;
    state->path = xasprintf("%s/node.json", config->node.state_dir);

    struct text content = {0};
    enum status status = file_read(state->path, MAX_FILE_BYTES, &content, error);
    if (status == STATUS_OK) {
        status = parse(state, &content, error);
    } else if (status == STATUS_NOT_FOUND) {
        state->root = json_pack("{s:i, s:i, s:{}, s:{}}", "version", STATE_VERSION, "features", 0,
                                list_names[0], list_names[1]);
        status = STATUS_OK;
    }
    text_free(&content);
    if (status != STATUS_OK) {
        state_free(state);
        return status;
    }
    for (enum state_list list = 0; list < STATE_LISTS; list++)
        gather_items(state, list);
    *out = state;
    return STATUS_OK;
}

void state_free(struct state *state)
{
    for (enum state_list list = 0; list < STATE_LISTS; list++)
        clear_items(&state->items[list]);
    json_decref(state->root);
    free(state->path);
    free(state);
}

const struct string_list *state_items(const struct state *state, enum state_list list)
{
    return &state->items[list];
}

static enum status save(const struct state *state, const json_t *root, struct error *error)
{
    TRY(file_make_directories(state->config->node.state_dir, 0700, error));
    char *content = json_dumps(root, JSON_INDENT(2));
    if (!content)
        return error_set(error, STATUS_IO, "cannot encode %s", state->path);
    enum status status = file_write(state->path, content, strlen(content), 0600, error);
    free(content);
    return status;
}

enum status state_set(struct state *state, enum state_list list, const char *item, bool present,
                      struct error *error)
{
    if (state_has(state, list, item) == present)
        return STATUS_OK;

    /* Undoing an earlier change leaves the say to the config again. */
    json_t *next = json_deep_copy(state->root);
    json_t *changes = json_object_get(next, list_names[list]);
    json_object_del(changes, item);
    json_t *previous = state->root;
    state->root = next;
    gather_items(state, list);

    enum status status = STATUS_OK;
    if (state_has(state, list, item) != present &&
        json_object_set_new(changes, item, json_boolean(present)) != 0)
        status = error_set(error, STATUS_INVALID, "%s is not valid UTF-8", item);
    if (status == STATUS_OK)
        status = save(state, next, error);
    state->root = status == STATUS_OK ? next : previous;
    json_decref(status == STATUS_OK ? previous : next);
    gather_items(state, list);
    return status;
}
