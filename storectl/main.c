/* storectl: finds the command, runs it, and turns its outcome into an exit status. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "common/base/runtime/daemon.h"
#include "common/crypto/gcm.h"
#include "storectl/commands.h"
#include "storectl/help.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"
#include "storectl/suggest.h"

/* The command whose name `words` start with; one of two words goes first. */
static const struct command *find_command(int count, char **words, int *taken)
{
    const struct command *found = NULL;
    for (size_t i = 0; i < command_count; i++) {
        const struct command *command = &commands[i];
        if (count > 1 && command_is_in(command, words[0]) &&
            strcmp(command->name + strlen(words[0]) + 1, words[1]) == 0) {
            *taken = 2;
            return command;
        }
        if (strcmp(command->name, words[0]) == 0)
            found = command;
    }
    *taken = 1;
    return found;
}

static bool asks_for_help(int count, char **words)
{
    for (int i = 0; i < count && strcmp(words[i], "--") != 0; i++) {
        if (strcmp(words[i], "--help") == 0 || strcmp(words[i], "-h") == 0)
            return true;
    }
    return false;
}

/* Among the first words of all commands, or else the second words of a group's. */
static struct suggestion suggest_command(const char *group, const char *typed)
{
    struct suggestion suggestion = {.typed = typed, .typed_length = strlen(typed)};
    for (size_t i = 0; i < command_count; i++) {
        if (group && !command_is_in(&commands[i], group))
            continue;
        const char *word = commands[i].name + (group ? strlen(group) + 1 : 0);
        suggestion_consider(&suggestion, word, strcspn(word, " "));
    }
    return suggestion;
}

/* For words that name no command. */
static int show_choices(int count, char **words, bool help)
{
    const char *group = NULL;
    for (size_t i = 0; count > 0 && i < command_count; i++) {
        if (command_is_in(&commands[i], words[0]))
            group = words[0];
    }
    int unknown = group ? 1 : 0;
    bool has_unknown = count > unknown && !asks_for_help(1, words + unknown);
    if (help && !has_unknown) {
        help_overview(stdout, group);
        return EXIT_SUCCESS;
    }
    struct suggestion meant = suggest_command(group, has_unknown ? words[unknown] : "");
    if (has_unknown && meant.best) {
        complain("unknown command '%s'; did you mean '%s%s%.*s'?", words[unknown],
                 group ? group : "", group ? " " : "", (int)meant.best_length, meant.best);
        return EXIT_USAGE;
    }
    /* The whole list would push the complaint off the screen. */
    if (has_unknown && !group) {
        complain("unknown command '%s'; `storectl --help` lists them", words[unknown]);
        return EXIT_USAGE;
    }
    if (has_unknown)
        complain("unknown command '%s'", words[unknown]);
    help_overview(stderr, group);
    return EXIT_USAGE;
}

static int run_command(const struct command *command, int count, char **words)
{
    struct invocation run = {.command = command};
    enum status status = invocation_parse(&run, count, words);
    if (status == STATUS_OK)
        status = command->handler(&run);
    if (status == STATUS_OK && (fflush(stdout) != 0 || ferror(stdout)))
        status = error_set(&run.error, STATUS_IO, "cannot write the output: %s", strerror(errno));
    invocation_free(&run);
    interrupt_pass_on();

    if (status == STATUS_OK)
        return run.answered_no ? EXIT_FAILURE : EXIT_SUCCESS;
    complain("%s", run.error.message[0] ? run.error.message : status_text(status));
    if (!run.misused)
        return EXIT_FAILURE;
    help_usage(stderr, command);
    return EXIT_USAGE;
}

/* A file that took the number of a closed standard stream would be written to as that stream.
 * The stand-in is open the wrong way round, so that using it still fails. */
static void fill_standard_streams(void)
{
    for (int fd = 0; fd <= 2; fd++) {
        if (fcntl(fd, F_GETFD) < 0)
            open("/dev/null", fd == 0 ? O_WRONLY : O_RDONLY);
    }
}

int main(int argc, char **argv)
{
    int count = argc - 1;
    char **words = argv + 1;
    fill_standard_streams();

    if (count == 1 && strcmp(words[0], "--version") == 0) {
        printf("storectl %s\n", STRIPESTORE_VERSION);
        gcm_print_backends();
        return EXIT_SUCCESS;
    }
    bool help = asks_for_help(count, words);
    if (count > 0 && strcmp(words[0], "help") == 0) {
        help = true;
        count--;
        words++;
    }

    int taken = 0;
    const struct command *command = count > 0 ? find_command(count, words, &taken) : NULL;
    if (!command)
        return show_choices(count, words, help);
    if (help) {
        help_command(command);
        return EXIT_SUCCESS;
    }
    return run_command(command, count - taken, words + taken);
}
