/* The catalog's own PostgreSQL: a Patroni and an etcd member on each host that runs the database.
 *
 * The members know each other by certificates of an authority of their own. Gateways and repaird
 * check the server against it, and show a password that opens only the catalog. */
#pragma once

#include "storectl/hosts/cluster_file.h"

/* In the site. A host of a gateway or repaird has the last two under the same names. */
#define DATABASE_CA_CERTIFICATE "ca/database-ca.crt"
#define DATABASE_CA_KEY "ca/database-ca.key"
#define CATALOG_CA_FILE "keys/catalog-ca.crt"
#define CATALOG_PASSWORD_FILE "keys/catalog.pgpass"

/* Writes the authority, the password and each member's certificate into a new site. */
enum status database_found(const struct site *site, const struct cluster_file *file,
                           struct error *error);

/* Fails unless the file has the members that the site was made with: etcd would not follow. */
enum status database_check_members(const struct site *site, const struct cluster_file *file,
                                   struct error *error);

/* The catalog's URL, where the keys/ folder is in `root`. The caller frees it. */
char *database_url(const struct cluster_file *file, const char *root);

/* The text of etcd.env, patroni.yml and create.sql. */
void database_etcd_config(const struct site *site, const struct cluster_file *file,
                          const struct host *host, struct text *out);
void database_patroni_config(const struct cluster_file *file, const struct host *host,
                             struct text *out);
enum status database_first_sql(const struct site *site, struct text *out, struct error *error);
