/* Where the recovered catalog goes. It is built in a directory beside that place, PATH-recovering,
 * and takes its name only when it is whole. For PostgreSQL it is built in the site's directory, and
 * copied in one transaction. */
#pragma once

#include <stdbool.h>

#include "common/base/status.h"

/* Start from {0}. */
struct target {
    char *url;  /* for PostgreSQL; else NULL */
    char *path; /* or the URL as it may be shown */
    char *parent;
    bool made_parent;
    char *workshop;
    char *draft; /* in the workshop */
    int lock;
};

/* Fails if another recovery is at work there. Close it whatever the outcome. */
enum status target_open(struct target *target, const char *url, const char *site_dir,
                        struct error *error);
void target_close(struct target *target);

/* Fails if there is a catalog, or a process still has the lost one open. */
enum status target_check_vacant(const struct target *target, struct error *error);

/* Syncs the draft and gives it the catalog's name, never in place of another file. */
enum status target_publish(const struct target *target, struct error *error);
