-- Other S3 stores, which buckets are replicated to and imported from.
CREATE TABLE remotes (
    name TEXT PRIMARY KEY,
    url TEXT NOT NULL,
    region TEXT NOT NULL,
    access_key TEXT NOT NULL,
    secret_key TEXT NOT NULL,
    ca TEXT NOT NULL, -- certificates in PEM; empty for the system's authorities
    bytes_per_s BIGINT NOT NULL, -- 0 for no limit
    created_at BIGINT NOT NULL
) WITHOUT ROWID;

-- One row for each destination that a bucket's replication rules name.
CREATE TABLE replications (
    bucket BIGINT NOT NULL,
    id BIGINT NOT NULL, -- random; versions' records name it
    subscription BIGINT NOT NULL,
    remote TEXT NOT NULL,
    remote_bucket TEXT NOT NULL,

    -- The last pass over the bucket's keys.
    pass_kind BIGINT NOT NULL DEFAULT 0,
    pass_number BIGINT NOT NULL DEFAULT 0,
    pass_stage BIGINT NOT NULL DEFAULT 0,
    pass_began_at BIGINT NOT NULL DEFAULT 0,
    pass_ended_at BIGINT NOT NULL DEFAULT 0,
    last_key BLOB NOT NULL, -- that it has listed
    last_page_in BIGINT NOT NULL DEFAULT 0, -- the commits that put its last two pages in the feed
    earlier_page_in BIGINT NOT NULL DEFAULT 0,
    listed BIGINT NOT NULL DEFAULT 0, -- keys
    dropped_seen BIGINT NOT NULL DEFAULT 0, -- what the subscription had dropped when it began

    -- Versions, since that pass began.
    differing BIGINT NOT NULL DEFAULT 0,
    mended BIGINT NOT NULL DEFAULT 0,
    refused BIGINT NOT NULL DEFAULT 0,
    finding TEXT NOT NULL DEFAULT '', -- says what the last of those was
    PRIMARY KEY (bucket, id)
) WITHOUT ROWID;

INSERT INTO jobs (kind) VALUES (7);
