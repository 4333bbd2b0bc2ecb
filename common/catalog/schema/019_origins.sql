-- Where the versions are whose ids do not say it: those that were imported or replicated, and those
-- that share a key with one. The null version has no row.
CREATE TABLE version_ids (
    bucket BIGINT NOT NULL,
    key BLOB NOT NULL,
    id TEXT NOT NULL,
    position BIGINT NOT NULL,
    PRIMARY KEY (bucket, key, id)
) WITHOUT ROWID;
