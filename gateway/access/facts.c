#include "gateway/access/facts.h"

#include <strings.h>

#include "common/base/util.h"
#include "common/catalog/record.h"
#include "gateway/http/date.h"

enum {
    DAY_MS = 24 * 3600 * 1000
};

static void add(struct text *values, const char *value)
{
    if (value)
        text_append(values, value, strlen(value) + 1);
}

static void add_number(struct text *values, int64_t number)
{
    text_printf(values, "%lld%c", (long long)number, '\0');
}

/* A header that comes twice has both values, so that a policy sees whichever one is used. */
static void read_header(const struct access_query *query, const char *name, struct text *values)
{
    for (size_t i = 0; i < query->head->header_count; i++) {
        if (strcmp(query->head->headers[i].name, name) == 0)
            add(values, query->head->headers[i].value);
    }
}

/* A request cannot meet a condition with a header or a parameter that it has no use for. Parts and
 * completions cannot repeat the headers of their upload, so they inherit them. */
static void read_write_header(const struct access_query *query, const char *name,
                              struct text *values)
{
    const Object__Record *upload = query->action == ACTION_PUT_OBJECT ? query->proposed : NULL;
    if (action_traits[query->action].is_write)
        read_header(query, name, values);
    for (size_t i = 0; upload && i < upload->n_conditions; i++) {
        if (strcmp(upload->conditions[i]->name, name) == 0)
            add(values, upload->conditions[i]->value);
    }
}

/* A policy asks for this header to forbid overwrites, and any other value would let one through. */
static void read_if_none_match(const struct access_query *query, struct text *values)
{
    const char *value = http_header(query->head, "if-none-match");
    if (value && strcmp(value, "*") == 0 && action_traits[query->action].is_write)
        add(values, value);
}

static void read_listing_parameter(const struct access_query *query, const char *name,
                                   struct text *values)
{
    if (action_traits[query->action].scope == ACTS_ON_LISTING)
        add(values, http_parameter(query->head, name));
}

/* One source has many spellings, and a policy has to match only the plain one. */
static void read_copy_source(const struct access_query *query, const char *name,
                             struct text *values)
{
    const char *source = http_header(query->head, name);
    if (!source || query->action != ACTION_PUT_OBJECT)
        return;
    char *decoded = xstrdup(source);
    size_t length;
    if (http_percent_decode(decoded, &length, source, strlen(source), false))
        add(values, decoded + (decoded[0] == '/'));
    free(decoded);
}

static const char *find_tag(const Object__Record *record, const char *name)
{
    for (size_t i = 0; record && i < record->n_tags; i++) {
        if (strcmp(record->tags[i]->name, name) == 0)
            return record->tags[i]->value;
    }
    return NULL;
}

static void read_existing_tag(const struct access_query *query, const char *name,
                              struct text *values)
{
    if (action_traits[query->action].scope == ACTS_ON_OBJECT)
        add(values, find_tag(query->object, name));
}

static void read_proposed_tag(const struct access_query *query, const char *name,
                              struct text *values)
{
    add(values, find_tag(query->proposed, name));
}

static void read_user(const struct access_query *query, struct text *values)
{
    add(values, query_user(query));
}

static void read_user_arn(const struct access_query *query, struct text *values)
{
    if (query->key)
        text_printf(values, PRINCIPAL_PREFIX "%s:root%c", query->key->user, '\0');
}

static void read_user_type(const struct access_query *query, struct text *values)
{
    add(values, query->key ? "Account" : "Anonymous");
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

#define WRITE_HEADER(header)                                                \
    {                                                                       \
        "s3:" header, .read_named = read_write_header, .argument = (header) \
    }

static const struct fact_key keys[] = {
    {"aws:CurrentTime", FACT_DATE, .read = read_time},
    {"aws:EpochTime", FACT_NUMBER, .read = read_epoch_time},
    {"aws:PrincipalAccount", .read = read_user, .names_sender = true},
    {"aws:PrincipalArn", .read = read_user_arn, .names_sender = true},
    {"aws:PrincipalType", .read = read_user_type},
    {"aws:Referer", .read_named = read_header, .argument = "referer"},
    {"aws:SecureTransport", FACT_BOOL, .read = read_is_secure},
    {"aws:SourceIp", FACT_ADDRESS, .read = read_address, .names_sender = true},
    {"aws:UserAgent", .read_named = read_header, .argument = "user-agent"},
    {"aws:userid", .read = read_user, .names_sender = true},
    {"aws:username", .read = read_user, .names_sender = true},
    {"s3:authType", .read = read_auth_type},
    {"s3:delimiter", .read_named = read_listing_parameter, .argument = "delimiter"},
    {"s3:ExistingObjectTag/", .read_named = read_existing_tag},
    {"s3:if-none-match", .read = read_if_none_match},
    {"s3:max-keys", FACT_NUMBER, .read_named = read_listing_parameter, .argument = "max-keys"},
    {"s3:object-lock-legal-hold", .read = read_legal_hold},
    {"s3:object-lock-mode", .read = read_lock_mode},
    {"s3:object-lock-remaining-retention-days", FACT_NUMBER, .read = read_retention_days},
    {"s3:object-lock-retain-until-date", FACT_DATE, .read = read_retain_until},
    {"s3:prefix", .read_named = read_listing_parameter, .argument = "prefix"},
    {"s3:RequestObjectTag/", .read_named = read_proposed_tag},
    {"s3:RequestObjectTagKeys", .read = read_proposed_tag_keys},
    {"s3:signatureAge", FACT_NUMBER, .read = read_signature_age},
    {"s3:signatureversion", .read = read_signature_version},
    {"s3:VersionId", .read = read_version_id},
    {"s3:x-amz-content-sha256", .read_named = read_header, .argument = "x-amz-content-sha256"},
    {"s3:x-amz-copy-source", .read_named = read_copy_source, .argument = "x-amz-copy-source"},
    WRITE_HEADER("if-match"),
    WRITE_HEADER("x-amz-acl"),
    WRITE_HEADER("x-amz-grant-full-control"),
    WRITE_HEADER("x-amz-grant-read"),
    WRITE_HEADER("x-amz-grant-read-acp"),
    WRITE_HEADER("x-amz-grant-write"),
    WRITE_HEADER("x-amz-grant-write-acp"),
    WRITE_HEADER("x-amz-metadata-directive"),
    WRITE_HEADER("x-amz-server-side-encryption"),
    WRITE_HEADER("x-amz-server-side-encryption-customer-algorithm"),
    WRITE_HEADER("x-amz-storage-class"),
    WRITE_HEADER("x-amz-website-redirect-location"),
};

const struct fact_key *fact_key_find(const char *name, const char **argument)
{
    for (const struct fact_key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
        size_t length = strlen(key->name);
        bool takes_tag = key->name[length - 1] == '/';
        if (strncasecmp(name, key->name, length) == 0 && takes_tag == (name[length] != '\0')) {
            *argument = takes_tag ? name + length : key->argument;
            return key;
        }
    }
    return NULL;
}

void facts_keep_for_upload(const struct http_head *head, Object__Record *upload)
{
    for (const struct fact_key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
        /* A precondition belongs to the completion itself. */
        if (key->read_named != read_write_header || strcmp(key->argument, "if-match") == 0)
            continue;
        const char *value = http_header(head, key->argument);
        if (value)
            fields_add(&upload->conditions, &upload->n_conditions, key->argument, value);
    }
}

void fact_read(const struct fact_key *key, const char *argument, const struct access_query *query,
               struct text *values)
{
    if (key->read)
        key->read(query, values);
    else
        key->read_named(query, argument, values);
}
