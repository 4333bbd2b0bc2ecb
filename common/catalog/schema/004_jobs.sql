-- Background work: who does it, what was asked for, and what repair knows of disks and damage.

-- A row for each repaird. Its runs, claims and activity go when its row does.
CREATE TABLE workers (
    id BIGINT PRIMARY KEY,
    host TEXT NOT NULL,
    pid BIGINT NOT NULL,
    seen_at BIGINT NOT NULL
) WITHOUT ROWID;

-- A row for each kind of job, with all that it has ever done.
CREATE TABLE jobs (
    kind BIGINT PRIMARY KEY,
    finished_at BIGINT NOT NULL DEFAULT 0,
    interval_from BIGINT NOT NULL DEFAULT 0, -- the next scheduled run counts from here
    stripes BIGINT NOT NULL DEFAULT 0,
    fragments BIGINT NOT NULL DEFAULT 0,
    read_bytes BIGINT NOT NULL DEFAULT 0,
    written_bytes BIGINT NOT NULL DEFAULT 0,
    damaged BIGINT NOT NULL DEFAULT 0,
    orphans BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;
INSERT INTO jobs (kind) VALUES (0), (1), (2), (3), (4), (5);

CREATE TABLE job_runs (
    ticket BIGINT PRIMARY KEY,
    kind BIGINT NOT NULL,
    state BIGINT NOT NULL,
    scheduled BIGINT NOT NULL,
    worker BIGINT NOT NULL DEFAULT 0,
    requested_at BIGINT NOT NULL,
    finished_at BIGINT,
    resume_from BLOB,
    message TEXT,
    stripes BIGINT NOT NULL DEFAULT 0,
    fragments BIGINT NOT NULL DEFAULT 0,
    read_bytes BIGINT NOT NULL DEFAULT 0,
    written_bytes BIGINT NOT NULL DEFAULT 0,
    damaged BIGINT NOT NULL DEFAULT 0,
    orphans BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;
CREATE INDEX job_runs_by_state ON job_runs (state, kind);

CREATE TABLE job_claims (
    kind BIGINT NOT NULL,
    piece BLOB NOT NULL,
    worker BIGINT NOT NULL,
    PRIMARY KEY (kind, piece)
) WITHOUT ROWID;

-- A row while a worker is at a job.
CREATE TABLE job_activity (
    kind BIGINT NOT NULL,
    worker BIGINT NOT NULL,
    done BIGINT NOT NULL,
    total BIGINT NOT NULL,
    left_ms BIGINT NOT NULL,
    PRIMARY KEY (kind, worker)
) WITHOUT ROWID;

CREATE TABLE disk_watch (
    disk BIGINT PRIMARY KEY,
    missing_since BIGINT NOT NULL,
    events BIGINT NOT NULL,
    bad_records BIGINT NOT NULL,
    shortfall BIGINT NOT NULL,
    state BIGINT NOT NULL,
    was_draining BIGINT NOT NULL,
    replaced BIGINT NOT NULL,
    problem TEXT NOT NULL
) WITHOUT ROWID;

-- A walk over one disk's fragments that is under way, and the stripe that it has reached.
CREATE TABLE disk_walks (
    disk BIGINT PRIMARY KEY,
    kind BIGINT NOT NULL,
    token BIGINT NOT NULL, -- random, to tell it from a walk that began again
    reached BLOB NOT NULL,
    moved BIGINT NOT NULL DEFAULT 0 -- to another node, so its stripes' margins are out of date
) WITHOUT ROWID;

-- The positions that count as damaged only because their disk was given up, and may yet be whole.
ALTER TABLE damage ADD COLUMN presumed BIGINT NOT NULL DEFAULT 0;
ALTER TABLE damage ADD COLUMN ranked_at BIGINT NOT NULL DEFAULT 0; -- when repair first saw it
ALTER TABLE damage ADD COLUMN tried_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX damage_by_margin ON damage (margin, stripe);
CREATE INDEX damage_by_retry ON damage (retry_at);

-- How many nodes and zones the placement can lose, packed by health.c; 0 until it is surveyed.
ALTER TABLE stripes ADD COLUMN margins BIGINT NOT NULL DEFAULT 0;
CREATE INDEX stripes_by_margins ON stripes (margins);
