#include "common/base/util.h"
#include "common/catalog/replication/rules.h"
#include "tests/unit/support/unit.h"

#define KEY bytes_of_string("logs/a")

enum {
    NEAR = 1,
    FAR = 2,
    LINKED_IN = 100
};

static Replication__Rule *add_rule(Replication__Rules *rules, uint64_t link, const char *prefix,
                                   uint32_t priority)
{
    Replication__Rule *rule = replication_rules_add(rules);

    record_set_string(&rule->prefix, prefix);
    rule->enabled = true;
    rule->link = link;
    rule->priority = priority;
    rule->linked_in = rule->deletes_since = LINKED_IN;
    return rule;
}

static void note(struct version *version, uint64_t link, Object__Copy__State state)
{
    Object__Copy copy = OBJECT__COPY__INIT;

    copy.link = link;
    copy.state = state;
    copy.tags_changed_ms = version->record->tags_changed_ms;
    record_set_copy(version->record, &copy);
}

START_TEST(the_status_is_that_of_the_destination_that_lags_most)
{
    Replication__Rules *rules = replication_rules_new();
    struct version version = {.added_in = LINKED_IN - 1, .record = record_new()};

    add_rule(rules, NEAR, "", 1);
    add_rule(rules, FAR, "logs/", 2);
    ck_assert_int_eq(replication_status_of(rules, KEY, &version), REPLICATION_NONE);
    version.added_in = LINKED_IN;
    note(&version, NEAR, OBJECT__COPY__STATE__SENT);
    ck_assert_int_eq(replication_status_of(rules, KEY, &version), REPLICATION_PENDING);
    ck_assert_int_eq(replication_status_of(rules, bytes_of_string("b"), &version),
                     REPLICATION_COMPLETED);
    note(&version, FAR, OBJECT__COPY__STATE__FAILED);
    ck_assert_int_eq(replication_status_of(rules, KEY, &version), REPLICATION_FAILED);
    note(&version, FAR, OBJECT__COPY__STATE__SENT);
    ck_assert_int_eq(replication_status_of(rules, KEY, &version), REPLICATION_COMPLETED);
    version.record->tags_changed_ms++;
    ck_assert_int_eq(replication_status_of(rules, KEY, &version), REPLICATION_PENDING);
    ck_assert_int_eq(replication_status_of(NULL, KEY, &version), REPLICATION_NONE);
    version_free(&version);
    replication_rules_free(rules);
}
END_TEST

START_TEST(a_version_that_has_gone_is_kept_up_to_date_without_its_tag)
{
    Replication__Rules *rules = replication_rules_new();
    Replication__Rule *rule = add_rule(rules, NEAR, "", 1);
    struct version version = {.added_in = LINKED_IN, .record = record_new()};

    fields_add(&rule->tags, &rule->n_tags, "keep", "yes");
    ck_assert_ptr_null(rule_for_version(rules, NEAR, KEY, &version));
    note(&version, NEAR, OBJECT__COPY__STATE__SENT);
    ck_assert_ptr_eq(rule_for_version(rules, NEAR, KEY, &version), rule);
    version_free(&version);
    replication_rules_free(rules);
}
END_TEST

START_TEST(a_deletion_goes_only_by_the_highest_rule_and_from_when_it_asked)
{
    Replication__Rules *rules = replication_rules_new();

    add_rule(rules, NEAR, "", 1)->deletes = REPLICATION__SWITCH__ENABLED;
    ck_assert(rules_pass_deletion(rules, NEAR, KEY, LINKED_IN));
    ck_assert(!rules_pass_deletion(rules, NEAR, KEY, LINKED_IN - 1));
    ck_assert(!rules_pass_deletion(rules, FAR, KEY, LINKED_IN));
    add_rule(rules, NEAR, "logs/", 2);
    ck_assert(!rules_pass_deletion(rules, NEAR, KEY, LINKED_IN));
    replication_rules_free(rules);
}
END_TEST

START_TEST(the_notes_of_past_destinations_do_not_pile_up)
{
    struct version version = {.record = record_new()};

    for (uint64_t link = 1; link <= 100; link++)
        note(&version, link, OBJECT__COPY__STATE__SENT);
    ck_assert_uint_eq(version.record->n_copies, (size_t)2 * REPLICATION_MAX_LINKS);
    ck_assert_ptr_nonnull(copy_find(version.record->copies, version.record->n_copies, 100));
    version_free(&version);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, the_status_is_that_of_the_destination_that_lags_most);
    tcase_add_test(tests, a_version_that_has_gone_is_kept_up_to_date_without_its_tag);
    tcase_add_test(tests, a_deletion_goes_only_by_the_highest_rule_and_from_when_it_asked);
    tcase_add_test(tests, the_notes_of_past_destinations_do_not_pile_up);
}
