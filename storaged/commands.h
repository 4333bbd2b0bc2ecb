/* The offline commands. Each takes the arguments from its own name on, and returns the exit
 * status. */
#pragma once

int command_format(int argc, char **argv);
int command_inspect(int argc, char **argv);

/* Prints the complaint and the usage of both, and returns EXIT_USAGE. */
int command_misused(const char *format, ...) __attribute__((format(printf, 1, 2)));

extern const char commands_help[];
