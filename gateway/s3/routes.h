/* Which operation a request asks for. */
#pragma once

#include "gateway/access/policy/action.h"
#include "gateway/s3/request.h"

enum s3_scope {
    TARGET_SERVICE,
    TARGET_BUCKET,
    TARGET_OBJECT
};

enum route_flags {
    ROUTE_COPY = 1 << 0,            /* only with x-amz-copy-source */
    ROUTE_VERSION = 1 << 1,         /* the object must exist, and is loaded */
    ROUTE_NEW_BUCKET = 1 << 2,      /* the bucket need not exist */
    ROUTE_BODY = 1 << 3,            /* a small body is gathered, even with no `document` */
    ROUTE_BODY_OPTIONAL = 1 << 4,   /* an empty body leaves no document, and is no error */
    ROUTE_BODY_LIST = 1 << 5,       /* the body lists keys or parts, and may be larger */
    ROUTE_OBJECT_CHECKSUM = 1 << 6, /* checksum headers describe the object, not the body */
    ROUTE_STRAY_VALUES = 1 << 7,    /* unknown parameters with a value are ignored, as in links */
    ROUTE_ANY_PARAMETERS = 1 << 8,  /* all of them are ignored */
    ROUTE_OWN_ACCESS = 1 << 9,      /* the handler authorizes, since that depends on the body */
    ROUTE_FORM = 1 << 10,           /* and the body says who the caller is */
    ROUTE_ACCESS_PER_KEY = 1 << 11, /* or names keys, each of which is allowed or refused */

    /* Its stripe's manifest brings the change back after a lost catalog, so it may be answered
     * before the journal has it. Every other write waits. */
    ROUTE_IN_MANIFEST = 1 << 12,

    ROUTE_ORIGIN = 1 << 15 /* it takes the parameter `origin`: see origin.h */
};

#define ORIGIN_HEADER_PREFIX "x-amz-stripestore-"

struct s3_route {
    const char *operation; /* as AWS names it */
    enum http_method method;
    enum s3_scope scope;
    const char *subresource; /* the query parameter that selects it, or NULL */
    s3_step *handle;
    enum action action;     /* what the caller must be allowed */
    const char *parameters; /* the others that it understands, between spaces */
    const char *document;   /* the root element of its XML body */
    unsigned flags;
    unsigned settings; /* a SETTING_BIT for each that it reads, beside those that decide access */

    /* Joins the first read, if the bucket and any ROUTE_VERSION object exist. The caller is not
     * authorized yet, so it does little work. Its error is held back until the caller is allowed.
     * It may run on the loop, and then again after s3_reset(). */
    s3_transaction *load;
};

extern const struct s3_route s3_routes[];
extern const size_t s3_route_count;

/* Gives S3_NOT_IMPLEMENTED for a parameter or header that asks for what no handler does. */
enum s3_error s3_route_find(const struct http_head *head, enum s3_scope scope,
                            const struct s3_route **route, struct error *detail);

/* Whether its operation is one of these, between spaces. */
bool s3_route_is_among(const struct s3_route *route, const char *operations);

/* The Allow header for the 405 that it gives to any other method. */
const char *s3_allowed_methods(enum s3_scope scope);

/* The part of that which looks at headers. */
enum s3_error s3_check_headers(const struct http_head *head, struct error *detail);
