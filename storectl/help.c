#include "storectl/help.h"

#include <string.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/commands.h"

bool command_is_in(const struct command *command, const char *group)
{
    size_t length = strlen(group);
    return strncmp(command->name, group, length) == 0 && command->name[length] == ' ';
}

static void list_commands(FILE *out, const char *group)
{
    for (size_t i = 0; i < command_count; i++) {
        const struct command *command = &commands[i];
        if (group && !command_is_in(command, group))
            continue;
        SCOPED_STRING *synopsis = xasprintf("%s %s", command->name, command->arguments);
        fprintf(out, "  %-31s %s\n", synopsis, command->summary);
    }
}

void help_overview(FILE *out, const char *group)
{
    fprintf(out, "usage: storectl COMMAND [ARGUMENT]... [OPTION]...\n\n");
    list_commands(out, group);
    fprintf(out, "\n`storectl COMMAND --help` gives a command's options.\n");
    if (!group)
        fprintf(out, "The cluster is named by AWS_ENDPOINT_URL or STRIPESTORE_ENDPOINTS, and the "
                     "key by\nAWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY: `. DIR/env` sets them.\n"
                     "Exit status: 0 done, 1 failed, 2 wrong usage.\n");
}

void help_usage(FILE *out, const struct command *command)
{
    fprintf(out, "usage: storectl %s%s%s%s\n", command->name, command->arguments[0] ? " " : "",
            command->arguments, command->options ? " [OPTION]..." : "");
}

void help_command(const struct command *command)
{
    help_usage(stdout, command);
    printf("\n%s.\n", command->summary);
    if (command->details)
        printf("%s\n", command->details);
    if (command->options)
        printf("\n");
    for (const struct option_spec *option = command->options; option && option->name; option++) {
        SCOPED_STRING *spelling =
            xasprintf("--%s %s", option->name, option->value ? option->value : "");
        printf("  %-28s %s%s\n", spelling, option->help, option->repeats ? "; may repeat" : "");
    }

    bool has_more = false;
    for (size_t i = 0; i < command_count; i++)
        has_more |= command_is_in(&commands[i], command->name);
    if (has_more) {
        printf("\nSee also:\n");
        list_commands(stdout, command->name);
    }
}
