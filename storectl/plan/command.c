/* `plan`: layouts side by side, for a cluster that need not exist. */
#include <math.h>
#include <stdio.h>
#include <strings.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"
#include "storectl/commands.h"
#include "storectl/output.h"
#include "storectl/plan/model.h"

#define DEFAULT_DISK_BYTES (16000ULL * 1000 * 1000 * 1000)
#define MAX_RAW_BYTES 0x1p62

enum {
    MAX_DISKS = 100000,
    MAX_LAYOUTS = 32,
    DEFAULT_REPLACEMENT_MS = 2 * 86400 * 1000
};

static const char *const usual_layouts[] = {
    "raid1:2", "raid1:3", "rs:2+1", "rs:2+2",  "rs:3+3",  "rs:4+2",  "rs:4+4",    "rs:6+3",
    "rs:6+6",  "rs:8+2",  "rs:8+4", "rs:10+5", "rs:12+4", "rs:12+6", "lrc:8+2+2", "lrc:12+2+4",
};

struct comparison {
    struct scenario scenario;
    double max_risk;
    struct forecast forecasts[MAX_LAYOUTS];
    size_t count;
    const struct forecast *choice;
};

static enum status option_real(struct invocation *run, const char *name, double min, double max,
                               double *value)
{
    const char *text = option_text(run, name);
    char *end;
    if (!text)
        return STATUS_OK;
    *value = strtod(text, &end);
    if (end == text || *end || !(*value >= min && *value <= max))
        return wrong_usage(run, "--%s: '%s' is not a number from %g to %g", name, text, min, max);
    return STATUS_OK;
}

static enum status option_seconds(struct invocation *run, const char *name, uint64_t fallback_ms,
                                  double *seconds)
{
    const char *text = option_text(run, name);
    uint64_t duration_ms = fallback_ms;
    if (text && !parse_duration(text, &duration_ms))
        return wrong_usage(run, "--%s: '%s' is not a duration, such as 10m or 2d", name, text);
    *seconds = (double)duration_ms / 1000;
    return STATUS_OK;
}

static enum status option_bytes(struct invocation *run, const char *name, uint64_t fallback,
                                double *bytes)
{
    TRY(option_size(run, name, &fallback));
    if (fallback < MIB)
        return wrong_usage(run, "--%s: at least 1M", name);
    *bytes = (double)fallback;
    return STATUS_OK;
}

static enum status take_hardware(struct invocation *run, struct scenario *scenario)
{
    uint64_t zones = 3;
    uint64_t nodes = 2;
    uint64_t disks = 1;
    TRY(option_number(run, "zones", 1, MAX_DISKS, &zones));
    TRY(option_number(run, "nodes-per-zone", 1, MAX_DISKS, &nodes));
    TRY(option_number(run, "disks-per-node", 1, MAX_DISKS, &disks));
    TRY(option_bytes(run, "disk-size", DEFAULT_DISK_BYTES, &scenario->disk_bytes));
    if (zones * nodes * disks > MAX_DISKS ||
        (double)(zones * nodes * disks) * scenario->disk_bytes > MAX_RAW_BYTES)
        return wrong_usage(run, "a plan is for at most %d disks and 4 EiB", MAX_DISKS);

    scenario->zones = (unsigned)zones;
    scenario->nodes_per_zone = (unsigned)nodes;
    scenario->disks_per_node = (unsigned)disks;
    return STATUS_OK;
}

static enum status take_repair_rate(struct invocation *run, struct scenario *scenario)
{
    const char *text = option_text(run, "repair-rate");

    if (text && strcasecmp(text, "auto") != 0)
        return option_bytes(run, "repair-rate", 0, &scenario->repair_bytes_per_s);
    scenario->repair_bytes_per_s = scenario_auto_rate(scenario);
    scenario->repair_rate_is_auto = true;
    return STATUS_OK;
}

static enum status take_assumptions(struct invocation *run, struct comparison *plan)
{
    struct scenario *scenario = &plan->scenario;
    struct config defaults;
    config_init(&defaults);
    struct tuning tuning = defaults.tuning;
    config_free(&defaults);

    double fill_percent = 70;
    double failure_percent = 2;
    plan->max_risk = 1e-6;
    TRY(option_real(run, "fill", 1, 100, &fill_percent));
    TRY(option_real(run, "failure-rate", 0.001, 100, &failure_percent));
    TRY(option_real(run, "max-risk", 0, 1, &plan->max_risk));
    TRY(take_repair_rate(run, scenario));
    TRY(option_seconds(run, "repair-delay", tuning.repair.delay_ms, &scenario->repair_delay_s));
    TRY(option_seconds(run, "replace-time", DEFAULT_REPLACEMENT_MS, &scenario->replacement_s));
    scenario->fill = fill_percent / 100;
    scenario->failures_per_disk_year = failure_percent / 100;
    scenario->stripe_bytes = (double)tuning.write.stripe_bytes;
    return STATUS_OK;
}

/* A usual layout that does not fit is left out, and one that was asked for is an error. */
static enum status compare_layouts(struct invocation *run, struct comparison *plan)
{
    bool are_named = run->argument_count > 0;
    const char *const *names = are_named ? run->arguments : usual_layouts;
    size_t count = are_named ? run->argument_count : ARRAY_SIZE(usual_layouts);
    if (count > MAX_LAYOUTS)
        return wrong_usage(run, "at most %d layouts at a time", MAX_LAYOUTS);

    for (size_t i = 0; i < count; i++) {
        const struct layout *layout;
        if (layout_parse(names[i], &layout, &run->error) != STATUS_OK)
            return wrong_usage(run, "%s", run->error.message);
        struct forecast forecast;
        enum status status = forecast_make(&plan->scenario, layout, &forecast, &run->error);
        if (status == STATUS_OK)
            plan->forecasts[plan->count++] = forecast;
        else if (are_named)
            return status;
    }
    return STATUS_OK;
}

static json_t *describe_forecast(const struct forecast *forecast)
{
    const int *can_lose = forecast->can_lose;
    json_t *json = json_pack("{s:s, s:{s:i, s:i, s:i}}", "layout", forecast->layout->name,
                             "can_lose", "zones", can_lose[SURVIVES_ZONE], "nodes",
                             can_lose[SURVIVES_NODE], "disks", can_lose[SURVIVES_DISK]);
    set_number(json, "usable_bytes", (int64_t)forecast->usable_bytes);
    set_number(json, "repair_read_bytes",
               (int64_t)fmin(forecast->repair_read_bytes, MAX_RAW_BYTES));
    set_number(json, "repair_written_bytes", (int64_t)forecast->repair_written_bytes);
    set_number(json, "repair_s", (int64_t)forecast->exposure_s);
    json_object_set_new(json, "awaits_replacement", json_boolean(forecast->awaits_replacement));
    json_object_set_new(json, "yearly_risk", json_real(forecast_yearly_risk(forecast)));
    return json;
}

static json_t *describe_plan(const struct comparison *plan)
{
    const struct scenario *scenario = &plan->scenario;
    json_t *layouts = json_array();
    for (size_t i = 0; i < plan->count; i++)
        json_array_append_new(layouts, describe_forecast(&plan->forecasts[i]));
    return json_pack("{s:o, s:s, s:b, s:{s:f, s:f, s:f, s:f, s:f, s:f}}", "layouts", layouts,
                     "recommended", plan->choice->layout->name, "meets_max_risk",
                     forecast_yearly_risk(plan->choice) <= plan->max_risk, "assumptions", "fill",
                     scenario->fill, "failures_per_disk_year", scenario->failures_per_disk_year,
                     "repair_bytes_per_s", scenario->repair_bytes_per_s, "repair_delay_s",
                     scenario->repair_delay_s, "replacement_s", scenario->replacement_s, "max_risk",
                     plan->max_risk);
}

static struct unit_text spell_time(double seconds)
{
    struct unit_text text;
    if (seconds < 5400)
        snprintf(text.chars, sizeof text.chars, "%.0f min", seconds / 60);
    else if (seconds < 2 * 86400)
        snprintf(text.chars, sizeof text.chars, "%.1f h", seconds / 3600);
    else
        snprintf(text.chars, sizeof text.chars, "%.1f days", seconds / 86400);
    return text;
}

static struct unit_text spell_bytes(double bytes)
{
    return format_size((uint64_t)bytes);
}

static void print_forecasts(const struct comparison *plan)
{
    static const struct column columns[] = {
        {"LAYOUT", "layout", COLUMN_TEXT},
        {"USABLE", "usable_bytes", COLUMN_SIZE},
        {"SHARE", "share", COLUMN_NUMBER},
        {"ZONES", "can_lose.zones", COLUMN_NUMBER},
        {"NODES", "can_lose.nodes", COLUMN_NUMBER},
        {"DISKS", "can_lose.disks", COLUMN_NUMBER},
        {"REPAIR READS", "repair_read_bytes", COLUMN_SIZE},
        {"WHOLE AFTER", "time", COLUMN_NUMBER},
        {"RISK A YEAR", "risk", COLUMN_NUMBER},
        {"", "mark", COLUMN_TEXT},
        {0},
    };
    json_auto_t *rows = json_array();
    for (size_t i = 0; i < plan->count; i++) {
        const struct forecast *each = &plan->forecasts[i];
        const struct layout *layout = each->layout;
        double share = 100.0 * layout->data_count / (layout->data_count + layout->parity_count);
        json_t *row = describe_forecast(each);
        json_object_set_new(row, "share", json_sprintf("%.0f%%", share));
        json_object_set_new(row, "risk", json_sprintf("%.1e", forecast_yearly_risk(each)));
        set_text(row, "time", layout->parity_count ? spell_time(each->exposure_s).chars : "never");
        set_text(row, "mark", each == plan->choice ? "<- recommended" : NULL);
        json_array_append_new(rows, row);
    }
    print_table(rows, columns);
    say("ZONES, NODES and DISKS: how many can be lost at once. The next two: for one failed disk.");
}

static void print_advice(const struct comparison *plan)
{
    static const char *const domains[] = {"nothing", "a disk", "a node", "a zone"};
    const struct forecast *choice = plan->choice;

    if (forecast_yearly_risk(choice) <= plan->max_risk) {
        say("Use %s: of those that survive %s with a risk under %g a year, it gives the most "
            "space.",
            choice->layout->name, domains[choice->goal], plan->max_risk);
    } else {
        say("Use %s, the safest of those that survive %s; but its risk is over %g a year.",
            choice->layout->name, domains[choice->goal], plan->max_risk);
        say("To lower it, add disks for a layout with more parity, or rebuild faster than the rate "
            "below.");
    }
    if (choice->repair_load > 0.5)
        say("Repairs would often overlap and share the rate, so the risks are too low: plan for a "
            "higher --repair-rate, with more repairds.");
}

static void print_assumptions(const struct scenario *scenario)
{
    say("The risk is the chance that any data at all is lost in a year. It assumes that:");
    say("- disks are %g%% full, and %g%% of them fail in a year, each independently of the others;",
        100 * scenario->fill, 100 * scenario->failures_per_disk_year);
    say("- a failed disk is rebuilt after %s, at %s/s read and written;",
        spell_time(scenario->repair_delay_s).chars,
        spell_bytes(scenario->repair_bytes_per_s).chars);
    if (scenario->repair_rate_is_auto)
        say("- clients leave repair %s/s of each disk, and one repaird moves at most %s/s;",
            spell_bytes(AUTO_BYTES_PER_DISK_S).chars, spell_bytes(AUTO_MAX_BYTES_PER_S).chars);
    say("- with no other disk to rebuild on, a new one is put in after %s;",
        spell_time(scenario->replacement_s).chars);
    say("- nodes and zones that go down come back with their disks, and scrub finds bit rot in "
        "time.");
}

/* Gives `own` the options of `run`, and over them those of SPEC, which it cuts after its name. */
static enum status take_class_spec(struct invocation *run, char *spec, struct invocation *own)
{
    static const char *const options[] = {"zones", "nodes-per-zone", "disks-per-node", "disk-size"};
    enum storage_class storage_class;

    TRY(storage_class_parse(strsep(&spec, ","), &storage_class, &own->error));
    own->options = json_deep_copy(run->options);
    for (char *value; (value = strsep(&spec, ","));) {
        const char *field = strsep(&value, "=");
        size_t known = 0;

        while (known < ARRAY_SIZE(options) && strcmp(field, options[known]) != 0)
            known++;
        if (value && strcmp(field, "layout") == 0) {
            own->arguments[0] = value;
            own->argument_count = 1;
        } else if (value && known < ARRAY_SIZE(options)) {
            json_object_set_new(own->options, field, json_pack("[s]", value));
        } else {
            return wrong_usage(own,
                               "'%s' is not layout=, zones=, nodes-per-zone=, disks-per-node= "
                               "or disk-size=",
                               field);
        }
    }
    return STATUS_OK;
}

static enum status make_plan(struct invocation *run, struct comparison *plan)
{
    TRY(take_hardware(run, &plan->scenario));
    TRY(take_assumptions(run, plan));
    TRY(compare_layouts(run, plan));
    plan->choice = forecast_choose(plan->forecasts, plan->count, plan->max_risk);
    if (!plan->choice)
        return error_set(&run->error, STATUS_INVALID, "one disk is too few for any redundancy");
    return STATUS_OK;
}

static enum status plan_class(struct invocation *run, const char *spec, json_t *rows)
{
    SCOPED_STRING *name = xstrdup(spec);
    struct invocation own = {.command = run->command, .arguments = (const char *[2]){0}};
    struct comparison plan = {0};
    enum status status = take_class_spec(run, name, &own);

    if (status == STATUS_OK)
        status = make_plan(&own, &plan);
    json_decref(own.options);
    if (status != STATUS_OK)
        return wrong_usage(run, "--class %s: %s", name, own.error.message);

    const struct scenario *scenario = &plan.scenario;
    json_t *row = describe_forecast(plan.choice);
    double risk = forecast_yearly_risk(plan.choice);

    set_text(row, "name", name);
    set_number(row, "disks",
               (int64_t)scenario->zones * scenario->nodes_per_zone * scenario->disks_per_node);
    set_number(row, "disk_bytes", (int64_t)scenario->disk_bytes);
    json_object_set_new(row, "meets_max_risk", json_boolean(risk <= plan.max_risk));
    if (!option_given(run, "json"))
        json_object_set_new(
            row, "risk", json_sprintf("%.1e%s", risk, risk <= plan.max_risk ? "" : " (too high)"));
    json_array_append_new(rows, row);
    return STATUS_OK;
}

static enum status plan_classes(struct invocation *run)
{
    static const struct column columns[] = {
        {"CLASS", "name", COLUMN_TEXT},
        {"ON DISKS", "disks", COLUMN_NUMBER},
        {"OF", "disk_bytes", COLUMN_SIZE},
        {"LAYOUT", "layout", COLUMN_TEXT},
        {"USABLE", "usable_bytes", COLUMN_SIZE},
        {"ZONES", "can_lose.zones", COLUMN_NUMBER},
        {"NODES", "can_lose.nodes", COLUMN_NUMBER},
        {"DISKS", "can_lose.disks", COLUMN_NUMBER},
        {"RISK A YEAR", "risk", COLUMN_TEXT},
        {0},
    };
    json_auto_t *plan = json_pack("{s:[]}", "classes");

    if (run->argument_count > 0)
        return wrong_usage(run, "with --class, give each class's layout as layout=L");
    for (size_t i = 0; i < option_count(run, "class"); i++)
        TRY(plan_class(run, option_item(run, "class", i), member(plan, "classes")));
    if (option_given(run, "json")) {
        print_json(plan);
        return STATUS_OK;
    }
    print_table(member(plan, "classes"), columns);
    say("ZONES, NODES and DISKS: how many can be lost at once. Each class has its disks to "
        "itself,");
    say("and one without layout= has the layout that is recommended for them.");
    return STATUS_OK;
}

enum status run_plan(struct invocation *run)
{
    if (option_given(run, "class"))
        return plan_classes(run);

    struct comparison plan = {0};
    const struct scenario *scenario = &plan.scenario;
    TRY(make_plan(run, &plan));

    if (option_given(run, "json")) {
        json_auto_t *json = describe_plan(&plan);
        print_json(json);
        return STATUS_OK;
    }
    unsigned disks = scenario->zones * scenario->nodes_per_zone * scenario->disks_per_node;
    say("%u zone%s of %u node%s, each with %u disk%s of %s: %s in all", scenario->zones,
        plural(scenario->zones), scenario->nodes_per_zone, plural(scenario->nodes_per_zone),
        scenario->disks_per_node, plural(scenario->disks_per_node),
        spell_bytes(scenario->disk_bytes).chars, spell_bytes(disks * scenario->disk_bytes).chars);
    putchar('\n');
    print_forecasts(&plan);
    putchar('\n');
    print_advice(&plan);
    putchar('\n');
    print_assumptions(scenario);
    return STATUS_OK;
}
