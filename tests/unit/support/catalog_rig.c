#include "tests/unit/support/catalog_rig.h"

#include <inttypes.h>
#include <libpq-fe.h>

#include "common/base/id.h"
#include "common/base/util.h"
#include "tests/unit/support/unit.h"

char *unit_catalog_url(void)
{
    const char *server = getenv("TEST_POSTGRES");
    if (!server)
        return xasprintf("sqlite:%s/catalog.db", unit_directory());

    uint64_t number = random_u64();
    char *sql = xasprintf("CREATE SCHEMA unit_%" PRIx64, number);
    PGconn *connection = PQconnectdb(server);
    PGresult *result = PQexec(connection, sql);

    ck_assert_msg(PQresultStatus(result) == PGRES_COMMAND_OK, "%s", PQerrorMessage(connection));
    PQclear(result);
    PQfinish(connection);
    free(sql);
    return xasprintf("%s?options=-csearch_path%%3Dunit_%" PRIx64, server, number);
}

void run_in_new_catalog(db_function *function)
{
    char *url = unit_catalog_url();
    struct catalog *catalog = NULL;

    ck_assert_int_eq(catalog_create(url, &(struct id){{1}}, 1, &catalog, NULL), STATUS_OK);
    free(url);
    ck_assert_int_eq(catalog_write_wait(catalog, function, NULL), STATUS_OK);
    catalog_close(catalog);
}
