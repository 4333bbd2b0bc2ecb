/* What the console's sign-in page needs before it has a key. None of it is signed.
 *
 *   GET  /_console/sign-on        the ways to sign on that this gateway offers
 *   GET  /_console/sign-on/start  the provider's `authorization_endpoint`
 *   POST /_console/sign-on/token  trades {code, code_verifier, redirect_uri} for an `id_token`
 *
 * The page runs OIDC's code flow, and takes the token to STS, which checks it. The gateway only
 * calls console.issuer for it. So the page connects to no other origin, the provider needs no CORS,
 * and a client secret stays here. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* Fails on a bad console.* key, and contacts nobody. Without an issuer, `*sign_on` is NULL. */
enum status console_sign_on_new(const struct config *config, struct console_sign_on **sign_on,
                                struct error *error);

/* Once the workers have stopped. Takes NULL. */
void console_sign_on_free(struct console_sign_on *sign_on);

/* False, with the request untouched, if it is none of those. */
bool console_sign_on_handle(struct worker *worker, struct http_request *request);
