/* `pod node` and `pod ready`: a storage pod's side. Disks are formatted only for a node that the
 * catalog lacks, so a blank volume never takes the place of one that was lost. */
#include <signal.h>

#include "common/base/file.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"
#include "storectl/pod/pod.h"
#include "storectl/server/supervisor.h"

#define READY_FILE "has-been-ready"

struct arrival {
    struct invocation *run;
    struct server *pod;
    const char *secret;
    struct text private_key;
    struct text public_key;
};

static enum status ask(struct invocation *run, const struct site *site, const struct key_files *own,
                       const json_t *request, json_t **reply)
{
    SCOPED_STRING *ca = site_path(site, "ca/ca.crt");
    SCOPED_CHANNEL channel = {0};
    uint8_t pin[TOKEN_PIN_BYTES];

    signal(SIGPIPE, SIG_IGN);
    TRY(token_pin_of_file(ca, pin, &run->error));
    if (channel_connect_to(&channel, option_text(run, "registrar"), pin, own, &run->error) !=
        STATUS_OK)
        return error_set(&run->error, STATUS_UNKNOWN, "cannot reach the registrar: %s",
                         run->error.message);
    enum status status = channel_ask(&channel, request, reply, &run->error);
    if (status != STATUS_OK && !*reply)
        return error_set(&run->error, STATUS_UNKNOWN, "the registrar did not answer");
    return status;
}

static json_t *new_request(const struct arrival *arrival, const char *verb)
{
    return object_of("verb", verb, "secret", arrival->secret, "name", arrival->pod->name, "address",
                     option_text(arrival->run, "address"), NULL);
}

static bool is_ours(const struct server *pod, const json_t *superblock)
{
    return member_is(superblock, "cluster", id_text(&pod->site.cluster).chars);
}

/* What the disks say of the node: {uuid, zone, is_blank, unreadable}. A disk that is neither blank
 * nor ours is left for the node to report. */
static json_t *survey_disks(const struct server *pod)
{
    json_t *found = json_pack("{s:b}", "is_blank", true);

    for (size_t i = pod->disks.count; i-- > 0;) {
        json_auto_t *superblock = disk_read_superblock(pod->disks.items[i]);
        struct error cause;
        bool is_blank;
        if (disk_check_blank(pod->disks.items[i], &is_blank, &cause) != STATUS_OK)
            set_text(found, "unreadable", cause.message);
        if (!is_blank)
            json_object_set_new(found, "is_blank", json_false());
        if (is_ours(pod, superblock)) {
            set_text(found, "uuid", member_text(superblock, "node"));
            set_text(found, "zone", member_text(superblock, "zone"));
        }
    }
    return found;
}

/* A try that was cut short may have formatted some. */
static enum status plan_disk(const struct server *pod, json_t *node, const char *path)
{
    json_auto_t *superblock = disk_read_superblock(path);
    bool is_blank;

    TRY(disk_check_blank(path, &is_blank, pod->error));
    if (is_blank) {
        node_plan_add_disk(node, path);
        return STATUS_OK;
    }
    if (!is_ours(pod, superblock) || !member_is(superblock, "node", member_text(node, "uuid")))
        return error_set(pod->error, STATUS_EXISTS,
                         "%s is a new node, but its volume at %s %s. Give it a blank one",
                         pod->name, path,
                         !superblock                ? "is not empty"
                         : is_ours(pod, superblock) ? "is another node's"
                                                    : "is another cluster's");
    json_array_append_new(member(node, "disks"),
                          object_of("uuid", member_text(superblock, "disk"), "path", path, NULL));
    return STATUS_OK;
}

static enum status enrol(const struct arrival *arrival, const json_t *found, const char *zone)
{
    const struct server *pod = arrival->pod;
    json_auto_t *node = node_plan_new(pod->name, zone);
    json_auto_t *request = new_request(arrival, "enrol");
    json_auto_t *reply = NULL;
    size_t i;
    const json_t *disk;

    set_text(node, "cluster", id_text(&pod->site.cluster).chars);
    if (member(found, "uuid"))
        set_text(node, "uuid", member_text(found, "uuid"));
    for (i = 0; i < pod->disks.count; i++)
        TRY(plan_disk(pod, node, pod->disks.items[i]));
    json_array_foreach(member(node, "disks"), i, disk) {
        TRY(server_format_disk(pod, node, disk));
        failpoint("pod.format");
    }

    json_object_set(request, "node", node);
    TRY(ask(arrival->run, &pod->site, NULL, request, &reply));
    say("%s is a new node, in zone %s.", pod->name, zone);
    return STATUS_OK;
}

static enum status store(const struct server *pod, const char *name, const char *content)
{
    SCOPED_STRING *home = site_path(&pod->site, "config/%s", pod->name);
    SCOPED_STRING *path = xasprintf("%s/%s", home, name);

    TRY(file_make_directories(home, 0700, pod->error));
    return file_write(path, content, strlen(content), 0600, pod->error);
}

static enum status write_node(const struct arrival *arrival, const json_t *reply)
{
    struct server *pod = arrival->pod;
    SCOPED_STRING *ready = site_path(&pod->site, READY_FILE);
    json_auto_t *node = node_plan_new(pod->name, member_text(reply, "zone"));

    node_plan_add_path(node, option_text(arrival->run, "listen"), NULL);
    for (size_t i = 0; i < pod->disks.count; i++) {
        struct error cause;
        bool is_blank;
        node_plan_add_disk(node, pod->disks.items[i]);
        if (disk_check_blank(pod->disks.items[i], &is_blank, &cause) != STATUS_OK)
            complain("warning: %s", cause.message);
        if (is_blank)
            complain("warning: the volume at %s is blank, and is not used. `storectl status` says "
                     "what to do",
                     pod->disks.items[i]);
    }
    if (member(reply, "warning"))
        complain("warning: %s", member_text(reply, "warning"));

    TRY(file_remove_tree(ready, pod->error));
    TRY(store(pod, "tls.key", arrival->private_key.data));
    TRY(store(pod, "tls.crt", member_text(reply, "certificate")));
    TRY(store(pod, CONFIG_FILE_NAME, ""));
    TRY(store(pod, "address", option_text(arrival->run, "address")));
    pod->site.keeps_certificates = true;
    return site_write_node(&pod->site, node, pod->error);
}

static enum status identify(const struct arrival *arrival, json_t *found, json_t **reply)
{
    json_auto_t *request = new_request(arrival, "identify");

    set_text(request, "key", arrival->public_key.data);
    set_text(request, "host", option_text(arrival->run, "host"));
    set_text(request, "zone", arrival->pod->zone);
    json_object_update(request, found);
    return ask(arrival->run, &arrival->pod->site, NULL, request, reply);
}

static enum status try_to_arrive(const struct arrival *arrival)
{
    json_auto_t *found = survey_disks(arrival->pod);
    json_auto_t *first = NULL;
    json_auto_t *second = NULL;

    TRY(identify(arrival, found, &first));
    if (member(first, "certificate"))
        return write_node(arrival, first);
    TRY(enrol(arrival, found, member_text(first, "zone")));

    json_auto_t *formatted = survey_disks(arrival->pod);
    TRY(identify(arrival, formatted, &second));
    if (!member(second, "certificate"))
        return error_set(arrival->pod->error, STATUS_UNKNOWN, "the node is not listed yet");
    return write_node(arrival, second);
}

enum status run_pod_node(struct invocation *run)
{
    SCOPED_SERVER pod = {0};
    struct arrival arrival = {.run = run, .pod = &pod};
    struct error last = {0};

    TRY(pod_open(run, (const char *[]){"name", "address", "listen", "registrar", NULL}, &pod));
    TRY(pod_read_join_secret(run, &arrival.secret));
    for (size_t i = 0; i < pod.disks.count; i++) {
        if (!path_exists(pod.disks.items[i]))
            return wrong_usage(run, "no volume is mounted at %s", pod.disks.items[i]);
    }
    interrupt_defer();

    enum status status = key_pair_generate(&arrival.private_key, &arrival.public_key, pod.error);
    while (status == STATUS_OK && (status = try_to_arrive(&arrival)) == STATUS_UNKNOWN)
        status = pod_wait(pod.error, &last);
    text_free(&arrival.private_key);
    text_free(&arrival.public_key);
    return status;
}

enum status run_pod_ready(struct invocation *run)
{
    SCOPED_SITE site = {.dir = absolute_path(run->arguments[0])};
    SCOPED_STRING *name = NULL;
    if (!option_given(run, "registrar"))
        return wrong_usage(run, "--registrar is missing");
    TRY(pod_find_daemon(&site, &name, &run->error));

    SCOPED_STRING *certificate = site_path(&site, "config/%s/tls.crt", name);
    SCOPED_STRING *key = site_path(&site, "config/%s/tls.key", name);
    SCOPED_STRING *address_path = site_path(&site, "config/%s/address", name);
    SCOPED_STRING *ready = site_path(&site, READY_FILE);
    SCOPED_TEXT address = {0};
    TRY(file_read(address_path, ADDRESS_TEXT_SIZE, &address, &run->error));

    bool is_starting = !path_exists(ready);
    json_auto_t *request = object_of("verb", "check", "address", text_string(&address), NULL);
    json_auto_t *reply = NULL;
    json_object_set_new(request, "is_starting", json_boolean(is_starting));
    TRY(ask(run, &site, &(struct key_files){certificate, key}, request, &reply));
    say("ok");
    return is_starting ? file_write(ready, "", 0, 0600, &run->error) : STATUS_OK;
}
