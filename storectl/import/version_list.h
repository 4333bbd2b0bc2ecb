/* The versions of a bucket at one end of an import, a key at a time and in bounded memory. */
#pragma once

#include "storectl/import/bridge.h"

enum {
    /* A key with more comes in several runs of this many. */
    RUN_MAX_VERSIONS = 10000
};

struct entry {
    char *key; /* printable, if `has_bad_key` */
    char *id;
    char *etag; /* without quotes */
    uint64_t size;
    int64_t modified_ms;
    int64_t order_us; /* a listing gives it only here */
    bool is_marker;
    bool is_latest;
    bool has_bad_key; /* it is not UTF-8 without NULs */
    bool is_imported; /* here, and from this remote */
    json_t *details;  /* see details.h; NULL unless the listing has them */
};

/* Newest first. Start from {0}. */
struct entries {
    struct entry *items;
    size_t count;
};

void entries_free(struct entries *entries);

struct version_list {
    enum side side;
    const char *bucket; /* borrowed */
    json_t *query;
    struct entries page;
    size_t next; /* in `page` */
    bool has_begun;
    bool has_ended;
};

struct version_list version_list_start(enum side side, const char *bucket);
void version_list_free(struct version_list *list);

/* The key that comes next, or NULL at the end. It lives until the list's next use. */
enum status version_list_peek(struct version_list *list, struct bridge *bridge, const char **key,
                              struct error *error);

/* Moves the next versions to `entries`, as long as they are of `key`. */
enum status version_list_take(struct version_list *list, struct bridge *bridge, const char *key,
                              struct entries *entries, struct error *error);

/* Reads a page of a listing, and changes `query` to ask for the next. No I/O. */
enum status version_list_parse_page(const struct text *xml, const char *remote, json_t *query,
                                    struct entries *page, bool *is_last, struct error *error);
