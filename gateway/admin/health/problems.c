#include "gateway/admin/health/problems.h"

#include <string.h>

#include "common/base/clock.h"
#include "common/base/telemetry/expiry.h"
#include "common/base/text.h"
#include "common/base/util.h"

#define BACKLOG_WARNING_SHARE 0.25

enum {
    TARGET_PATIENCE_MS = 5000,
    DROPS_SHOWN_MS = 3600000,
    MAX_JOURNAL_LAG_MS = 5000,
    REPLICATION_PATIENCE_MS = 10000,
    MAX_NAMED_LINKS = 8,
    NEARLY_FULL_PERCENT = 90,
    MAX_NAMED_DAEMONS = 8
};

enum severity {
    CRITICAL,
    WARNING
};

struct findings {
    const json_t *status;
    enum supervisor supervisor;
    json_t *lists[2]; /* by severity */
};

static const char *text_of(const json_t *object, const char *name)
{
    const char *text = json_string_value(json_object_get(object, name));
    return text ? text : "";
}

static long long number_of(const json_t *object, const char *name)
{
    return json_integer_value(json_object_get(object, name));
}

static bool is(const json_t *object, const char *name, const char *text)
{
    return strcmp(text_of(object, name), text) == 0;
}

static bool is_set(const json_t *object, const char *name)
{
    return json_is_true(json_object_get(object, name));
}

static long long stripes(const struct findings *findings, const char *kind)
{
    return number_of(json_object_get(findings->status, "stripes"), kind);
}

/* Takes the references. */
static void add(struct findings *findings, enum severity severity, json_t *problem, json_t *remedy,
                json_t *command)
{
    json_array_append_new(findings->lists[severity],
                          json_pack("{s:s, s:o, s:o, s:o}", "severity",
                                    severity == CRITICAL ? "critical" : "warning", "problem",
                                    problem, "remedy", remedy, "command", command));
}

/* `name` is the daemon's, or its zone's. */
static json_t *start_command(const struct findings *findings, const char *program, const char *name)
{
    if (findings->supervisor == SUPERVISOR_SERVER)
        return json_string("systemctl start stripestore-server");
    if (findings->supervisor == SUPERVISOR_DEV)
        return json_sprintf("storectl dev start \"$STRIPESTORE_DIR\" %s", name);
    return json_sprintf("systemctl start stripestore-%s", program);
}

static void check_data(struct findings *findings)
{
    const json_t *status = findings->status;

    if (is_set(json_object_get(status, "catalog"), "fenced"))
        add(findings, CRITICAL,
            json_string("the catalog is older than the nodes know it to be, as after a restore "
                        "from a backup, so it is read-only and nothing is deleted"),
            json_string("Stop the daemons, and put the newest catalog back; or move this one away, "
                        "and rebuild it with `storectl recover`. To give up what was written since "
                        "instead, run `storectl catalog accept`."),
            json_string("storectl recover --help"));
    else if (!is_set(status, "writable") &&
             !is_set(json_object_get(status, "encryption"), "lacks_keys"))
        add(findings, CRITICAL, json_string("too few disks are up to take writes"),
            json_string("Bring nodes back, or add disks."),
            json_string("storectl disk add NODE PATH"));

    if (stripes(findings, "lost") > 0)
        add(findings, CRITICAL,
            json_sprintf("stripes that the disks in reach cannot decode: %lld",
                         stripes(findings, "lost")),
            json_string("They are kept, and heal when disks return. This lists their objects."),
            json_string("storectl status --lost"));
    if (number_of(status, "repairds") == 0)
        add(findings, WARNING,
            json_string("no repaird is running, so nothing is repaired or reclaimed"),
            json_string("Start it on its host."), start_command(findings, "repaird", "repaird"));
}

static void check_providers(struct findings *findings)
{
    size_t i;
    const json_t *provider;

    json_array_foreach(json_object_get(findings->status, "failing_providers"), i, provider)
        add(findings, WARNING,
            json_sprintf("the identity provider %s failed: %s", text_of(provider, "url"),
                         text_of(provider, "problem")),
            json_string("Look at it, and at this gateway's [oidc] or [ldap]. Sessions that have "
                        "begun go on. This is shown until it answers, or for five minutes."),
            json_string("storectl status"));
}

static void check_classes(struct findings *findings)
{
    size_t i;
    const json_t *item;

    json_array_foreach(json_object_get(findings->status, "classes"), i, item) {
        if (!is_set(item, "fits_disks"))
            add(findings, WARNING,
                json_sprintf("%s cannot keep to its disks: %s", text_of(item, "name"),
                             text_of(item, "problem")),
                json_string("Its stripes are narrower, or lie on other disks. Label more disks, or "
                            "give the class another layout."),
                json_sprintf("storectl disk label DISK %s", text_of(item, "disks")));
    }
}

static void check_catalog(struct findings *findings)
{
    const json_t *catalog = json_object_get(findings->status, "catalog");

    if (number_of(catalog, "slow_ms") > 0)
        add(findings, WARNING,
            json_sprintf("writes have waited %lld s for the catalog: %s",
                         number_of(catalog, "slow_ms") / 1000, text_of(catalog, "slow_because")),
            json_string("Look at the database's host and its log. Writes go on by themselves."),
            json_string("storectl status"));
}

static void check_journal(struct findings *findings)
{
    const json_t *journal = json_object_get(findings->status, "journal");
    json_t *problem = NULL;

    if (number_of(journal, "lag_ms") > MAX_JOURNAL_LAG_MS)
        problem =
            json_sprintf("the journal is %lld s behind, so a recovery would miss those changes",
                         number_of(journal, "lag_ms") / 1000);
    else if (!is_set(journal, "has_checkpoint") && !is_set(journal, "writing_checkpoint") &&
             stripes(findings, "total") > 0)
        problem =
            json_string("the journal has no checkpoint, so this catalog could not be recovered");
    if (problem)
        add(findings, WARNING, problem,
            json_string("Its stripes need disks that are up and have room; the logs say more."),
            json_string("storectl disk list"));
}

static void check_keys(struct findings *findings)
{
    const json_t *encryption = json_object_get(findings->status, "encryption");

    if (is_set(encryption, "lacks_keys"))
        add(findings, CRITICAL,
            json_string("this gateway's key file lacks a master key that is in use"),
            json_string(
                "Copy the newest key file to it; it needs no restart. This lists the keys."),
            json_string("storectl encryption list"));

    const json_t *kms = json_object_get(encryption, "kms");
    if (is_set(kms, "failing"))
        add(findings, CRITICAL, json_string(text_of(kms, "problem")),
            json_string(text_of(kms, "master_keys_wrapped_by")[0]
                            ? "Restart no gateway or repaird until that is mended: it might not "
                              "get its master keys. Look at Vault, and at this gateway's [kms]."
                            : "Requests for SSE-KMS fail until that is mended. Look at Vault, and "
                              "at this gateway's [kms]."),
            json_string("storectl status"));

    size_t i;
    const json_t *key;
    json_array_foreach(json_object_get(encryption, "keys"), i, key) {
        long long version = number_of(key, "version");
        if (is(key, "state", "retiring"))
            add(findings, WARNING, json_sprintf("master key %lld is not yet retired", version),
                json_string("Keep it until that is finished."),
                json_sprintf("storectl encryption retire %lld", version));
    }
}

static json_t *renewal_remedy(enum certificate_kind kind)
{
    static const char *const remedies[CERTIFICATE_KIND_COUNT] = {
        [CERTIFICATE_TLS] = "Renew it, put the new files on their hosts, and send SIGHUP.",
        [CERTIFICATE_CA] = "Issue the CA's certificate again with the same key and subject, put it "
                           "on every host, and send SIGHUP.",
        [CERTIFICATE_HTTPS] = "Renew it, or have its issuer do so. Put the new files on their "
                              "hosts, and send SIGHUP.",
        [CERTIFICATE_CATALOG] = "It is PostgreSQL's, its CA's, or the one that catalog.url names. "
                                "Renew it, and reload PostgreSQL. The next connection shows it.",
    };
    return json_string(remedies[kind]);
}

/* Certificates are issued together, so all of a kind that are due make one problem. */
static void check_certificates(struct findings *findings, enum certificate_kind kind)
{
    struct text daemons = {0};
    size_t count = 0;
    int64_t first_ms = INT64_MAX;
    bool is_urgent = false;

    size_t i;
    const json_t *item;
    json_array_foreach(json_object_get(findings->status, "certificates"), i, item) {
        if (!is(item, "kind", certificate_kind_name(kind)) || !is_set(item, "due"))
            continue;
        if (count++ < MAX_NAMED_DAEMONS)
            text_printf(&daemons, "%s%s", daemons.length ? ", " : "", text_of(item, "daemon"));
        if (number_of(item, "expires_ms") < first_ms)
            first_ms = number_of(item, "expires_ms");
        is_urgent |= number_of(item, "urgent_ms") < clock_wall_ms();
    }
    if (count > MAX_NAMED_DAEMONS)
        text_printf(&daemons, " and %zu more", count - MAX_NAMED_DAEMONS);
    if (count > 0)
        add(findings, is_urgent ? CRITICAL : WARNING,
            json_sprintf("the %s certificate of %s %s on %s%s", certificate_kind_name(kind),
                         text_string(&daemons), first_ms > clock_wall_ms() ? "expires" : "expired",
                         expiry_date(first_ms).chars, count > 1 ? " or later" : ""),
            renewal_remedy(kind),
            json_string(kind == CERTIFICATE_TLS ? "storectl certificate renew"
                                                : "storectl certificate list"));
    text_free(&daemons);
}

static void check_disk(struct findings *findings, const json_t *disk)
{
    long long id = number_of(disk, "id");
    long long free_bytes = number_of(disk, "free_bytes");
    long long room = number_of(disk, "bytes") + free_bytes; /* others may share the file system */
    const char *problem = text_of(disk, "problem");
    const char *remedy;
    json_t *command;

    if (is(disk, "condition", "offline")) {
        remedy = "Mount it again. Or put a blank disk in its place, and have that rebuilt.";
        command = json_sprintf("storectl disk replace %lld", id);
    } else if (is(disk, "condition", "hung")) {
        remedy = "Check the drive and the kernel's log, and thaw its file system if that is "
                 "frozen. Or have it rebuilt on a blank disk.";
        command = json_sprintf("storectl disk replace %lld PATH", id);
    } else if (is(disk, "condition", "suspect")) {
        remedy = "Check the device, and restart its node. Or move its data to a blank disk.";
        command = json_sprintf("storectl disk replace %lld PATH", id);
    } else if (is(disk, "condition", "online") && is(disk, "state", "active") &&
               free_bytes <= room / 100 * (100 - NEARLY_FULL_PERCENT)) {
        problem = free_bytes == 0 ? "it is full" : "it is nearly full";
        remedy = "Add a disk. Or delete objects, and run `storectl compact`.";
        command = json_sprintf("storectl disk add %s PATH", text_of(disk, "node"));
    } else if (problem[0]) {
        remedy = "If that lasts, have repaird check what the disks hold.";
        command = json_string("storectl scrub --wait");
    } else {
        return;
    }
    add(findings, WARNING,
        json_sprintf("disk %lld on %s is %s: %s", id, text_of(disk, "node"),
                     text_of(disk, "condition"), problem),
        json_string(remedy), command);
}

static void check_stray(struct findings *findings, const char *node, const json_t *stray)
{
    struct text path = {0};

    text_add_shell_word(&path, text_of(stray, "path"));
    add(findings, WARNING,
        json_sprintf("%s on %s is not in use: %s", text_of(stray, "path"), node,
                     text_of(stray, "problem")),
        json_string("To use it, add it: with --adopt if it is a disk of this cluster."),
        json_sprintf("storectl disk add %s %s", node, path.data));
    text_free(&path);
}

static void check_node(struct findings *findings, const json_t *node)
{
    const char *name = text_of(node, "name");
    const char *problem = text_of(node, "problem");

    if (is(node, "state", "down")) {
        add(findings, WARNING,
            json_sprintf("node %s is down%s%s", name, problem[0] ? ": " : "", problem),
            json_sprintf("Start it on its host. If it is gone for good, run `storectl node remove "
                         "%s`.",
                         name),
            start_command(findings, "storaged", name));
        return;
    }
    if (!is_set(node, "all_paths_up"))
        add(findings, WARNING, json_sprintf("a path to %s is down: %s", name, problem),
            json_string("See which, and check its network."), json_string("storectl paths"));

    size_t i;
    const json_t *item;
    json_array_foreach(json_object_get(node, "disks"), i, item)
        check_disk(findings, item);
    json_array_foreach(json_object_get(node, "strays"), i, item)
        check_stray(findings, name, item);
}

/* A zone that is down is one problem, not one for each of its nodes. */
static void check_zone(struct findings *findings, const json_t *zone)
{
    const char *name = text_of(zone, "name");
    struct text down = {0};
    const char *cause = "";

    size_t i;
    const json_t *node;
    json_array_foreach(json_object_get(findings->status, "nodes"), i, node) {
        if (is(node, "zone", name) && is(zone, "state", "down")) {
            text_printf(&down, "%s%s", down.length ? ", " : "", text_of(node, "name"));
            cause = text_of(node, "problem");
        } else if (is(node, "zone", name)) {
            check_node(findings, node);
        }
    }
    if (down.length)
        add(findings, CRITICAL,
            json_sprintf("zone %s is down%s%s", name, cause[0] ? ": " : "", cause),
            json_sprintf("Start its nodes on their hosts: %s.", down.data),
            start_command(findings, "storaged", name));
    text_free(&down);
}

/* A job that is not here has no command of its own. */
static const char *job_command(const char *job)
{
    static const char *const commands[][2] = {
        {"repair", "storectl repair --wait"},           {"scrub", "storectl scrub --wait"},
        {"deep-scrub", "storectl scrub --deep --wait"}, {"compact", "storectl compact --wait"},
        {"collect", "storectl compact --wait"},         {"rebalance", "storectl rebalance --wait"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++) {
        if (strcmp(job, commands[i][0]) == 0)
            return commands[i][1];
    }
    return "storectl status";
}

static void check_jobs(struct findings *findings)
{
    const char *name;
    const json_t *job;
    json_object_foreach(json_object_get(findings->status, "jobs"), name, job) {
        if (text_of(job, "hindrance")[0])
            add(findings, WARNING,
                json_sprintf("%s cannot finish: %s", name, text_of(job, "hindrance")),
                json_string("Once the cause is gone it goes on by itself, or at once with this."),
                json_string(job_command(name)));
    }
}

static void check_target(struct findings *findings, const json_t *target)
{
    const char *name = text_of(target, "name");
    double limit_used = json_number_value(json_object_get(target, "limit_used"));
    long long backlog = number_of(target, "backlog");

    if (clock_wall_ms() - number_of(target, "dropped_at") < DROPS_SHOWN_MS)
        add(findings, CRITICAL,
            json_sprintf("target %s has lost %lld events, which were past feed.backlog_limit", name,
                         number_of(target, "dropped")),
            json_string("Bring it back, and have what reads its events list the buckets afresh. "
                        "This shows for an hour after the last loss."),
            json_string("storectl target list"));
    else if (limit_used >= BACKLOG_WARNING_SHARE)
        add(findings, WARNING,
            json_sprintf("the backlog of target %s is at %.0f%% of feed.backlog_limit", name,
                         100 * limit_used),
            json_string("Past the limit its oldest events are dropped. Bring it back, or raise the "
                        "limit."),
            json_string("storectl config set feed.backlog_limit NUMBER"));
    if (number_of(target, "trouble_ms") >= TARGET_PATIENCE_MS)
        add(findings, WARNING,
            json_sprintf("%lld changes wait for target %s: %s", backlog, name,
                         text_of(target, "trouble")),
            json_string("They are sent once it takes them. This tries it now."),
            json_sprintf("storectl target test %s", name));
}

static void check_targets(struct findings *findings)
{
    size_t i;
    const json_t *target;
    json_array_foreach(json_object_get(findings->status, "targets"), i, target)
        check_target(findings, target);
}

static void check_versions(struct findings *findings)
{
    const char *daemon = json_string_value(json_object_get(findings->status, "outdated_daemon"));

    if (daemon)
        add(findings, CRITICAL,
            json_sprintf(
                "%s runs an older version, which overlooks policies, inactive keys and KMS "
                "defaults",
                daemon),
            json_string("Stop it at once, upgrade it and start it again. Then check with this."),
            json_string("storectl status"));
}

static void check_link(struct findings *findings, const json_t *link)
{
    const char *bucket = text_of(link, "bucket");
    const char *remote = text_of(link, "remote");
    const char *there = text_of(link, "remote_bucket");

    if (number_of(link, "trouble_ms") >= REPLICATION_PATIENCE_MS)
        add(findings, WARNING,
            json_sprintf("%s cannot be replicated to %s/%s: %s", bucket, remote, there,
                         text_of(link, "trouble")),
            json_string("Its changes wait. Mend the cause; this then sends them at once."),
            json_sprintf("storectl replicate %s --wait", bucket));
    else if (is(link, "state", "incomplete"))
        add(findings, WARNING,
            json_sprintf("%s/%s is no whole copy of %s, as with %s", remote, there, bucket,
                         text_of(json_object_get(link, "pass"), "finding")),
            json_string("This compares them again, and sends what it can."),
            json_sprintf("storectl replicate %s %s/%s --mend", bucket, remote, there));
}

static void check_replication(struct findings *findings)
{
    const json_t *links = json_object_get(findings->status, "replication");
    size_t before = json_array_size(findings->lists[WARNING]);

    for (size_t i = 0; i < json_array_size(links) &&
                       json_array_size(findings->lists[WARNING]) - before < MAX_NAMED_LINKS;
         i++)
        check_link(findings, json_array_get(links, i));
}

json_t *list_problems(const json_t *status, enum supervisor supervisor)
{
    struct findings findings = {status, supervisor, {json_array(), json_array()}};
    check_data(&findings);

    size_t i;
    const json_t *zone;
    json_array_foreach(json_object_get(status, "zones"), i, zone)
        check_zone(&findings, zone);
    bool is_explained =
        json_array_size(findings.lists[CRITICAL]) + json_array_size(findings.lists[WARNING]) > 0;
    long long damaged = stripes(&findings, "damaged") +
                        number_of(json_object_get(status, "journal"), "damaged_stripes");
    if (damaged > 0 && !is_explained)
        add(&findings, WARNING, json_sprintf("stripes that lack a fragment: %lld", damaged),
            json_string("Repair rebuilds them. This waits for it, and says what holds it up."),
            json_string("storectl repair --wait"));

    check_classes(&findings);
    check_catalog(&findings);
    check_journal(&findings);
    check_keys(&findings);
    check_providers(&findings);
    check_versions(&findings);
    check_targets(&findings);
    check_jobs(&findings);
    check_replication(&findings);
    for (enum certificate_kind kind = 0; kind < CERTIFICATE_KIND_COUNT; kind++)
        check_certificates(&findings, kind);
    json_array_extend(findings.lists[CRITICAL], findings.lists[WARNING]);
    json_decref(findings.lists[WARNING]);
    return findings.lists[CRITICAL];
}
