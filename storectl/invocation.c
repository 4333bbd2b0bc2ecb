#include "storectl/invocation.h"

#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/suggest.h"

enum status wrong_usage(struct invocation *run, const char *format, ...)
{
    SCOPED_TEXT message = {0};
    va_list arguments;
    va_start(arguments, format);
    text_vprintf(&message, format, arguments);
    va_end(arguments);
    run->misused = true;
    return error_set(&run->error, STATUS_INVALID, "%s", text_string(&message));
}

static const struct option_spec *find_option(const struct command *command, const char *name,
                                             size_t length)
{
    for (const struct option_spec *option = command->options; option && option->name; option++) {
        if (strlen(option->name) == length && strncmp(option->name, name, length) == 0)
            return option;
    }
    return NULL;
}

static enum status refuse_option(struct invocation *run, const char *word)
{
    const char *name = word + strspn(word, "-");
    struct suggestion meant = {.typed = name, .typed_length = strcspn(name, "=")};

    for (const struct option_spec *each = run->command->options; each && each->name; each++)
        suggestion_consider(&meant, each->name, strlen(each->name));
    if (meant.best)
        return wrong_usage(run, "unknown option %s; did you mean '--%s'?", word, meant.best);
    return wrong_usage(run, "unknown option %s", word);
}

/* Takes "--name", "--name=value" or "--name value" at `*index`. */
static enum status take_option(struct invocation *run, int count, char **words, int *index)
{
    const char *word = words[*index];
    size_t length = strcspn(word, "=");
    const struct option_spec *option =
        word[1] == '-' ? find_option(run->command, word + 2, length - 2) : NULL;
    if (!option)
        return refuse_option(run, word);

    const char *value = word[length] ? word + length + 1 : NULL;
    if (value && !option->value)
        return wrong_usage(run, "--%s takes no value", option->name);
    if (!value && option->value && *index + 1 == count)
        return wrong_usage(run, "--%s needs a value: %s", option->name, option->value);
    if (!value)
        value = option->value ? words[++*index] : "";
    if (!utf8_is_valid(value, strlen(value)))
        return wrong_usage(run, "--%s: '%s' is not UTF-8", option->name, value);

    /* The last of a repeated option wins, so that a script can override its own defaults. */
    if (!option->repeats || !option_given(run, option->name))
        json_object_set_new(run->options, option->name, json_array());
    json_array_append_new(json_object_get(run->options, option->name), json_string(value));
    return STATUS_OK;
}

static enum status check_argument_count(struct invocation *run)
{
    const char *expected = run->command->arguments;
    size_t taken = 0;

    for (const char *word = expected; *word; taken++) {
        size_t length = strcspn(word, " ");
        if (taken >= run->argument_count && word[0] != '[')
            return wrong_usage(run, "missing %.*s", (int)length, word);
        word += length + (word[length] == ' ');
    }
    if (run->argument_count > taken && !strstr(expected, "..."))
        return wrong_usage(run, "unexpected argument '%s'", run->arguments[taken]);
    return STATUS_OK;
}

enum status invocation_parse(struct invocation *run, int count, char **words)
{
    bool options_ended = false;
    run->arguments = xcalloc((size_t)count + 1, sizeof *run->arguments);
    run->options = json_object();

    for (int i = 0; i < count; i++) {
        if (options_ended || words[i][0] != '-' || words[i][1] == '\0')
            run->arguments[run->argument_count++] = words[i];
        else if (strcmp(words[i], "--") == 0)
            options_ended = true;
        else
            TRY(take_option(run, count, words, &i));
    }
    for (size_t i = 0; i < run->argument_count; i++) {
        if (run->arguments[i][0] == '\0')
            return wrong_usage(run, "argument %zu is empty", i + 1);
    }
    return check_argument_count(run);
}

void invocation_free(struct invocation *run)
{
    client_free(run->client);
    json_decref(run->options);
    free(run->arguments);
}

size_t option_count(const struct invocation *run, const char *name)
{
    return json_array_size(json_object_get(run->options, name));
}

bool option_given(const struct invocation *run, const char *name)
{
    return option_count(run, name) > 0;
}

const char *option_item(const struct invocation *run, const char *name, size_t index)
{
    return json_string_value(json_array_get(json_object_get(run->options, name), index));
}

const char *option_text(const struct invocation *run, const char *name)
{
    return option_item(run, name, 0);
}

enum status option_number(struct invocation *run, const char *name, uint64_t min, uint64_t max,
                          uint64_t *value)
{
    const char *text = option_text(run, name);
    if (text && (!parse_u64(text, value) || *value < min || *value > max))
        return wrong_usage(run, "--%s: '%s' is not a number from %" PRIu64 " to %" PRIu64, name,
                           text, min, max);
    return STATUS_OK;
}

enum status option_size(struct invocation *run, const char *name, uint64_t *value)
{
    const char *text = option_text(run, name);
    if (text && (!parse_size(text, value) || *value > INT64_MAX))
        return wrong_usage(run, "--%s: '%s' is not a size, such as 512M or 1.5T", name, text);
    return STATUS_OK;
}
