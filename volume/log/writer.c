#include "volume/log/writer.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

enum {
    MAX_FILE_BYTES = 4096,
    FIELDS_TO_START_TIME = 20 /* from the end of the name in /proc/PID/stat */
};

/* With or without dashes. Zero if the file does not hold one. */
static struct id read_id(const char *path)
{
    SCOPED_TEXT text = {0};
    SCOPED_TEXT digits = {0};
    struct id id;

    if (file_read(path, MAX_FILE_BYTES, &text, NULL) != STATUS_OK)
        return (struct id){0};
    for (size_t i = 0; i < text.length; i++) {
        if (text.data[i] != '-')
            text_add_char(&digits, text.data[i]);
    }
    bool is_id = digits.length >= (size_t)2 * ID_SIZE && hex_decode(id.bytes, ID_SIZE, digits.data);
    return is_id ? id : (struct id){0};
}

/* False if /proc does not show the process. */
static bool read_process(uint32_t pid, char *state, uint64_t *started_ticks)
{
    char path[32];
    SCOPED_TEXT text = {0};

    snprintf(path, sizeof path, "/proc/%" PRIu32 "/stat", pid);
    if (file_read(path, MAX_FILE_BYTES, &text, NULL) != STATUS_OK)
        return false;
    const char *field = strrchr(text_string(&text), ')');
    if (!field || !field[1])
        return false;
    *state = field[2];
    for (unsigned i = 0; field && i < FIELDS_TO_START_TIME; i++)
        field = strchr(field + 1, ' ');
    *started_ticks = field ? strtoull(field, NULL, 10) : 0;
    return field != NULL;
}

struct writer writer_of_this_process(void)
{
    struct writer writer = {
        .token = random_u64() | 1,
        .since_ms = (uint64_t)clock_wall_ms(),
        .machine = read_id("/etc/machine-id"),
        .boot = read_id("/proc/sys/kernel/random/boot_id"),
        .pid = (uint32_t)getpid(),
    };
    struct stat namespace;
    char state;

    if (gethostname(writer.host, sizeof writer.host - 1) != 0 ||
        !utf8_is_valid(writer.host, strlen(writer.host)))
        writer.host[0] = '\0';
    if (stat("/proc/self/ns/pid", &namespace) == 0)
        writer.pid_namespace = namespace.st_ino;
    read_process(writer.pid, &state, &writer.started_ticks);
    return writer;
}

bool writer_has_ended(const struct writer *writer, const struct writer *self)
{
    if (id_is_zero(&self->boot) || id_is_zero(&writer->boot) ||
        strcmp(writer->host, self->host) != 0)
        return false;
    if (!id_equal(&writer->boot, &self->boot))
        return !id_is_zero(&self->machine) && id_equal(&writer->machine, &self->machine);
    if (writer->pid_namespace != self->pid_namespace || (pid_t)writer->pid <= 0)
        return false;

    char state;
    uint64_t started_ticks;
    if (read_process(writer->pid, &state, &started_ticks))
        return state == 'Z' || started_ticks != writer->started_ticks;
    return kill((pid_t)writer->pid, 0) != 0 && errno == ESRCH;
}

enum status writer_check_free(const struct volume_name *name, const struct head *head,
                              const struct writer *self, const char *advice, struct error *error)
{
    if (!head->writer.token || writer_has_ended(&head->writer, self))
        return STATUS_OK;
    return error_set(error, STATUS_BUSY, "%s is in use by process %" PRIu32 " on %s. %s",
                     volume_name_text(name).chars, head->writer.pid, head->writer.host, advice);
}
