#include "gateway/access/policy/condition_keys.h"

#include <strings.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/names/record.h"
#include "gateway/access/copy_source.h"
#include "gateway/access/policy/kms_key.h"
#include "gateway/access/policy/pattern.h"
#include "gateway/access/policy/principal_keys.h"
#include "gateway/http/date.h"

enum {
    DAY_MS = 24 * 3600 * 1000
};

static void add(struct text *values, const char *value)
{
    if (value)
        text_append(values, value, strlen(value) + 1);
}

/* A NUL goes in as its two-byte form. UTF-8 forbids that, so only a wildcard can match it. */
static void add_bytes(struct text *values, const char *data, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        if (data[i])
            text_add_char(values, data[i]);
        else
            text_add(values, "\xc0\x80");
    }
    text_add_char(values, '\0');
}

static void add_number(struct text *values, int64_t number)
{
    text_printf(values, "%lld%c", (long long)number, '\0');
}

/* Each line of a header is a value. */
static void read_header(const struct access_query *query, const char *name, struct text *values)
{
    for (size_t i = 0; i < query->head->header_count; i++) {
        if (strcmp(query->head->headers[i].name, name) == 0)
            add(values, query->head->headers[i].value);
    }
}

/* Parts and completions cannot change what the headers of their upload said, so they have those. */
static void read_upload_header(const struct access_query *query, const char *name,
                               struct text *values)
{
    const Object__Record *upload = query->proposed;
    if (!query_continues_upload(query) || !upload) {
        read_header(query, name, values);
        return;
    }
    for (size_t i = 0; i < upload->n_conditions; i++) {
        if (strcmp(upload->conditions[i]->name, name) == 0)
            add(values, upload->conditions[i]->value);
    }
}

static void read_copy_header(const struct access_query *query, const char *name,
                             struct text *values)
{
    if (query_copy_source(query) && !query_continues_upload(query))
        read_header(query, name, values);
}

/* Each grantee on its own, with and without quotes. */
static void read_grantees(const struct access_query *query, const char *name, struct text *values)
{
    struct text lists = {0};
    read_upload_header(query, name, &lists);
    FOR_EACH_VALUE(list, &lists) {
        struct acl acl;
        acl.count = 0;
        acl_add_list(&acl, PERMISSION_READ, list, NULL);
        for (const struct grant *grant = acl.grants; grant < acl.grants + acl.count; grant++) {
            bool is_user = grant->grantee == GRANTEE_USER;
            const char *kind = is_user ? "id" : "uri";
            const char *who = is_user ? grant->user : grantee_uri(grant->grantee);
            text_printf(values, "%s=%s%c%s=\"%s\"%c", kind, who, '\0', kind, who, '\0');
        }
    }
    text_free(&lists);
}

/* A list that names nobody is as good as an empty one. */
static void read_grant_header(const struct access_query *query, const char *name,
                              struct text *values)
{
    read_upload_header(query, name, values);
    FOR_EACH_VALUE(list, values) {
        if (list[strspn(list, ", \t")])
            return;
    }
    if (values->length > 0) {
        text_truncate(values, 0);
        add(values, "");
    }
}

static void read_kms_key_spellings(const struct access_query *query, const char *name,
                                   struct text *values)
{
    struct text ids = {0};
    read_upload_header(query, name, &ids);
    FOR_EACH_VALUE(id, &ids)
        kms_key_add_spellings(id, query->region, values);
    text_free(&ids);
}

static void read_if_match(const struct access_query *query, struct text *values)
{
    add(values, query_if_match(query));
}

/* Each ETag on its own, with and without quotes. */
static void read_etags(const struct access_query *query, const char *name, struct text *values)
{
    (void)name;
    const char *list = query_if_match(query);
    const char *item;
    size_t length;
    while (list && http_list_next(&list, &item, &length)) {
        size_t quote = length >= 2 && item[0] == '"' && item[length - 1] == '"';
        add_bytes(values, item + quote, length - 2 * quote);
        text_add_char(values, '"');
        text_append(values, item + quote, length - 2 * quote);
        add(values, "\"");
    }
}

/* A policy asks for this header to forbid overwrites, and any other value would let one through. */
static void read_if_none_match(const struct access_query *query, struct text *values)
{
    const char *value = http_header(query->head, "if-none-match");
    if (value && strcmp(value, "*") == 0)
        add(values, value);
}

/* Starting a multipart upload and sending its parts make no object yet. */
static void read_creates_object(const struct access_query *query, struct text *values)
{
    bool is_part = query_continues_upload(query) && query->head->method == METHOD_PUT;
    bool is_start = query->head->method == METHOD_POST && http_parameter(query->head, "uploads");
    add(values, is_part || is_start ? "false" : "true");
}

static void read_parameter(const struct access_query *query, const char *name, struct text *values)
{
    const struct http_field *parameter = http_find_parameter(query->head, name);
    if (parameter)
        add_bytes(values, parameter->value, parameter->value_length);
}

/* As a listing reads it, so 007 is 7. The listing refuses what is no number. */
static void read_number_parameter(const struct access_query *query, const char *name,
                                  struct text *values)
{
    const char *text = http_parameter(query->head, name);
    uint64_t number;
    if (text && parse_u64(text, &number) && number <= INT64_MAX)
        add_number(values, (int64_t)number);
    else
        read_parameter(query, name, values);
}

static void read_copy_source(const struct access_query *query, struct text *values)
{
    const char *header = query_copy_source(query);
    struct copy_source source = {0};
    if (header && copy_source_parse(header, &source)) {
        text_add(values, source.path);
        text_add(values, source.version_id ? COPY_SOURCE_VERSION : "");
        add(values, source.version_id ? source.version_id : "");
    }
    free(source.path);
}

/* The object whatever its version: decoded and encoded, with and without the first slash. */
static void read_copied_object(const struct access_query *query, const char *name,
                               struct text *values)
{
    (void)name;
    const char *header = query_copy_source(query);
    struct copy_source source = {0};
    if (header && copy_source_parse(header, &source)) {
        struct text encoded = {0};
        text_add_uri_encoded(&encoded, source.path, source.path_length, true);
        text_printf(values, "%s%c/%s%c", source.path, '\0', source.path, '\0');
        text_printf(values, "%s%c/%s%c", text_string(&encoded), '\0', text_string(&encoded), '\0');
        text_free(&encoded);
    }
    free(source.path);
}

/* A tag's key is part of the condition key, which has no case. So several tags may fit. */
static void add_tag_values(const Object__Record *record, const char *name, struct text *values)
{
    for (size_t i = 0; record && i < record->n_tags; i++) {
        if (pattern_matches(name, bytes_of_string(record->tags[i]->name), PATTERN_ANY_CASE,
                            &(struct matcher){0}))
            add(values, record->tags[i]->value);
    }
}

static void read_existing_tag(const struct access_query *query, const char *name,
                              struct text *values)
{
    add_tag_values(query->object, name, values);
}

static void read_proposed_tag(const struct access_query *query, const char *name,
                              struct text *values)
{
    add_tag_values(query->proposed, name, values);
}

static void add_exact_tag(const Object__Record *record, const char *name, struct text *values)
{
    if (record)
        add(values, fields_find(record->tags, record->n_tags, name));
}

static void read_exact_existing_tag(const struct access_query *query, const char *name,
                                    struct text *values)
{
    add_exact_tag(query->object, name, values);
}

static void read_exact_proposed_tag(const struct access_query *query, const char *name,
                                    struct text *values)
{
    add_exact_tag(query->proposed, name, values);
}

/* Without the header, no signature covers a body. */
static void read_unsigned_payload(const struct access_query *query, const char *name,
                                  struct text *values)
{
    enum auth_kind kind = query->credentials->kind;
    if (!http_header(query->head, name) &&
        (kind == AUTH_V4_QUERY || kind == AUTH_V2_QUERY || query->is_upload))
        add(values, "UNSIGNED-PAYLOAD");
}

static void read_context(const struct access_query *query, const char *name, struct text *values)
{
    for (size_t i = 0; i < query->key_count; i++) {
        if (strcasecmp(query->keys[i].name, name) == 0)
            add(values, query->keys[i].value);
    }
}

static void read_resource_tag(const struct access_query *query, const char *name,
                              struct text *values)
{
    const char *key;
    json_t *value;

    json_object_foreach(query->resource_tags, key, value) {
        if (strcasecmp(key, name) == 0)
            add(values, json_string_value(value));
    }
}

static void read_address(const struct access_query *query, struct text *values)
{
    char text[HTTP_PEER_TEXT_SIZE];
    http_peer_text(query->head, text);
    add(values, text);
}

static void read_is_secure(const struct access_query *query, struct text *values)
{
    add(values, query->head->is_tls ? "true" : "false");
}

static void read_time(const struct access_query *query, struct text *values)
{
    add(values, date_iso(query->now_ms).chars);
}

static void read_epoch_time(const struct access_query *query, struct text *values)
{
    add_number(values, query->now_ms / 1000);
}

static const struct {
    const char *type;
    const char *version;
} auth_names[] = {
    [AUTH_ANONYMOUS] = {NULL, NULL},
    [AUTH_V4_HEADER] = {"REST-HEADER", "AWS4-HMAC-SHA256"},
    [AUTH_V4_QUERY] = {"REST-QUERY-STRING", "AWS4-HMAC-SHA256"},
    [AUTH_V4_FORM] = {"POST", "AWS4-HMAC-SHA256"},
    [AUTH_V2_HEADER] = {"REST-HEADER", "AWS"},
    [AUTH_V2_QUERY] = {"REST-QUERY-STRING", "AWS"},
    [AUTH_V2_FORM] = {"POST", "AWS"},
};

static void read_auth_type(const struct access_query *query, struct text *values)
{
    add(values, auth_names[query->credentials->kind].type);
}

static void read_signature_version(const struct access_query *query, struct text *values)
{
    add(values, auth_names[query->credentials->kind].version);
}

static void read_signature_age(const struct access_query *query, struct text *values)
{
    if (query->credentials->signed_at_ms != 0)
        add_number(values, query->now_ms - query->credentials->signed_at_ms);
}

static void read_version_id(const struct access_query *query, struct text *values)
{
    add(values, query->version_id);
}

static void read_proposed_tag_keys(const struct access_query *query, struct text *values)
{
    for (size_t i = 0; query->proposed && i < query->proposed->n_tags; i++)
        add(values, query->proposed->tags[i]->name);
}

/* The object lock that is being set, or else the one that the object has. */
static const Object__Record *lock_record(const struct access_query *query)
{
    static const Object__Record unlocked = OBJECT__RECORD__INIT;
    if (query->proposed)
        return query->proposed;
    return query->object && action_traits[query->action].scope == ACTS_ON_OBJECT ? query->object
                                                                                 : &unlocked;
}

static void read_lock_mode(const struct access_query *query, struct text *values)
{
    Object__LockMode mode = lock_record(query)->lock_mode;
    if (mode != OBJECT__LOCK_MODE__NONE)
        add(values, mode == OBJECT__LOCK_MODE__GOVERNANCE ? "GOVERNANCE" : "COMPLIANCE");
}

static void read_retain_until(const struct access_query *query, struct text *values)
{
    const Object__Record *record = lock_record(query);
    if (record->lock_mode != OBJECT__LOCK_MODE__NONE)
        add(values, date_iso(record->retain_until_ms).chars);
}

static void read_retention_days(const struct access_query *query, struct text *values)
{
    const Object__Record *record = lock_record(query);
    uint64_t left_ms = (uint64_t)MAX(record->retain_until_ms - query->now_ms, 0);
    if (record->lock_mode != OBJECT__LOCK_MODE__NONE)
        add_number(values, (int64_t)divide_up(left_ms, DAY_MS));
}

static void read_legal_hold(const struct access_query *query, struct text *values)
{
    Object__LegalHold hold = lock_record(query)->legal_hold;
    if (hold != OBJECT__LEGAL_HOLD__UNSET)
        add(values, hold == OBJECT__LEGAL_HOLD__ON ? "ON" : "OFF");
}

#define UPLOAD_HEADER(header) \
    "s3:" header, .scope = IN_UPLOADS, .read_named = read_upload_header, .argument = (header)
#define GRANT_HEADER(header)                                                                      \
    "s3:" header, .scope = IN_ACL_CHANGES, .read_named = read_grant_header, .argument = (header), \
                  .read_literal = read_upload_header, .read_aliases = read_grantees,              \
                  .empty_is_none = true
#define LISTING_TEXT(parameter)                                                                   \
    "s3:" parameter, .scope = IN_LISTINGS, .read_named = read_parameter, .argument = (parameter), \
                     .empty_is_none = true
#define TRUTH KEY_BOOL, .choices = "true, false"

#define IN_CALL(name) name, .scope = IN_CALLS, .read_named = read_context, .is_whole_name = true

static const struct condition_key keys[] = {
    {"aws:CurrentTime", KEY_DATE, .read = read_time},
    {"aws:EpochTime", KEY_NUMBER, .read = read_epoch_time},
    {"aws:Referer", .read_named = read_header, .argument = "referer"},
    {IN_CALL("aws:RequestTag/")},
    {"aws:ResourceTag/", .scope = IN_CALLS, .read_named = read_resource_tag},
    {"aws:SecureTransport", TRUTH, .read = read_is_secure},
    {"aws:SourceIp", KEY_ADDRESS, .read = read_address, .names_sender = true},
    {IN_CALL("aws:TagKeys")},
    {"aws:UserAgent", .read_named = read_header, .argument = "user-agent"},
    {IN_CALL("iam:PolicyARN")},
    {"iam:ResourceTag/", .scope = IN_CALLS, .read_named = read_resource_tag},
    {"s3:authType", .read = read_auth_type, .choices = "REST-HEADER, REST-QUERY-STRING, POST"},
    {LISTING_TEXT("delimiter")},
    {"s3:ExistingObjectTag/", .scope = IN_USES_OF_OBJECTS, .read_named = read_existing_tag,
     .read_literal = read_exact_existing_tag},
    {"s3:if-match", .scope = IN_WRITES, .read = read_if_match, .read_aliases = read_etags},
    {"s3:if-none-match", .scope = IN_WRITES, .read = read_if_none_match, .choices = "*"},
    {"s3:max-keys", KEY_NUMBER, IN_LISTINGS, .read_named = read_number_parameter,
     .argument = "max-keys", .read_literal = read_parameter},
    {"s3:object-lock-legal-hold", .scope = IN_LOCKS, .read = read_legal_hold, .choices = "ON, OFF"},
    {"s3:object-lock-mode", .scope = IN_LOCKS, .read = read_lock_mode,
     .choices = "GOVERNANCE, COMPLIANCE"},
    {"s3:object-lock-remaining-retention-days", KEY_NUMBER, IN_LOCKS, .read = read_retention_days},
    {"s3:object-lock-retain-until-date", KEY_DATE, IN_LOCKS, .read = read_retain_until},
    {"s3:ObjectCreationOperation", TRUTH, .scope = IN_UPLOADS, .read = read_creates_object},
    {LISTING_TEXT("prefix")},
    {"s3:RequestObjectTag/", .scope = IN_TAG_CHANGES, .read_named = read_proposed_tag,
     .read_literal = read_exact_proposed_tag},
    {"s3:RequestObjectTagKeys", .scope = IN_TAG_CHANGES, .read = read_proposed_tag_keys},
    {"s3:signatureAge", KEY_NUMBER, .read = read_signature_age},
    {"s3:signatureversion", .read = read_signature_version, .choices = "AWS, AWS4-HMAC-SHA256"},
    {"s3:VersionId", .scope = IN_USES_OF_VERSIONS, .read = read_version_id},
    {"s3:x-amz-acl", .scope = IN_ACL_CHANGES, .read_named = read_upload_header,
     .argument = "x-amz-acl", .empty_is_none = true},
    {"s3:x-amz-content-sha256", .read_named = read_header, .argument = "x-amz-content-sha256",
     .read_aliases = read_unsigned_payload},
    {"s3:x-amz-copy-source", .scope = IN_UPLOADS, .read = read_copy_source,
     .read_aliases = read_copied_object},
    {GRANT_HEADER("x-amz-grant-full-control")},
    {GRANT_HEADER("x-amz-grant-read")},
    {GRANT_HEADER("x-amz-grant-read-acp")},
    {GRANT_HEADER("x-amz-grant-write")},
    {GRANT_HEADER("x-amz-grant-write-acp")},
    {"s3:x-amz-metadata-directive", .scope = IN_UPLOADS, .read_named = read_copy_header,
     .argument = "x-amz-metadata-directive", .choices = "COPY, REPLACE"},
    {UPLOAD_HEADER("x-amz-server-side-encryption")},
    {UPLOAD_HEADER(KMS_KEY_HEADER), .read_aliases = read_kms_key_spellings},
    {UPLOAD_HEADER("x-amz-server-side-encryption-customer-algorithm")},
    {UPLOAD_HEADER("x-amz-storage-class")},
    {UPLOAD_HEADER("x-amz-website-redirect-location")},
    {IN_CALL("sts:ExternalId")},
    {IN_CALL("sts:RoleSessionName")},
};

static bool takes_tag(const struct condition_key *key)
{
    return key->name[strlen(key->name) - 1] == '/';
}

static const struct condition_key *find_in(const struct condition_key *table, size_t count,
                                           const char *name)
{
    for (const struct condition_key *key = table; key < table + count; key++) {
        size_t length = strlen(key->name);
        if (strncasecmp(name, key->name, length) == 0 && takes_tag(key) == (name[length] != '\0'))
            return key;
    }
    return NULL;
}

const struct condition_key *condition_key_find(const char *name, const char **argument)
{
    const struct condition_key *key = find_in(keys, ARRAY_SIZE(keys), name);

    if (!key)
        key = find_in(principal_keys, principal_key_count, name);
    if (!key && key_is_claim(name))
        key = &claim_key;
    if (key && key->is_whole_name)
        *argument = name;
    else if (key)
        *argument = takes_tag(key) ? name + strlen(key->name) : key->argument;
    return key;
}

void condition_keys_keep_for_upload(const struct http_head *head, Object__Record *upload)
{
    for (const struct condition_key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
        if (key->read_named != read_upload_header && key->read_named != read_grant_header)
            continue;
        struct text values = {0};
        read_header(&(struct access_query){.head = head}, key->argument, &values);
        FOR_EACH_VALUE(value, &values)
            fields_add(&upload->conditions, &upload->n_conditions, key->argument, value);
        text_free(&values);
    }
}

static bool is_in_scope(enum key_scope scope, enum action action, bool is_upload)
{
    const struct action_traits *traits = &action_traits[action];
    switch (scope) {
    case IN_LISTINGS:
        return traits->scope == ACTS_ON_LISTING;
    case IN_WRITES:
        return traits->is_write;
    case IN_UPLOADS:
        return is_upload;
    case IN_ACL_CHANGES:
        return is_upload || traits->permission == PERMISSION_WRITE_ACP;
    case IN_TAG_CHANGES:
        return is_upload || traits->scope == ACTS_ON_UPLOAD ||
               action == ACTION_PUT_OBJECT_TAGGING || action == ACTION_PUT_OBJECT_VERSION_TAGGING;
    case IN_USES_OF_OBJECTS:
        return traits->scope == ACTS_ON_OBJECT;
    case IN_USES_OF_VERSIONS:
        return action_has_key(action) && !traits->on_version && action != ACTION_PUT_OBJECT;
    case IN_LOCKS:
        return is_upload || traits->scope == ACTS_ON_OBJECT || traits->scope == ACTS_ON_UPLOAD ||
               action == ACTION_BYPASS_GOVERNANCE_RETENTION;
    case IN_CALLS:
        return false;
    default:
        return true;
    }
}

bool condition_key_can_be_present(const struct condition_key *key, enum action action)
{
    bool can_be_upload = action == ACTION_PUT_OBJECT || action == ACTION_PUT_OBJECT_ACL ||
                         action == ACTION_PUT_OBJECT_TAGGING ||
                         action == ACTION_PUT_OBJECT_RETENTION ||
                         action == ACTION_PUT_OBJECT_LEGAL_HOLD;
    return is_in_scope(key->scope, action, can_be_upload);
}

static size_t tag_count(const Object__Record *record)
{
    return record ? record->n_tags : 0;
}

/* For what a reader looks through, apart from the values that it finds. */
static size_t search_steps(const struct condition_key *key, const char *argument,
                           const struct access_query *query)
{
    if (key->scope == IN_CALLS)
        return (query->key_count + json_object_size(query->resource_tags)) * MATCH_SETUP_STEPS;
    if (key->is_whole_name || (takes_tag(key) && key->scope == IN_ANY_REQUEST))
        return principal_search_steps(query->principal);
    if (takes_tag(key))
        return (tag_count(query->object) + tag_count(query->proposed)) *
               (MATCH_SETUP_STEPS + strlen(argument));
    return query->head->header_count + query->head->parameter_count;
}

size_t condition_key_read(const struct condition_key *key, const char *argument,
                          const struct access_query *query, struct key_readings *readings)
{
    if (query->call_action ? key->scope != IN_ANY_REQUEST && key->scope != IN_CALLS
                           : !is_in_scope(key->scope, query->action, query->is_upload))
        return MATCH_SETUP_STEPS;
    if (key->read_aliases)
        key->read_aliases(query, argument, &readings->aliases);
    if (key->read_literal)
        key->read_literal(query, argument, &readings->literal);
    if (key->read)
        key->read(query, &readings->values);
    else
        key->read_named(query, argument, &readings->values);
    return MATCH_SETUP_STEPS + search_steps(key, argument, query) + readings->values.length +
           readings->literal.length + readings->aliases.length;
}
