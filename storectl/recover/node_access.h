/* The nodes and their disks, reached without the cluster's catalog. Nothing is written to them.
 *
 * A store runs on a thread of its own, over a scratch catalog that holds the disks that answered.
 * So disk numbers here are not those of the catalog that is being recovered. All of these block. */
#pragma once

#include <semaphore.h>

#include "common/stripe/store.h"
#include "storectl/recover/roll_call.h"

/* What a site's config/ says. Start from {0}. */
struct roster {
    struct site_node *nodes;
    size_t node_count;
    struct string_list repairds; /* their names */
    struct config config;        /* the first repaird's, if there is one */
};

enum status roster_load(const struct site *site, struct roster *roster, struct error *error);
void roster_free(struct roster *roster);

/* Takes NAME=HOST:PORT, to be tried beside the addresses in the node's config. */
enum status roster_add_address(struct roster *roster, const char *assignment, struct error *error);

struct reached_disk {
    struct id uuid;
    struct id node;
    bool failed;  /* it has not answered since */
    bool is_slow; /* it failed so although its node is there */
};

/* Set the first and zero the rest. */
struct node_access {
    uint64_t timeout_ms; /* for a node that is slow */

    struct id cluster_id;
    struct keyring keyring; /* all that the key file has */
    const char *key_file;
    struct reached_disk *disks; /* disk N is at N - 1 */
    size_t disk_count;
    struct watermark watermark; /* the highest that a node was told */
    struct attendance *nodes;   /* those that answered at the start, then the others */
    size_t node_count;
    size_t answered_count;
    bool has_stopped; /* one of the former went away, so nothing more is read */
    struct error stop_cause;

    struct config config;
    struct tls *tls;
    struct roll_call *roll_call;
    struct loop *loop;
    struct cluster *cluster;
    struct store *store;
};

/* Keeps its catalog in `directory`. Close it whatever the outcome. */
enum status node_access_open(struct node_access *access, const struct site *site,
                             const struct roster *roster, const char *directory,
                             struct error *error);
void node_access_close(struct node_access *access);

/* Waits until every node that answered at the start does so again, as before a second try. If one
 * does not, or after Ctrl-C, access stops: calls then fail at once, and this returns false. */
bool node_access_await_nodes(struct node_access *access);

/* sem_wait() for work on the store's thread. If that takes long, it says why. `what` completes
 * "waiting for". */
void node_access_wait(struct node_access *access, sem_t *finished, const char *what);

/* Whether the disk has answered all along. */
bool node_access_has_disk(const struct node_access *access, const struct id *uuid);
