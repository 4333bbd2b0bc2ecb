-- Storage classes. Their numbers are those of enum storage_class, in which 0 is STANDARD.

-- A class without a row has its bucket's layout, on any disk.
CREATE TABLE classes (
    id BIGINT PRIMARY KEY,
    layout BIGINT NOT NULL, -- 0 for the bucket's
    label TEXT NOT NULL -- of its disks; empty for any
) WITHOUT ROWID;

ALTER TABLE disks ADD COLUMN label TEXT NOT NULL DEFAULT '';
ALTER TABLE contents ADD COLUMN class BIGINT NOT NULL DEFAULT 0;
ALTER TABLE stripes ADD COLUMN class BIGINT NOT NULL DEFAULT 0;

-- Each class's part of `totals`. What is left over is STANDARD's, so its writes change no row here.
CREATE TABLE class_totals (
    class BIGINT PRIMARY KEY,
    stripes BIGINT NOT NULL DEFAULT 0,
    contents BIGINT NOT NULL DEFAULT 0,
    logical_bytes BIGINT NOT NULL DEFAULT 0,
    raw_bytes BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;
INSERT INTO class_totals (class) VALUES (1), (2), (3), (4), (5), (6), (7), (8), (9), (10);

-- Contents whose class has changed, and the last extent whose stripe was looked at.
CREATE TABLE transitions (
    bucket BIGINT NOT NULL,
    content BLOB NOT NULL,
    content_offset BIGINT NOT NULL,
    PRIMARY KEY (bucket, content)
) WITHOUT ROWID;

-- A walk over all stripes that a change to classes or labels has begun.
CREATE TABLE class_walks (
    kind BIGINT PRIMARY KEY,
    classes BIGINT NOT NULL, -- a bit for each that it is about
    reached BLOB NOT NULL
) WITHOUT ROWID;
