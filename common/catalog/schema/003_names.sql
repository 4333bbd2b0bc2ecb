-- Names: who may ask, and what the contents are called.

CREATE TABLE buckets (
    id BIGINT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    layout BIGINT NOT NULL
) WITHOUT ROWID;
