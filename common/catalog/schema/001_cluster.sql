-- The cluster: its members, its settings, and who may write.
-- Times are milliseconds on the catalog's clock, and decide no order.

-- One row.
CREATE TABLE cluster (
    id BLOB NOT NULL,
    epoch BIGINT NOT NULL DEFAULT 1,
    sequence BIGINT NOT NULL DEFAULT 0,
    fence_epoch BIGINT, -- set while nodes know a later catalog than this: the highest epoch seen
    generation BIGINT NOT NULL DEFAULT 1,
    default_layout BIGINT NOT NULL
);

-- Each process that opens the catalog skips a long, random run of sequence numbers. So a restored
-- copy never issues the numbers that its original went on to, and can tell them from its own.
CREATE TABLE skipped_sequences (
    first BIGINT PRIMARY KEY,
    last BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE nodes (
    id BIGINT PRIMARY KEY,
    uuid BLOB NOT NULL UNIQUE,
    name TEXT NOT NULL,
    zone TEXT NOT NULL,
    removed BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;

CREATE TABLE paths (
    node BIGINT NOT NULL,
    address TEXT NOT NULL,
    local_address TEXT NOT NULL,
    weight BIGINT NOT NULL,
    PRIMARY KEY (node, address)
) WITHOUT ROWID;

CREATE TABLE disks (
    id BIGINT PRIMARY KEY,
    uuid BLOB NOT NULL UNIQUE,
    node BIGINT NOT NULL,
    path TEXT NOT NULL,
    state BIGINT NOT NULL,
    fragments BIGINT NOT NULL DEFAULT 0,
    bytes BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;

-- Ids are random, so that a restored catalog cannot issue one again.
CREATE TABLE leases (
    id BIGINT PRIMARY KEY,
    holder TEXT NOT NULL,
    state BIGINT NOT NULL,
    expires_at BIGINT NOT NULL -- once it has ended, when that was
) WITHOUT ROWID;
CREATE INDEX leases_by_state ON leases (state, expires_at);
