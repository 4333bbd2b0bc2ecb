#include "gateway/admin/problems.h"

#include <stdbool.h>
#include <string.h>

enum {
    MAX_JOURNAL_LAG_MS = 5000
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

static void add(json_t *problems, json_t *problem, json_t *remedy)
{
    json_array_append_new(problems, json_pack("{s:o, s:o}", "problem", problem, "remedy", remedy));
}

static void check_data(const json_t *status, json_t *problems)
{
    const json_t *stripes = json_object_get(status, "stripes");

    if (is_set(json_object_get(status, "catalog"), "fenced"))
        add(problems,
            json_string("the catalog is older than the nodes know it to be, as after a restore "
                        "from a backup, so it is read-only and nothing is deleted"),
            json_string("Stop the daemons, and put the newest catalog back; or move this one away, "
                        "and rebuild it from the disks: storectl recover. Or, to give up what was "
                        "written since: storectl catalog accept"));
    else if (!is_set(status, "writable"))
        add(problems, json_string("too few disks are up to take writes"),
            json_string("Bring nodes back, or add disks: storectl disk add NODE PATH"));

    if (number_of(stripes, "lost") > 0)
        add(problems,
            json_sprintf("stripes that the disks in reach cannot decode: %lld",
                         number_of(stripes, "lost")),
            json_string("They are kept, and heal when disks return. To list their objects: "
                        "storectl status --lost"));
    if (number_of(status, "repairds") == 0)
        add(problems, json_string("no repaird is running, so nothing is repaired or reclaimed"),
            json_string("Start stripestore-repaird."));
}

static void check_recovery(const json_t *status, json_t *problems)
{
    const json_t *journal = json_object_get(status, "journal");
    const json_t *encryption = json_object_get(status, "encryption");
    const char *remedy = "Its stripes need disks that are up and have room; the logs say more.";

    if (number_of(journal, "lag_ms") > MAX_JOURNAL_LAG_MS)
        add(problems,
            json_sprintf("the journal is %lld s behind, so a recovery would miss those changes",
                         number_of(journal, "lag_ms") / 1000),
            json_string(remedy));
    else if (!is_set(journal, "has_checkpoint") && !is_set(journal, "writing_checkpoint") &&
             number_of(json_object_get(status, "stripes"), "total") > 0)
        add(problems,
            json_string("the journal has no checkpoint, so this catalog could not be recovered"),
            json_string(remedy));

    if (is_set(encryption, "lacks_keys"))
        add(problems, json_string("this gateway's key file lacks a master key that is in use"),
            json_string("Copy the newest key file to it; it needs no restart."));

    size_t i;
    const json_t *key;
    json_array_foreach(json_object_get(encryption, "keys"), i, key) {
        long long version = number_of(key, "version");
        if (is(key, "state", "retiring"))
            add(problems, json_sprintf("master key %lld is not yet retired", version),
                json_sprintf("Keep it, and finish with: storectl encryption retire %lld", version));
    }
}

static void check_disk(const json_t *disk, json_t *problems)
{
    long long id = number_of(disk, "id");
    const char *problem = text_of(disk, "problem");
    json_t *remedy;

    if (is(disk, "condition", "offline")) {
        remedy = json_sprintf("Mount it again. Or, with a blank disk in its place: "
                              "storectl disk replace %lld",
                              id);
    } else if (is(disk, "condition", "suspect")) {
        remedy = json_sprintf("Check the device, and restart its node. Or: "
                              "storectl disk replace %lld PATH",
                              id);
    } else if (is(disk, "condition", "online") && is(disk, "state", "active") &&
               number_of(disk, "free_bytes") == 0) {
        problem = "it is full";
        remedy = json_string("Delete objects and run `storectl compact`, or add disks.");
    } else if (problem[0]) {
        remedy = json_string("");
    } else {
        return;
    }
    add(problems,
        json_sprintf("disk %lld on %s is %s: %s", id, text_of(disk, "node"),
                     text_of(disk, "condition"), problem),
        remedy);
}

static void check_node(const json_t *node, json_t *problems)
{
    const char *name = text_of(node, "name");
    const char *problem = text_of(node, "problem");

    if (is(node, "state", "down"))
        add(problems, json_sprintf("node %s is down%s%s", name, problem[0] ? ": " : "", problem),
            json_sprintf("Start it. Or, if it is gone for good: storectl node remove %s", name));
    else if (!is_set(node, "all_paths_up"))
        add(problems, json_sprintf("a path to %s is down: %s", name, problem),
            json_string("See which: storectl paths"));

    size_t i;
    const json_t *item;
    json_array_foreach(json_object_get(node, "disks"), i, item)
        check_disk(item, problems);
    json_array_foreach(json_object_get(node, "strays"), i, item)
        add(problems,
            json_sprintf("%s on %s is not in use: %s", text_of(item, "path"), name,
                         text_of(item, "problem")),
            json_string("To use it: storectl disk add NODE PATH [--adopt]"));
}

json_t *list_problems(const json_t *status)
{
    json_t *problems = json_array();
    check_data(status, problems);
    check_recovery(status, problems);

    size_t i;
    const json_t *item;
    json_array_foreach(json_object_get(status, "nodes"), i, item)
        check_node(item, problems);

    const char *job;
    json_object_foreach(json_object_get(status, "jobs"), job, item) {
        if (text_of(item, "hindrance")[0])
            add(problems, json_sprintf("%s cannot finish: %s", job, text_of(item, "hindrance")),
                json_string(""));
    }
    return problems;
}
