-- The versions of the master key. The keys themselves are never in the catalog.

CREATE TABLE master_keys (
    version BIGINT PRIMARY KEY,
    fingerprint BLOB NOT NULL,
    state BIGINT NOT NULL
) WITHOUT ROWID;
