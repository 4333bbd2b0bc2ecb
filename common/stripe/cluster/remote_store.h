/* Joins a remote of the catalog to the client that calls it. */
#pragma once

#include "common/catalog/names/remotes.h"
#include "common/net/s3/connection.h"

/* It borrows from `remote`. */
static inline struct s3_store remote_store(const struct remote *remote)
{
    return (struct s3_store){
        remote->url, remote->ca, {remote->access_key, remote->secret_key, remote->region, NULL}};
}
