/* The condition keys of policies, and what a request has for each. */
#pragma once

#include "gateway/access/access.h"

#define RESOURCE_PREFIX "arn:aws:s3:::"
#define PRINCIPAL_PREFIX "arn:aws:iam::"

enum fact_type {
    FACT_STRING,
    FACT_NUMBER,
    FACT_DATE,
    FACT_BOOL,
    FACT_ADDRESS
};

struct fact_key {
    const char *name; /* one that ends in a slash is followed by a tag's key */
    enum fact_type type;
    void (*read)(const struct access_query *query, struct text *values); /* or: */
    void (*read_named)(const struct access_query *query, const char *name, struct text *values);
    const char *argument; /* the name of a header or a parameter */
    bool names_sender;    /* a fixed value for it keeps a statement from being public */
};

/* NULL if it is not one that we evaluate. `argument` may point into `name`. */
const struct fact_key *fact_key_find(const char *name, const char **argument);

/* Appends each value with its NUL, and nothing if the request lacks the key. */
void fact_read(const struct fact_key *key, const char *argument, const struct access_query *query,
               struct text *values);

/* Keeps in a new upload's record what its later requests are judged by. */
void facts_keep_for_upload(const struct http_head *head, Object__Record *upload);

static inline const char *query_user(const struct access_query *query)
{
    return query->key ? query->key->user : NULL;
}
