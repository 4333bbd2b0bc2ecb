/* Finds the primary among a URL's hosts, and waits for it with a deadline. */
#pragma once

#include <libpq-fe.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/base/status.h"

/* No message quotes the URL, which may hold a password. */
enum status dial_check_url(const char *url, struct error *error);

/* The connection does not block. `name` is its application_name. */
enum status dial(const char *url, const char *name, PGconn **handle, struct error *error);

/* Sends what is buffered, and reads until PQgetResult() would not block. STATUS_TIMEOUT if the
 * server is silent for `patience_ms`, and STATUS_IO if the connection is lost. */
enum status dial_await(PGconn *handle, uint64_t patience_ms);

/* Whether, as a new connection sees it, the primary is still at work for the connection `name`. It
 * is not if it waits for its standby; `cancel_wait` then ends that wait. */
enum status dial_probe(const char *url, const char *name, bool cancel_wait, struct error *error);

/* libpq's last message, on one line. */
enum status dial_error(PGconn *handle, const char *doing, struct error *error);
