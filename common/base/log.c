#include "common/base/log.h"

#include <errno.h>
#include <stdio.h>
#include <time.h>

#include "common/base/clock.h"
#include "common/base/text.h"

static const char *const level_names[] = {"debug", "info", "warning", "error"};
static enum log_level threshold = LOG_LEVEL_INFO;

void log_set_level(enum log_level level)
{
    threshold = level;
}

void log_write(enum log_level level, const char *format, ...)
{
    if (level < threshold)
        return;
    int saved_errno = errno;

    struct text message = {0};
    va_list arguments;
    va_start(arguments, format);
    text_vprintf(&message, format, arguments);
    va_end(arguments);

    int64_t now_ms = clock_wall_ms();
    time_t seconds = now_ms / 1000;
    struct tm calendar;
    char stamp[32];
    strftime(stamp, sizeof stamp, "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &calendar));

    struct text line = {0};
    text_printf(&line, "%s.%03dZ %s ", stamp, (int)(now_ms % 1000), level_names[level]);
    text_add_printable(&line, message.data, message.length);
    text_add_char(&line, '\n');
    fwrite(line.data, 1, line.length, stderr);

    text_free(&line);
    text_free(&message);
    errno = saved_errno;
}
