/* A bucket's keys, a page at a time, so that a listing of any length takes little memory. */
#pragma once

#include "storectl/client/client.h"

struct listing {
    char *path;
    json_t *query;
    bool has_ended;
};

struct listing listing_start(const char *bucket, const char *prefix, bool by_folder);
struct listing listing_start_versions(const char *bucket, const char *prefix, bool by_folder);
void listing_free(struct listing *listing);

#define SCOPED_LISTING __attribute__((cleanup(listing_free))) struct listing

/* Call it until `has_ended`. An entry is {key, size, modified, etag, storage_class}, or {prefix}
 * for a folder. A version also has {version, latest, delete_marker}. */
enum status listing_next(struct listing *listing, struct client *client, json_t **entries,
                         struct error *error);
