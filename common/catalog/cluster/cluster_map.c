#include "common/catalog/cluster/cluster_map.h"

#include "common/base/util.h"
#include "common/catalog/cluster/disk_watch.h"
#include "common/catalog/engine/one_row.h"
#include "common/catalog/engine/sets.h"

static const char nodes_sql[] = "SELECT id, uuid, name, zone, removed FROM nodes ORDER BY id";
static const char paths_sql[] =
    "SELECT node, address, local_address, weight FROM paths ORDER BY node, address";
static const char disks_sql[] = "SELECT id, uuid, node, path, state, label FROM disks ORDER BY id";
static const char settings_sql[] = "SELECT name, value FROM settings ORDER BY name";

/* A zone is numbered after its first node. */
static uint32_t zone_number(const struct cluster_map *map, const char *zone)
{
    size_t first = 0;
    while (strcmp(map->nodes[first].zone, zone) != 0)
        first++;
    return map->nodes[first].id;
}

/* Both are in order of node. */
static enum status load_paths(struct db *db, struct cluster_map *map)
{
    struct query *query = db_lookup(db, DB_QUESTION(paths_sql));
    size_t at = 0;

    while (query_next(query)) {
        while (at < map->node_count && map->nodes[at].id < query_int(query, 0))
            at++;
        if (at == map->node_count || map->nodes[at].id != query_int(query, 0))
            continue;
        *ARRAY_PUSH(map->nodes[at].paths, map->nodes[at].path_count) = (struct map_path){
            .address = xstrdup(query_text(query, 1)),
            .local = xstrdup(query_text(query, 2)),
            .weight = (uint32_t)query_int(query, 3),
        };
    }
    return query_end(query);
}

static enum status load_nodes(struct db *db, struct cluster_map *map)
{
    struct query *query = db_lookup(db, DB_QUESTION(nodes_sql));
    while (query_next(query)) {
        struct map_node *node = ARRAY_PUSH(map->nodes, map->node_count);
        node->id = (uint32_t)query_int(query, 0);
        node->uuid = query_id(query, 1);
        node->name = xstrdup(query_text(query, 2));
        node->zone = xstrdup(query_text(query, 3));
        node->zone_id = zone_number(map, node->zone);
        node->removed = query_int(query, 4) != 0;
    }
    return query_end(query);
}

static enum status load_disks(struct db *db, struct cluster_map *map)
{
    struct query *query = db_lookup(db, DB_QUESTION(disks_sql));
    while (query_next(query)) {
        struct map_disk *disk = ARRAY_PUSH(map->disks, map->disk_count);
        *disk = (struct map_disk){
            .id = (uint32_t)query_int(query, 0),
            .uuid = query_id(query, 1),
            .node = (uint32_t)query_int(query, 2),
            .path = xstrdup(query_text(query, 3)),
            .state = (enum disk_state)query_int(query, 4),
        };
        string_copy(disk->label, sizeof disk->label, query_text(query, 5));
        disk->barred_classes = classes_barred_by(map->classes, disk->label);
    }
    return query_end(query);
}

static enum status load_settings(struct db *db, struct cluster_map *map)
{
    struct query *query = db_lookup(db, DB_QUESTION(settings_sql));
    while (query_next(query))
        *ARRAY_PUSH(map->settings, map->setting_count) = (struct map_setting){
            .name = xstrdup(query_text(query, 0)),
            .value = xstrdup(query_text(query, 1)),
        };
    return query_end(query);
}

enum status cluster_map_load(struct db *db, struct cluster_map *map)
{
    cluster_head_prefetch(db);
    db_prefetch(db, DB_QUESTION(nodes_sql));
    db_prefetch(db, DB_QUESTION(paths_sql));
    db_prefetch(db, DB_QUESTION(disks_sql));
    db_prefetch(db, DB_QUESTION(settings_sql));
    classes_prefetch(db);
    TRY(master_keys_load(db, &map->keys, &map->key_count));
    TRY(cluster_head_load(db, &map->head));
    TRY(load_nodes(db, map));
    TRY(load_paths(db, map));
    TRY(classes_load(db, map->classes));
    TRY(load_disks(db, map));
    return load_settings(db, map);
}

bool cluster_map_is_current(struct db *db, const struct cluster_map *map)
{
    return query_has_row(
        db_lookup(db, DB_QUESTION("SELECT 1 FROM " CLUSTER_ROW " WHERE generation = ?1",
                                  DB_INT(map->head.generation))));
}

void cluster_map_free(struct cluster_map *map)
{
    for (size_t i = 0; i < map->node_count; i++) {
        struct map_node *node = &map->nodes[i];
        for (size_t path = 0; path < node->path_count; path++) {
            free(node->paths[path].address);
            free(node->paths[path].local);
        }
        free(node->paths);
        free(node->name);
        free(node->zone);
    }
    for (size_t i = 0; i < map->disk_count; i++)
        free(map->disks[i].path);
    for (size_t i = 0; i < map->setting_count; i++) {
        free(map->settings[i].name);
        free(map->settings[i].value);
    }
    free(map->nodes);
    free(map->disks);
    free(map->settings);
    free(map->keys);
    *map = (struct cluster_map){0};
}

void cluster_map_extend(struct cluster_map *map, const struct cluster_map *other)
{
    while (map->node_count < other->node_count) {
        const struct map_node *lost = &other->nodes[map->node_count];
        struct map_node *node = ARRAY_PUSH(map->nodes, map->node_count);

        *node = (struct map_node){lost->id, lost->uuid, xstrdup(lost->name), xstrdup(lost->zone),
                                  .removed = true};
        node->zone_id = zone_number(map, node->zone);
    }
    while (map->disk_count < other->disk_count) {
        struct map_disk lost = other->disks[map->disk_count];

        lost.path = xstrdup(lost.path);
        lost.state = DISK_RETIRED;
        *ARRAY_PUSH(map->disks, map->disk_count) = lost;
    }
}

/* No row is ever deleted, so an id is also an index. */
const struct map_node *map_node_by_id(const struct cluster_map *map, uint32_t id)
{
    return id >= 1 && id <= map->node_count ? &map->nodes[id - 1] : NULL;
}

const struct map_disk *map_disk_by_id(const struct cluster_map *map, uint32_t id)
{
    return id >= 1 && id <= map->disk_count ? &map->disks[id - 1] : NULL;
}

const struct map_node *map_node_by_name(const struct cluster_map *map, const char *name)
{
    for (size_t i = 0; i < map->node_count; i++) {
        if (!map->nodes[i].removed && strcmp(map->nodes[i].name, name) == 0)
            return &map->nodes[i];
    }
    return NULL;
}

const struct map_disk *map_disk_by_uuid(const struct cluster_map *map, const struct id *uuid)
{
    for (size_t i = 0; i < map->disk_count; i++) {
        if (id_equal(&map->disks[i].uuid, uuid))
            return &map->disks[i];
    }
    return NULL;
}

/* Ends every change: STATUS_NOT_FOUND if the last statement met no row. */
static enum status announce_change(struct db *db)
{
    return db_changes(db) ? cluster_map_changed(db) : STATUS_NOT_FOUND;
}

static bool node_is_member(struct db *db, uint32_t node)
{
    return db_exists(db, "SELECT 1 FROM nodes WHERE id = ?1 AND removed = 0", DB_INT(node));
}

size_t node_path_count(struct db *db, uint32_t node)
{
    int64_t count = 0;

    db_select_int(db, &count, "SELECT COUNT(*) FROM paths WHERE node = ?1", DB_INT(node));
    return (size_t)count;
}

enum status node_find(struct db *db, const struct id *uuid, uint32_t *id)
{
    int64_t found = 0;

    TRY(db_select_int(db, &found, "SELECT id FROM nodes WHERE uuid = ?1", DB_ID(uuid)));
    *id = (uint32_t)found;
    return STATUS_OK;
}

enum status node_insert(struct db *db, const struct id *uuid, const char *name, const char *zone,
                        uint32_t *id)
{
    if (db_exists(db, "SELECT 1 FROM nodes WHERE uuid = ?1 OR (name = ?2 AND removed = 0)",
                  DB_ID(uuid), DB_TEXT(name)))
        return STATUS_EXISTS;

    int64_t next = 0;
    TRY(db_select_int(db, &next, "SELECT COALESCE(MAX(id), 0) + 1 FROM nodes"));
    TRY(db_execute(db, "INSERT INTO nodes (id, uuid, name, zone) VALUES (?1, ?2, ?3, ?4)",
                   DB_INT(next), DB_ID(uuid), DB_TEXT(name), DB_TEXT(zone)));
    *id = (uint32_t)next;
    return announce_change(db);
}

enum status node_mark_removed(struct db *db, uint32_t node)
{
    TRY(db_execute(db, "UPDATE disks SET state = ?2 WHERE node = ?1", DB_INT(node),
                   DB_INT(DISK_RETIRED)));
    TRY(db_execute(db, "DELETE FROM paths WHERE node = ?1", DB_INT(node)));
    TRY(db_execute(db, "UPDATE nodes SET removed = 1 WHERE id = ?1 AND removed = 0", DB_INT(node)));
    return announce_change(db);
}

enum status paths_set(struct db *db, uint32_t node, const struct map_path *paths, size_t count)
{
    if (!node_is_member(db, node))
        return STATUS_NOT_FOUND;
    for (const struct map_path *path = paths; path < paths + count; path++)
        TRY(db_execute(db,
                       "INSERT INTO paths (node, address, local_address, weight)"
                       " VALUES (?1, ?2, ?3, ?4) ON CONFLICT (node, address)"
                       " DO UPDATE SET local_address = ?3, weight = ?4",
                       DB_INT(node), DB_TEXT(path->address),
                       DB_TEXT(path->local ? path->local : ""), DB_INT(path->weight)));
    return cluster_map_changed(db);
}

enum status path_set(struct db *db, uint32_t node, const struct map_path *path)
{
    return paths_set(db, node, path, 1);
}

enum status path_delete(struct db *db, uint32_t node, const char *address)
{
    TRY(db_execute(db, "DELETE FROM paths WHERE node = ?1 AND address = ?2", DB_INT(node),
                   DB_TEXT(address)));
    return announce_change(db);
}

static const char uuid_sql[] = "SELECT 1 FROM disks WHERE uuid = ?1";

static bool any_is_known(struct db *db, const struct new_disk *disks, size_t count)
{
    bool is_known = false;

    for (size_t i = 0; i < count; i++)
        db_prefetch(db, DB_QUESTION(uuid_sql, DB_ID(&disks[i].uuid)));
    for (size_t i = 0; i < count; i++) {
        is_known |= query_has_row(db_lookup(db, DB_QUESTION(uuid_sql, DB_ID(&disks[i].uuid))));
        for (size_t earlier = 0; earlier < i; earlier++)
            is_known |= id_equal(&disks[earlier].uuid, &disks[i].uuid);
    }
    return is_known;
}

enum status disks_insert(struct db *db, uint32_t node, const struct new_disk *disks, size_t count,
                         uint32_t *first_id)
{
    if (!node_is_member(db, node))
        return STATUS_NOT_FOUND;
    if (any_is_known(db, disks, count))
        return STATUS_EXISTS;

    int64_t next = 0;
    TRY(db_select_int(db, &next, "SELECT COALESCE(MAX(id), 0) + 1 FROM disks"));
    *first_id = (uint32_t)next;
    for (const struct new_disk *disk = disks; disk < disks + count; disk++, next++)
        TRY(db_execute(db,
                       "INSERT INTO disks (id, uuid, node, path, state, label)"
                       " VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
                       DB_INT(next), DB_ID(&disk->uuid), DB_INT(node), DB_TEXT(disk->path),
                       DB_INT(disk->state), DB_TEXT(disk->label ? disk->label : "")));
    return cluster_map_changed(db);
}

enum status disk_insert(struct db *db, const struct id *uuid, uint32_t node, const char *path,
                        enum disk_state state, uint32_t *id)
{
    return disks_insert(db, node, &(struct new_disk){*uuid, path, state, NULL}, 1, id);
}

#define SET_DISK_STATE "UPDATE disks SET state = ?2 WHERE id = ?1"

enum status disk_set_state(struct db *db, uint32_t disk, enum disk_state state)
{
    TRY(db_execute(db, SET_DISK_STATE, DB_INT(disk), DB_INT(state)));
    return announce_change(db);
}

enum status disk_store_state(struct db *db, uint32_t disk, enum disk_state state)
{
    TRY(db_execute(db, SET_DISK_STATE, DB_INT(disk), DB_INT(state)));
    return cluster_map_changed(db);
}

enum status disk_set_location(struct db *db, uint32_t disk, uint32_t node, const char *path)
{
    if (!node_is_member(db, node))
        return STATUS_NOT_FOUND;
    if (db_exists(db, "SELECT 1 FROM disks WHERE id = ?1 AND node <> ?2", DB_INT(disk),
                  DB_INT(node)))
        TRY(disk_walk_after_move(db, disk));
    TRY(db_execute(db, "UPDATE disks SET node = ?2, path = ?3 WHERE id = ?1", DB_INT(disk),
                   DB_INT(node), DB_TEXT(path)));
    return announce_change(db);
}

enum status disk_set_label(struct db *db, uint32_t disk, const char *label)
{
    TRY(db_execute(db, "UPDATE disks SET label = ?2 WHERE id = ?1", DB_INT(disk), DB_TEXT(label)));
    return announce_change(db);
}

enum status setting_set(struct db *db, const char *name, const char *value)
{
    if (value)
        TRY(db_execute(db,
                       "INSERT INTO settings (name, value) VALUES (?1, ?2)"
                       " ON CONFLICT (name) DO UPDATE SET value = ?2",
                       DB_TEXT(name), DB_TEXT(value)));
    else
        TRY(db_execute(db, "DELETE FROM settings WHERE name = ?1", DB_TEXT(name)));
    return announce_change(db);
}
