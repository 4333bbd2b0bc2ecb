#include "storectl/secret.h"

#include <unistd.h>

#include "common/base/config/secret_file.h"
#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/keys.h"
#include "common/net/pki/certificate.h"
#include "storectl/output.h"

enum status read_secret_option(struct invocation *run, const char *option, size_t max_bytes,
                               struct text *secret)
{
    const char *what = strcmp(option, "secret-key") == 0 ? "secret key" : "secret";

    if (strcmp(option_text(run, option), "-") != 0)
        return wrong_usage(run,
                           "other users of this host can read a command line, so write "
                           "`--%s -` and give the secret on standard input",
                           option);
    if (isatty(STDIN_FILENO)) {
        SCOPED_STRING *prompt = xasprintf("Type the %s: ", what);
        const char *typed = getpass(prompt);
        text_add(secret, typed ? typed : "");
    } else {
        for (int c; secret->length < 2 * max_bytes && (c = getchar()) != EOF;)
            text_add_char(secret, (char)c);
    }
    if (secret->length >= 2 * max_bytes)
        return error_set(&run->error, STATUS_INVALID,
                         "standard input is too long for a %s, which is one line", what);
    TRY(secret_trim(secret, "standard input", &run->error));
    if (secret_has_outer_blank(secret))
        complain("warning: the %s " OUTER_BLANK_WARNING, what);
    if (secret->length == 0)
        return error_set(&run->error, STATUS_INVALID, "there is no %s on standard input", what);
    return STATUS_OK;
}

static enum status read_secret(struct invocation *run, struct text *secret)
{
    TRY(read_secret_option(run, "secret-key", ACCESS_KEY_SECRET_SIZE, secret));
    if (secret->length >= ACCESS_KEY_SECRET_SIZE || !access_key_secret_is_valid(secret->data))
        return error_set(&run->error, STATUS_INVALID,
                         "a secret key is one line of %d to %d ASCII characters",
                         ACCESS_KEY_SECRET_MIN_BYTES, ACCESS_KEY_SECRET_SIZE - 1);
    return STATUS_OK;
}

enum status pass_given_key(struct invocation *run, json_t *arguments)
{
    if (option_given(run, "access-key") != option_given(run, "secret-key"))
        return wrong_usage(run, "give both --access-key and --secret-key, or neither");
    if (!option_given(run, "access-key"))
        return STATUS_OK;

    SCOPED_TEXT secret = {0};
    TRY(read_secret(run, &secret));
    set_text(arguments, "access_key", option_text(run, "access-key"));
    set_text(arguments, "secret_key", secret.data);
    return STATUS_OK;
}

enum status pass_ca(struct invocation *run, json_t *arguments)
{
    const char *path = option_text(run, "ca");
    SCOPED_TEXT pem = {0};

    if (!path)
        return STATUS_OK;
    if (path[0])
        TRY(file_read(path, AUTHORITIES_MAX_BYTES, &pem, &run->error));
    if (path[0] && (pem.length == 0 || strlen(pem.data) < pem.length))
        return error_set(&run->error, STATUS_INVALID, "%s holds no certificate in PEM", path);
    json_t *text = json_string(text_string(&pem));
    if (!text)
        return error_set(&run->error, STATUS_INVALID, "%s is not text; give it in PEM", path);
    json_object_set_new(arguments, "ca", text);
    return STATUS_OK;
}
