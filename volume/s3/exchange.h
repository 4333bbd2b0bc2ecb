/* One connection to one gateway, for one request at a time. */
#pragma once

#include "common/net/s3/environment.h"
#include "volume/s3/gateways.h"

struct exchange;

/* Before any thread makes an exchange. */
void exchange_init(void);

/* The arguments are borrowed. It connects when it is first run. */
struct exchange *exchange_new(const char *url, const char *host,
                              const struct s3_environment *environment);
void exchange_free(struct exchange *exchange); /* takes NULL */

/* STATUS_OK for a whole reply, whatever its code. Otherwise STATUS_TIMEOUT if nothing moved for
 * `stall_ms`, STATUS_CORRUPT if the reply is too long, STATUS_DENIED if the gateway's certificate
 * is not trusted, or STATUS_UNREACHABLE. */
enum status exchange_run(struct exchange *exchange, struct call *call, uint64_t stall_ms,
                         struct error *error);
