/* Lifecycle rules: their XML, their stored form, and what they say of an object. No I/O. */
#pragma once

#include "common/catalog/names/versions.h"
#include "gateway/s3/xml/xml.h"
#include "proto/lifecycle.pb-c.h"

#define RULES_NEVER INT64_MAX

/* Checks a LifecycleConfiguration, and appends its stored form. */
enum s3_error rules_from_xml(const struct xml_element *document,
                             Lifecycle__Rules__SmallObjects small_objects, struct text *stored,
                             struct error *detail);
void rules_to_xml(const Lifecycle__Rules *rules, struct text *out);

void rules_pack(Lifecycle__Rules *rules, struct text *stored);

/* NULL if there are none, or if this build cannot read them. */
Lifecycle__Rules *rules_unpack(const struct text *stored);
void rules_free(Lifecycle__Rules *rules); /* takes NULL */

bool rules_have_transitions(const Lifecycle__Rules *rules);

/* What every key that an enabled rule applies to starts with. It points into `rules`. */
struct bytes rules_common_prefix(const Lifecycle__Rules *rules);

/* When something ends, or RULES_NEVER, and by which rule. */
struct rule_deadline {
    int64_t time_ms;
    const char *rule_id;
};

/* As in S3, a period of days runs on to the next midnight UTC, and the earliest rule wins. */
struct rule_deadline rules_object_deadline(const Lifecycle__Rules *rules, struct bytes key,
                                           const Object__Record *object, int64_t day_ms);
struct rule_deadline rules_upload_deadline(const Lifecycle__Rules *rules, struct bytes key,
                                           const Object__Record *upload, int64_t day_ms);

struct rule_outcome {
    enum {
        OUTCOME_KEEP,
        OUTCOME_EXPIRE,          /* the latest version: delete it as a client would, by its key */
        OUTCOME_REMOVE_IF_ALONE, /* the latest delete marker, if the key has nothing else */
        OUTCOME_REMOVE           /* an older one, if `newer_needed` noncurrent ones are newer */
    } action;
    uint32_t newer_needed;
};

struct rule_outcome rules_evaluate(const Lifecycle__Rules *rules, struct bytes key,
                                   const struct version *version, int64_t now_ms, int64_t day_ms);

/* The classes that a version is due to go to. */
struct rule_transitions {
    uint32_t classes;                  /* a bit for each; all are colder than its own */
    uint8_t newer_needed[CLASS_COUNT]; /* if that many noncurrent versions are newer */
    uint8_t most_newer_needed;
    const char *rule_ids[CLASS_COUNT];
};

struct rule_transitions rules_transitions(const Lifecycle__Rules *rules, struct bytes key,
                                          const struct version *version, int64_t now_ms,
                                          int64_t day_ms);

/* As in S3, the coldest wins. CLASS_STANDARD if the version stays. */
enum storage_class transitions_choose(const struct rule_transitions *due, int64_t newer_count);
