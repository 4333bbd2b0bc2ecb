#include "storectl/secret.h"

#include <unistd.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/catalog/names/keys.h"

/* One line, without its ending. It is read only as far as could be a secret. */
static enum status read_secret(struct invocation *run, struct text *secret)
{
    if (isatty(STDIN_FILENO)) {
        const char *typed = getpass("Secret key: ");
        text_add(secret, typed ? typed : "");
    } else {
        for (int c; secret->length < 2 * ACCESS_KEY_SECRET_SIZE && (c = getchar()) != EOF;)
            text_add_char(secret, (char)c);
    }
    for (const char *ending = "\n\r"; *ending; ending++) {
        if (secret->length > 0 && secret->data[secret->length - 1] == *ending)
            text_truncate(secret, secret->length - 1);
    }

    if (secret->length == 0)
        return error_set(&run->error, STATUS_INVALID, "there is no secret key on standard input");
    if (secret->length >= ACCESS_KEY_SECRET_SIZE || strlen(secret->data) < secret->length ||
        !access_key_secret_is_valid(secret->data))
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
    if (strcmp(option_text(run, "secret-key"), "-") != 0)
        return wrong_usage(run, "other users of this host can read a command line, so write "
                                "`--secret-key -` and give the secret on standard input");

    SCOPED_TEXT secret = {0};
    TRY(read_secret(run, &secret));
    set_text(arguments, "access_key", option_text(run, "access-key"));
    set_text(arguments, "secret_key", secret.data);
    return STATUS_OK;
}
