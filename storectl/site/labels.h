/* The labels that a command line gives to a node's disks. */
#pragma once

#include "storectl/invocation.h"

/* Reads each --label, which is LABEL=DISK, or LABEL for all the disks that no other names. `disks`
 * is a list of {path}, whose members get their "label". DISK is passed through `spell`, which
 * allocates, before it is compared. */
enum status labels_take(struct invocation *run, json_t *disks, char *(*spell)(const char *path));

/* Which of `wanted`, a list of {path, label}, differ from the disks of `node`, as GET /_admin/nodes
 * describes it. Each is an argument for POST /_admin/disks/label. */
json_t *labels_to_change(const json_t *wanted, const json_t *node);
