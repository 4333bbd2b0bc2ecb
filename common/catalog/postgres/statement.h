/* A statement of one connection. For this folder. */
#pragma once

#include "common/catalog/postgres/dialect.h"
#include "common/catalog/postgres/wire.h"
#include "common/catalog/tables.h"

struct statement {
    struct sql sql;
    struct prepared plain;

    /* A write that is journaled returns its rows. Both are for one version of the schema. */
    const struct table *table;
    struct prepared returning;
    struct prepared rows_before; /* has no `sql` unless the write changes a key */

    PGresult *result;
    int row;
    struct text asked; /* the values that gave `result` */
    bool is_current;   /* they would give the same now */
    bool is_listed;    /* among those that have a result */
    struct statement *next_listed;
    struct statement *next;
};
