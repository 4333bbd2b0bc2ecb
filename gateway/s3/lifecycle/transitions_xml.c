/* The Transition and NoncurrentVersionTransition elements of a rule. */
#include "gateway/s3/lifecycle/transitions_xml.h"

#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/http/date.h"
#include "gateway/s3/lifecycle/rules.h"

/* What differs between the two kinds. */
struct kind {
    const char *element;
    const char *days;
    const char *expiration;
};

static const struct kind current = {"Transition", "Days", "Expiration"};
static const struct kind noncurrent = {"NoncurrentVersionTransition", "NoncurrentDays",
                                       "NoncurrentVersionExpiration"};

static enum s3_error read_class(const struct kind *kind, const struct xml_element *element,
                                Lifecycle__Transition *transition, struct error *detail)
{
    const char *name = xml_child_text(element, "StorageClass");
    enum storage_class storage_class = CLASS_STANDARD;

    if (name)
        storage_class_parse(name, &storage_class, NULL);
    if (storage_class < CLASS_STANDARD_IA)
        return s3_fail(detail, S3_MALFORMED_XML,
                       "The StorageClass of a %s is STANDARD_IA, INTELLIGENT_TIERING, ONEZONE_IA, "
                       "GLACIER_IR, GLACIER or DEEP_ARCHIVE.",
                       kind->element);
    transition->storage_class = storage_class;
    return S3_OK;
}

static enum s3_error read_transition(const struct kind *kind, const struct xml_element *element,
                                     Lifecycle__Transition *transition, struct error *detail)
{
    uint64_t days = 0;
    uint64_t newer = 0;

    S3_TRY(rules_read_number(element, kind->days, 0, INT32_MAX, &days, detail));
    S3_TRY(rules_read_number(element, "NewerNoncurrentVersions", 1, RULE_MAX_NEWER_VERSIONS, &newer,
                             detail));
    S3_TRY(rules_read_date(element, &transition->date_ms, detail));
    transition->days = (uint32_t)days;
    transition->newer_noncurrent_versions = (uint32_t)newer;
    if (!xml_child(element, kind->days) == !transition->date_ms)
        return s3_fail(detail, S3_MALFORMED_XML, "A %s has %s.", kind->element,
                       kind == &current ? "either Days or a Date" : kind->days);
    return read_class(kind, element, transition, detail);
}

static int64_t time_of(const Lifecycle__Transition *transition)
{
    return transition->date_ms ? transition->date_ms : transition->days;
}

static enum s3_error check_pair(const struct kind *kind, const Lifecycle__Transition *a,
                                const Lifecycle__Transition *b, struct error *detail)
{
    const Lifecycle__Transition *warmer = a->storage_class < b->storage_class ? a : b;
    const Lifecycle__Transition *colder = warmer == a ? b : a;

    if (a->storage_class == b->storage_class)
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "Each %s of a rule needs a StorageClass of its own.", kind->element);
    if (!a->date_ms != !b->date_ms)
        return s3_fail(detail, S3_INVALID_REQUEST, "A rule cannot mix Days with Dates.");
    if (time_of(colder) <= time_of(warmer))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "The %s to %s must come later than the one to %s.", kind->element,
                       storage_class_name(colder->storage_class),
                       storage_class_name(warmer->storage_class));
    return S3_OK;
}

/* `days` and `date_ms` are the expiration's, or 0. */
static enum s3_error check_order(const struct kind *kind, Lifecycle__Transition *const *list,
                                 size_t count, uint32_t days, int64_t date_ms, struct error *detail)
{
    for (size_t i = 0; i < count; i++) {
        for (size_t earlier = 0; earlier < i; earlier++)
            S3_TRY(check_pair(kind, list[earlier], list[i], detail));
        if (!days && !date_ms)
            continue;
        if (!date_ms != !list[i]->date_ms)
            return s3_fail(detail, S3_INVALID_REQUEST, "A rule cannot mix Days with Dates.");
        if ((date_ms ? date_ms : days) <= time_of(list[i]))
            return s3_fail(detail, S3_INVALID_ARGUMENT, "A rule's %s must come later than its %s.",
                           kind->expiration, kind->element);
    }
    return S3_OK;
}

static enum s3_error read_list(const struct kind *kind, const struct xml_element *rule,
                               Lifecycle__Transition ***list, size_t *count, struct error *detail)
{
    for (const struct xml_element *element = xml_child(rule, kind->element); element;
         element = xml_sibling(element)) {
        Lifecycle__Transition *transition = xmalloc(sizeof *transition);

        lifecycle__transition__init(transition);
        *list = xreallocarray(*list, *count + 1, sizeof(Lifecycle__Transition *));
        (*list)[(*count)++] = transition;
        S3_TRY(read_transition(kind, element, transition, detail));
    }
    return S3_OK;
}

enum s3_error transitions_from_xml(const struct xml_element *element, Lifecycle__Rule *rule,
                                   struct error *detail)
{
    S3_TRY(read_list(&current, element, &rule->transitions, &rule->n_transitions, detail));
    S3_TRY(read_list(&noncurrent, element, &rule->noncurrent_transitions,
                     &rule->n_noncurrent_transitions, detail));
    S3_TRY(check_order(&current, rule->transitions, rule->n_transitions, rule->expire_days,
                       rule->expire_date_ms, detail));
    return check_order(&noncurrent, rule->noncurrent_transitions, rule->n_noncurrent_transitions,
                       rule->noncurrent_days, 0, detail);
}

static void write_transition(const struct kind *kind, const Lifecycle__Transition *transition,
                             struct text *out)
{
    xml_open(out, kind->element);
    if (transition->date_ms)
        xml_add(out, "Date", date_iso(transition->date_ms).chars);
    else
        xml_add_number(out, kind->days, transition->days);
    if (transition->newer_noncurrent_versions)
        xml_add_number(out, "NewerNoncurrentVersions", transition->newer_noncurrent_versions);
    xml_add(out, "StorageClass", storage_class_name(transition->storage_class));
    xml_close(out, kind->element);
}

void transitions_to_xml(const Lifecycle__Rule *rule, struct text *out)
{
    for (size_t i = 0; i < rule->n_transitions; i++)
        write_transition(&current, rule->transitions[i], out);
    for (size_t i = 0; i < rule->n_noncurrent_transitions; i++)
        write_transition(&noncurrent, rule->noncurrent_transitions[i], out);
}
