#include "storectl/progress.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"

enum {
    REDRAW_MS = 100,
    BAR_CELLS = 24,
    DEFAULT_COLUMNS = 80
};

#define ERASE_TO_END "\033[K"

struct progress progress_start(const char *label)
{
    const char *terminal = getenv("TERM");
    return (struct progress){
        .label = label,
        .visible = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0),
        .started_ms = clock_now_ms(),
    };
}

static bool is_due(const struct progress *progress)
{
    return progress->visible && clock_now_ms() - progress->drawn_ms >= REDRAW_MS;
}

static void draw(struct progress *progress, uint64_t done, uint64_t total, const char *figures,
                 int64_t left_ms)
{
    SCOPED_TEXT line = {0};
    text_printf(&line, "%s ", progress->label);
    if (total > 0) {
        double share = (double)MIN(done, total) / (double)total;
        text_add_char(&line, '[');
        for (int cell = 0; cell < BAR_CELLS; cell++)
            text_add_char(&line, cell < (int)(share * BAR_CELLS) ? '#' : '.');
        text_printf(&line, "] %3d%%  ", (int)(share * 100));
    }
    text_add(&line, figures);
    if (left_ms >= 0)
        text_printf(&line, "  %s left", format_duration(round_up((uint64_t)left_ms, 1000)).chars);

    struct winsize window = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    int columns = window.ws_col ? window.ws_col : DEFAULT_COLUMNS;
    fprintf(stderr, "\r%.*s" ERASE_TO_END, columns - 1, line.data);
    progress->drawn_ms = clock_now_ms();
}

void progress_bytes(struct progress *progress, uint64_t done, uint64_t total)
{
    if (!is_due(progress))
        return;
    double per_ms = (double)done / (double)(clock_now_ms() - progress->started_ms + 1);
    SCOPED_STRING *figures = xasprintf("%s  %s/s", format_size(done).chars,
                                       format_size((uint64_t)(per_ms * 1000)).chars);
    int64_t left_ms = done > 0 && total > done ? (int64_t)((double)(total - done) / per_ms) : -1;
    draw(progress, done, total, figures, left_ms);
}

void progress_steps(struct progress *progress, uint64_t done, uint64_t total, int64_t left_ms)
{
    if (!is_due(progress))
        return;
    uint64_t spent_ms = clock_now_ms() - progress->started_ms;
    SCOPED_STRING *figures =
        xasprintf("%s so far", format_duration(spent_ms - spent_ms % 1000).chars);
    draw(progress, done, total, figures, left_ms);
}

void progress_end(struct progress *progress)
{
    if (progress->drawn_ms)
        fputs("\r" ERASE_TO_END, stderr);
    progress->visible = false;
}
