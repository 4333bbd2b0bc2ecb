/* `ls`, `rm` and `presign`. */
#include <inttypes.h>
#include <openssl/evp.h>
#include <openssl/md5.h>
#include <stdio.h>
#include <strings.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "storectl/client/listing.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"

enum {
    DEFAULT_EXPIRY_MS = 3600 * 1000,
    MAX_EXPIRY_MS = 7 * 86400 * 1000,
    MAX_NAMED_OUTSIDERS = 20
};

/* `before` entries came earlier. */
typedef enum status page_visitor(struct invocation *run, const struct object_name *name,
                                 const json_t *entries, size_t before);

static enum status each_page(struct invocation *run, const struct object_name *name,
                             page_visitor *visit, size_t *count)
{
    SCOPED_LISTING listing =
        (option_given(run, "versions") ? listing_start_versions : listing_start)(
            name->bucket, name->key, option_given(run, "folders"));
    while (!listing.has_ended) {
        json_auto_t *entries = NULL;
        TRY(listing_next(&listing, run->client, &entries, &run->error));
        TRY(visit(run, name, entries, *count));
        *count += json_array_size(entries);
    }
    return STATUS_OK;
}

static void print_version(const json_t *entry, const char *key)
{
    SCOPED_STRING *size = xasprintf("%" PRId64, member_number(entry, "size"));
    say("%.19sZ  %12s  %-32s  %-6s  %s", member_text(entry, "modified"),
        member_flag(entry, "delete_marker") ? "deleted" : size, member_text(entry, "version"),
        member_flag(entry, "latest") ? "latest" : "", key);
}

static void print_entry(const struct invocation *run, const json_t *entry, size_t index)
{
    if (option_given(run, "json")) {
        fputs(index ? ",\n  " : "[\n  ", stdout);
        json_dumpf(entry, stdout, JSON_ENSURE_ASCII);
        return;
    }
    const json_t *key = member(entry, member(entry, "key") ? "key" : "prefix");
    SCOPED_TEXT shown = {0};
    text_add_printable(&shown, json_string_value(key), json_string_length(key));
    if (member(entry, "version"))
        print_version(entry, text_string(&shown));
    else if (member(entry, "key"))
        say("%.19sZ  %12" PRId64 "  %s", member_text(entry, "modified"),
            member_number(entry, "size"), text_string(&shown));
    else
        say("%34s  %s", "folder", text_string(&shown));
}

static enum status print_page(struct invocation *run, const struct object_name *name,
                              const json_t *entries, size_t before)
{
    (void)name;
    for (size_t i = 0; i < json_array_size(entries); i++)
        print_entry(run, json_array_get(entries, i), before + i);
    return STATUS_OK;
}

enum status read_own_buckets(struct invocation *run, json_t *buckets)
{
    json_auto_t *query = json_object();

    do {
        json_auto_t *page = NULL;
        TRY(client_ask(run->client, &(struct request){"GET", "/", .query = query}, &page,
                       &run->error));
        size_t i;
        const json_t *bucket;
        json_array_foreach(member(page, "Buckets.Bucket"), i, bucket)
            json_array_append_new(buckets, object_of("name", member_text(bucket, "Name"), "created",
                                                     member_text(bucket, "CreationDate"), NULL));
        set_text(query, "continuation-token", member_text(page, "ContinuationToken"));
    } while (member_text(query, "continuation-token")[0]);
    return STATUS_OK;
}

enum status list_own_buckets(struct invocation *run)
{
    static const struct column columns[] = {
        {"BUCKET", "name", COLUMN_TEXT}, {"CREATED", "created", COLUMN_TEXT}, {0}};
    json_auto_t *buckets = json_array();

    TRY(read_own_buckets(run, buckets));
    report_table(run, buckets, columns);
    return STATUS_OK;
}

enum status run_ls(struct invocation *run)
{
    struct object_name name = {0};
    size_t count = 0;
    if (!run->arguments[0] && option_given(run, "versions"))
        return wrong_usage(run, "--versions needs a bucket");
    if (run->arguments[0])
        TRY(object_name_parse(run, run->arguments[0], false, &name));
    TRY(remote_connect(run));
    if (!run->arguments[0])
        return list_own_buckets(run);

    enum status status = each_page(run, &name, print_page, &count);
    if (status == STATUS_DENIED && name.key[0] && name.key[strlen(name.key) - 1] != '/' &&
        strncmp(run->error.message, "AccessDenied", strlen("AccessDenied")) == 0)
        error_set(&run->error, status, "%s (with a right to just that folder, end it with a /)",
                  run->error.message);
    TRY(status);
    if (option_given(run, "json"))
        puts(count ? "\n]" : "[]");
    return STATUS_OK;
}

static enum status delete_object(struct invocation *run, const struct object_name *name)
{
    SCOPED_STRING *path = object_path(name);
    json_auto_t *query = object_of("versionId", option_text(run, "version"), NULL);
    enum status status = client_ask(run->client, &(struct request){"DELETE", path, .query = query},
                                    NULL, &run->error);
    if (status != STATUS_OK)
        return error_set(&run->error, status, "%.200s: %s", path + 1, run->error.message);
    return STATUS_OK;
}

static enum status print_doomed_page(struct invocation *run, const struct object_name *name,
                                     const json_t *entries, size_t before)
{
    (void)run;
    (void)before;
    for (size_t i = 0; i < json_array_size(entries); i++)
        say("would delete %s/%s", name->bucket, member_text(json_array_get(entries, i), "key"));
    return STATUS_OK;
}

static enum status delete_entry(struct invocation *run, const struct object_name *name,
                                const json_t *entry)
{
    struct object_name object = *name;
    object.key = member_text(entry, "key");

    /* Cut at a NUL, the key would name another object, or the bucket itself. */
    if (!object.key[0] || strlen(object.key) != json_string_length(member(entry, "key")))
        return error_set(&run->error, STATUS_INVALID,
                         "a key that starts with '%s' holds a NUL; delete it with an S3 client",
                         object.key);
    return delete_object(run, &object);
}

static enum status delete_batch(struct invocation *run, const char *bucket, const char *objects)
{
    SCOPED_STRING *path = xasprintf("/%s", bucket);
    SCOPED_STRING *body = xasprintf("<Delete><Quiet>true</Quiet>%s</Delete>", objects);
    uint8_t md5[MD5_DIGEST_LENGTH];
    char md5_text[BASE64_SIZE(sizeof md5)];
    EVP_Digest(body, strlen(body), md5, NULL, EVP_md5(), NULL);
    base64_encode(md5_text, md5, sizeof md5);

    json_auto_t *query = object_of("delete", "", NULL);
    json_auto_t *headers = object_of("Content-MD5", md5_text, NULL);
    json_auto_t *reply = NULL;
    const struct request request = {"POST", path, query, headers, .body = bytes_of_string(body)};
    TRY(client_ask(run->client, &request, &reply, &run->error));
    if (member(reply, "Error"))
        return error_set(&run->error, STATUS_CONFLICT, "%s/%.200s: %s: %s", bucket,
                         member_text(reply, "Error.Key"), member_text(reply, "Error.Code"),
                         member_text(reply, "Error.Message"));
    return STATUS_OK;
}

/* In one request, but for the keys that XML cannot carry. */
static enum status delete_page(struct invocation *run, const struct object_name *name,
                               const json_t *entries, size_t before)
{
    (void)before;
    SCOPED_TEXT objects = {0};
    size_t i;
    const json_t *entry;
    json_array_foreach(entries, i, entry) {
        SCOPED_TEXT key = {0};
        if (xml_add_escaped(&key, member_text(entry, "key"),
                            json_string_length(member(entry, "key"))))
            text_printf(&objects, "<Object><Key>%s</Key></Object>", text_string(&key));
        else
            TRY(delete_entry(run, name, entry));
    }
    return objects.length ? delete_batch(run, name->bucket, objects.data) : STATUS_OK;
}

/* Names the objects and folders that start with KEY but are not in the folder KEY/. */
static enum status name_outsiders(struct invocation *run, const struct object_name *name,
                                  size_t *count)
{
    size_t length = strlen(name->key);
    if (length == 0 || name->key[length - 1] == '/')
        return STATUS_OK;

    SCOPED_LISTING listing = listing_start(name->bucket, name->key, true);
    SCOPED_STRING *folder = xasprintf("%s/", name->key);
    while (!listing.has_ended && *count <= MAX_NAMED_OUTSIDERS) {
        json_auto_t *entries = NULL;
        TRY(listing_next(&listing, run->client, &entries, &run->error));
        size_t i;
        const json_t *entry;
        json_array_foreach(entries, i, entry) {
            const char *key = member_text(entry, member(entry, "key") ? "key" : "prefix");
            if (strcmp(key, folder) == 0)
                continue;
            if (*count == 0)
                complain("this also deletes what lies outside %s/%s:", name->bucket, folder);
            if (*count < MAX_NAMED_OUTSIDERS)
                complain("    %s/%s", name->bucket, key);
            else if (*count == MAX_NAMED_OUTSIDERS)
                complain("    and more; --dry-run lists everything");
            (*count)++;
        }
    }
    return STATUS_OK;
}

static bool user_agrees(const char *question)
{
    SCOPED_STRING *answer = NULL;
    size_t size = 0;
    fprintf(stderr, "%s [y/N] ", question);
    return getline(&answer, &size, stdin) > 0 &&
           (strcasecmp(answer, "y\n") == 0 || strcasecmp(answer, "yes\n") == 0);
}

/* `put` and `get` take KEY as a folder, so someone at a terminal may expect that of `rm` too. */
static enum status confirm_outsiders(struct invocation *run)
{
    bool has_outsiders = false;
    for (size_t i = 0; i < run->argument_count; i++) {
        struct object_name name;
        size_t count = 0;
        TRY(object_name_parse(run, run->arguments[i], false, &name));
        TRY(name_outsiders(run, &name, &count));
        has_outsiders |= count > 0;
    }
    if (has_outsiders && !user_agrees("Delete these too?"))
        return error_set(&run->error, STATUS_CANCELLED,
                         "nothing was deleted; to delete only a folder, end its name with /");
    return STATUS_OK;
}

enum status run_rm(struct invocation *run)
{
    bool recursive = option_given(run, "recursive");
    bool dry_run = option_given(run, "dry-run");
    const char *version = option_text(run, "version");
    struct object_name name;
    if (version && (recursive || run->argument_count > 1))
        return wrong_usage(run, "--version is for one object");
    for (size_t i = 0; i < run->argument_count; i++)
        TRY(object_name_parse(run, run->arguments[i], !recursive, &name));
    TRY(remote_connect(run));
    if (recursive && !dry_run && !option_given(run, "yes") && isatty(STDIN_FILENO))
        TRY(confirm_outsiders(run));

    for (size_t i = 0; i < run->argument_count; i++) {
        size_t count = 0;
        TRY(object_name_parse(run, run->arguments[i], !recursive, &name));
        if (recursive)
            TRY(each_page(run, &name, dry_run ? print_doomed_page : delete_page, &count));
        else if (dry_run)
            say("would delete %s/%s%s%s", name.bucket, name.key, version ? ", version " : "",
                version ? version : "");
        else
            TRY(delete_object(run, &name));
    }
    return STATUS_OK;
}

enum status run_presign(struct invocation *run)
{
    static const char *const methods[] = {"GET", "HEAD", "PUT", "DELETE"};
    const char *wanted = option_given(run, "method") ? option_text(run, "method") : "GET";
    const char *method = NULL;
    for (size_t i = 0; i < ARRAY_SIZE(methods); i++) {
        if (strcasecmp(wanted, methods[i]) == 0)
            method = methods[i];
    }
    if (!method)
        return wrong_usage(run, "--method: '%s' is not GET, HEAD, PUT or DELETE", wanted);

    const char *expires = option_text(run, "expires");
    uint64_t expiry_ms = DEFAULT_EXPIRY_MS;
    if (expires &&
        (!parse_duration(expires, &expiry_ms) || expiry_ms < 1000 || expiry_ms > MAX_EXPIRY_MS))
        return wrong_usage(run, "--expires: '%s' is not a duration from 1s to 7d", expires);

    struct object_name name;
    TRY(object_name_parse(run, run->arguments[0], true, &name));
    TRY(remote_connect(run));
    SCOPED_STRING *path = object_path(&name);
    SCOPED_STRING *url = client_presign(run->client, method, path, expiry_ms / 1000);
    say("%s", url);
    return STATUS_OK;
}
