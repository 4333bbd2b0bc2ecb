-- Work for the rewrite, move and collect jobs. Each partial index holds only stripes that need
-- work, and serves only a query that repeats its condition word for word.

CREATE INDEX stripes_unused ON stripes (id) WHERE live_bytes = 0;
CREATE INDEX stripes_by_live_percent ON stripes ((live_bytes * 100 / data_bytes), id)
    WHERE live_bytes > 0 AND live_bytes < data_bytes;
CREATE INDEX stripes_small ON stripes (layout, width, id)
    WHERE (narrow = 1 OR fragment_bytes < 32768) AND (flags & 2) = 0; -- not the journal's
CREATE INDEX stripes_outdated ON stripes (id) WHERE outdated = 1;
CREATE INDEX stripes_misplaced ON stripes (id) WHERE misplaced = 1;
CREATE INDEX buckets_by_layout ON buckets (layout);
CREATE INDEX garbage_by_copy ON garbage (lease, serial);

-- Buckets whose layout has changed, and the last extent whose stripe was looked at.
CREATE TABLE reshapes (
    bucket BIGINT PRIMARY KEY,
    content BLOB NOT NULL,
    content_offset BIGINT NOT NULL
) WITHOUT ROWID;

-- Stripes that could not be read for rewriting.
CREATE TABLE stripes_aside (
    stripe BLOB PRIMARY KEY,
    attempts BIGINT NOT NULL,
    retry_at BIGINT NOT NULL
) WITHOUT ROWID;

-- What each layout in use could survive when the cluster was last looked at.
CREATE TABLE layout_goals (
    layout BIGINT PRIMARY KEY,
    goal BIGINT NOT NULL,
    surveyed_to BLOB -- once the goal has risen, the last stripe checked against it; else NULL
) WITHOUT ROWID;

-- The disks that have been searched for the orphans of a lease that is not yet swept.
CREATE TABLE sweeps (
    lease BIGINT NOT NULL,
    disk BIGINT NOT NULL,
    PRIMARY KEY (lease, disk)
) WITHOUT ROWID;

-- Why a job has left work undone.
CREATE TABLE hindrances (
    job BIGINT PRIMARY KEY,
    reason TEXT NOT NULL
) WITHOUT ROWID;
