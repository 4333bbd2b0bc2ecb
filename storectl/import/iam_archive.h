/* The ZIP file that `mc admin cluster iam export` writes. No I/O. */
#pragma once

#include "common/base/bytes.h"
#include "common/base/json.h"

enum {
    IAM_ARCHIVE_MAX_BYTES = 64 << 20 /* of the file, and of all that it unpacks to */
};

/* Gives an object with these members. Each is an object of objects. The files of the service
 * accounts and of STS may be missing, and those are then empty:
 *
 *   policies          NAME: {Statement}
 *   users             NAME: {secretKey, status}
 *   groups            NAME: {status, members}
 *   svcaccts          ACCESS_KEY: {parent, secretKey, status, sessionPolicy, expiration, claims}
 *   user_mappings, group_mappings, stsuser_mappings     NAME: {policy: "NAME,..."}
 *
 * The lists `missing` and `unknown` name the files that it lacks, and those that were not read. No
 * error quotes the files, which hold secrets. */
enum status iam_archive_parse(struct bytes bytes, json_t **archive, struct error *error);
