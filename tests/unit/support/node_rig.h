/* A whole node with one disk, asked over TLS as gateways and repaird ask it. */
#pragma once

#include "storaged/node.h"
#include "tests/unit/support/net_rig.h"
#include "tests/unit/support/storaged_rig.h"

struct node_rig {
    struct rig_authority authority;
    struct config config;
    struct tls *node_tls;
    struct tls *client_tls;
    struct loop *loop;
    struct node node;
    struct rpc_client *client;
    struct address address;
    int reserved_fd;
    struct id disk; /* that requests name */

    /* Of the last ask. */
    bool answered;
    enum status status;
    Node__Reply *reply;
    struct slice payload;
};

extern struct node_rig rig;

/* A fixture. Each test configures what it needs, and then calls start_node(). */
void node_rig_set_up(void);
void node_rig_tear_down(void);

/* A bound socket that does not listen keeps a port from other programs, but not from the node. */
int reserve_address(struct address *address, char text[ADDRESS_TEXT_SIZE]);

void start_node(void);
void stop_node(void);
void configure(const char *key, const char *value);
struct id format_disk(const char *path, struct id cluster);
enum status ask(Node__Request__OpCase op, void *message);

/* It lasts for the next few calls. */
Node__Copy *copy_of(uint32_t number);

void send_put(uint32_t number, size_t length, size_t missing_sum_bytes, rpc_done_cb *done);
enum status ask_put(uint32_t number, size_t length, size_t missing_sum_bytes);
enum status ask_get(uint32_t number, uint32_t offset, uint32_t length);
enum status ask_delete(uint32_t number, uint64_t epoch, uint64_t sequence);
const Node__NodeReport *ask_status(uint64_t epoch, uint64_t sequence);

/* NULL if the node does not list the directory. */
const Node__DiskReport *report_on(const char *name);

bool is_online(const char *name);
void assert_offline(const char *name, const char *reason);
enum status ask_add(const char *name, bool adopt);
struct superblock superblock_of(const char *path);
