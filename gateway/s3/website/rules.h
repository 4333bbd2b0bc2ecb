/* A bucket's website configuration, and the redirects that it asks for. It is stored as the
 * document that GetBucketWebsite returns. No I/O; any thread. */
#pragma once

#include "gateway/s3/xml/xml.h"

#define WEBSITE_ROOT "WebsiteConfiguration"
#define WEBSITE_REDIRECT_HEADER "x-amz-website-redirect-location"

/* Checks a document that fits its schema, and appends the form to store. */
enum s3_error website_accept(const struct xml_element *document, struct text *stored,
                             struct error *detail);

/* For the value of an object's WEBSITE_REDIRECT_HEADER. */
enum s3_error website_check_location(const char *location, struct error *detail);

/* What a visitor asked for. */
struct site_url {
    bool is_https;
    const char *host;     /* with any port */
    const char *raw_path; /* as sent */
    const char *key;      /* that path, decoded and without its first slash */
    const char *query;    /* as sent, without the question mark; may be "" */
};

/* The status of the redirect that applies, or 0 for none. With one, it appends the Location. Ask
 * with an `error_status` of 0 before the key is looked up, and again if that fails. */
unsigned website_find_redirect(const struct xml_element *site, const struct site_url *url,
                               unsigned error_status, struct text *location);

/* Appends the Location that adds a slash to the path. */
void website_add_folder_location(const struct site_url *url, struct text *location);

const char *website_index_suffix(const struct xml_element *site);
const char *website_error_key(const struct xml_element *site); /* or NULL */
