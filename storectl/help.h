/* --help, from the table of commands. */
#pragma once

#include <stdio.h>

#include "storectl/invocation.h"

/* Whether `command` is one of those whose name is `group` and a second word. */
bool command_is_in(const struct command *command, const char *group);

/* Every command, or those of one group, such as "dev". */
void help_overview(FILE *out, const char *group);
void help_usage(FILE *out, const struct command *command);
void help_command(const struct command *command);
