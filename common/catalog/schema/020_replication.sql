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
