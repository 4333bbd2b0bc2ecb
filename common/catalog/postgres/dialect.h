/* Turns the catalog's SQL into PostgreSQL's, and tells what a statement touches. No I/O. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum sql_verb {
    SQL_READ,
    SQL_INSERT,
    SQL_UPDATE,
    SQL_DELETE
};

/* Hashes. Two words that share one only make statements seem to depend on each other. */
struct sql_words {
    uint32_t *items;
    size_t count;
};

struct sql {
    char *text; /* with $1, $2... */
    enum sql_verb verb;
    struct sql_words words;
    bool has_star;

    /* The rest is for a write. */
    char *table;
    uint32_t table_word;
    int returned_columns;  /* of its RETURNING */
    bool only_adds_values; /* an INSERT of nothing but parameters and numbers */
    struct sql_words assigned;
    char *rows_before; /* for an UPDATE, a SELECT of the rows that it will change */

    /* A sum is UPDATE t SET a = a + ?2, b = b + ?3 [WHERE k = ?1]. Bit N - 1 is set if it adds ?N.
     * 0 for any other statement. */
    uint64_t addends;
};

void sql_parse(const char *source, struct sql *sql);
void sql_free(struct sql *sql);

bool sql_assigns(const struct sql *update, const char *column);

/* False only if `other` does the same whether or not `write` has run. */
bool sql_affects(const struct sql *write, const struct sql *other);

/* A schema file, with PostgreSQL's types, and with what follows "-- postgres:" no comment. The
 * caller frees it. */
char *sql_translate_script(const char *source);
