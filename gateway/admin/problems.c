#include "gateway/admin/problems.h"

#include <stdbool.h>
#include <string.h>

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

static void add(json_t *problems, json_t *problem, json_t *remedy)
{
    json_array_append_new(problems, json_pack("{s:o, s:o}", "problem", problem, "remedy", remedy));
}

static void check_data(const json_t *status, json_t *problems)
{
    const json_t *stripes = json_object_get(status, "stripes");

    if (json_is_true(json_object_get(json_object_get(status, "catalog"), "fenced")))
        add(problems,
            json_string("the catalog is older than the nodes know it to be, as after a restore "
                        "from a backup, so it is read-only and nothing is deleted"),
            json_string("Put the newest catalog back. Or, to give up what was written since: "
                        "storectl catalog accept"));
    else if (!json_is_true(json_object_get(status, "writable")))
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
    else if (!json_is_true(json_object_get(node, "all_paths_up")))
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
