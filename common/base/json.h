/* Reading JSON without a check at every step: what is missing reads as "", 0 or false. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/base/status.h"

/* `path` is a member's name, or several between dots: "stripes.lost". */
json_t *member(const json_t *object, const char *path);
const char *member_text(const json_t *object, const char *path);
int64_t member_number(const json_t *object, const char *path);
bool member_flag(const json_t *object, const char *path);
bool member_is(const json_t *object, const char *path, const char *text);
bool list_has_text(const json_t *list, const char *text);

/* Leaves the member out if `text` is NULL. Bytes that are not UTF-8 are spelled \xNN. */
void set_text(json_t *object, const char *name, const char *text);
void set_number(json_t *object, const char *name, int64_t number);

/* An object of strings, from pairs of a name and a text for set_text(), and then NULL. */
json_t *object_of(const char *name, ...) __attribute__((sentinel));

/* A file is replaced in one step, and is for its owner alone. */
enum status json_file_read(const char *path, json_t **json, struct error *error);
enum status json_file_write(const char *path, const json_t *json, struct error *error);
