-- The journal: changes that wait to be shipped, and the stripes that hold the rest.

-- Written in the transaction that made the changes.
CREATE TABLE journal_outbox (
    sequence BIGINT NOT NULL,
    piece BIGINT NOT NULL,
    made_at BIGINT NOT NULL,
    format BIGINT NOT NULL, -- the version of the schema that they fit
    changes BLOB NOT NULL,
    PRIMARY KEY (sequence, piece)
);
-- postgres: ALTER TABLE journal_outbox ALTER changes SET STORAGE EXTERNAL; -- not compressed

CREATE TABLE journal_stripes (
    stripe BLOB PRIMARY KEY,
    kind BIGINT NOT NULL,
    epoch BIGINT NOT NULL,
    sequence BIGINT NOT NULL,
    bytes BIGINT NOT NULL
) WITHOUT ROWID;

-- One row.
CREATE TABLE journal (
    shipped BIGINT NOT NULL,
    segments BIGINT NOT NULL,
    segment_bytes BIGINT NOT NULL,
    checkpoint_epoch BIGINT NOT NULL,
    checkpoint_at BIGINT NOT NULL,
    checkpoint_bytes BIGINT NOT NULL,
    checkpoint_lease BIGINT NOT NULL, -- of the process that is writing the next one
    requests BIGINT NOT NULL, -- for a checkpoint
    requests_served BIGINT NOT NULL
);
INSERT INTO journal VALUES (0, 0, 0, 0, 0, 0, 0, 0, 0);

ALTER TABLE leases ADD COLUMN opened_in BIGINT NOT NULL DEFAULT 0; -- a sequence number
