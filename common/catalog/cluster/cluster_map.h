/* The catalog's record of the cluster: nodes, their paths and disks, classes and settings. */
#pragma once

#include "common/catalog/cluster/classes.h"
#include "common/catalog/cluster/disk_state.h"
#include "common/catalog/cluster/head.h"
#include "common/catalog/cluster/master_keys.h"

struct map_path {
    char *address;
    char *local; /* the address to connect from, or "" */
    uint32_t weight;
};

struct map_node {
    uint32_t id;
    struct id uuid;
    char *name;
    char *zone;
    uint32_t zone_id; /* equal for equal zones, from 1 */
    bool removed;     /* its certificate is revoked */
    struct map_path *paths;
    size_t path_count;
};

struct map_disk {
    uint32_t id;
    struct id uuid;
    uint32_t node;
    char *path; /* where it was last seen, for people */
    enum disk_state state;
    char label[DISK_LABEL_SIZE]; /* may be empty */
    uint32_t barred_classes;     /* a bit for each whose disks have another label */
};

struct map_setting {
    char *name;
    char *value;
};

/* Nodes and disks are in order of id, which counts from 1 and is never reused. */
struct cluster_map {
    struct cluster_head head;
    struct map_node *nodes;
    size_t node_count;
    struct map_disk *disks;
    size_t disk_count;
    struct map_setting *settings;
    size_t setting_count;
    struct master_key_row *keys;
    size_t key_count;
    struct class_entry classes[CLASS_COUNT];
};

/* Fills a zeroed map. Free it whatever the outcome. */
enum status cluster_map_load(struct db *db, struct cluster_map *map);
void cluster_map_free(struct cluster_map *map);

/* Whether the map is still the one that was loaded. It is a lookup, so a commit checks it. */
bool cluster_map_is_current(struct db *db, const struct cluster_map *map);

/* Adds the nodes and disks that `map` lacks and `other` has, as removed and retired. A map from an
 * old copy of the catalog thus still has an entry for each id that is in use. */
void cluster_map_extend(struct cluster_map *map, const struct cluster_map *other);

/* NULL if there is none. A name finds no removed node. */
const struct map_node *map_node_by_id(const struct cluster_map *map, uint32_t id);
const struct map_node *map_node_by_name(const struct cluster_map *map, const char *name);
const struct map_disk *map_disk_by_id(const struct cluster_map *map, uint32_t id);
const struct map_disk *map_disk_by_uuid(const struct cluster_map *map, const struct id *uuid);

size_t node_path_count(struct db *db, uint32_t node);
enum status node_find(struct db *db, const struct id *uuid, uint32_t *id);

/* Changes. Each gives STATUS_EXISTS or STATUS_NOT_FOUND where that applies. */
enum status node_insert(struct db *db, const struct id *uuid, const char *name, const char *zone,
                        uint32_t *id);
enum status node_mark_removed(struct db *db, uint32_t node); /* retires its disks */
enum status path_set(struct db *db, uint32_t node, const struct map_path *path);
enum status paths_set(struct db *db, uint32_t node, const struct map_path *paths, size_t count);
enum status path_delete(struct db *db, uint32_t node, const char *address);
enum status disk_insert(struct db *db, const struct id *uuid, uint32_t node, const char *path,
                        enum disk_state state, uint32_t *id);

struct new_disk {
    struct id uuid;
    const char *path;
    enum disk_state state;
    const char *label; /* may be NULL */
};

/* The same for many, in as many round trips. Their ids follow each other. */
enum status disks_insert(struct db *db, uint32_t node, const struct new_disk *disks, size_t count,
                         uint32_t *first_id);

enum status disk_set_state(struct db *db, uint32_t disk, enum disk_state state);

/* The same with no round trip, for a disk that is known to exist. */
enum status disk_store_state(struct db *db, uint32_t disk, enum disk_state state);
enum status disk_set_location(struct db *db, uint32_t disk, uint32_t node, const char *path);
enum status disk_set_label(struct db *db, uint32_t disk, const char *label); /* "" unsets */
enum status setting_set(struct db *db, const char *name, const char *value); /* NULL unsets */
