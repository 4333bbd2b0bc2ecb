-- Stored bytes: stripes, their fragments, and the contents that refer to them.

CREATE TABLE stripes (
    id BLOB PRIMARY KEY,
    layout BIGINT NOT NULL,
    width BIGINT NOT NULL,
    data_bytes BIGINT NOT NULL,
    manifest_bytes BIGINT NOT NULL,
    fragment_bytes BIGINT NOT NULL,
    flags BIGINT NOT NULL,
    key_id BIGINT NOT NULL,
    narrow BIGINT NOT NULL,
    misplaced BIGINT NOT NULL,
    outdated BIGINT NOT NULL DEFAULT 0, -- holds an extent of a bucket with another layout
    live_bytes BIGINT NOT NULL DEFAULT 0,
    changed_at BIGINT NOT NULL -- when it was written or last lost an extent
) WITHOUT ROWID;

-- A row for each position that the stripe stores. Disk 0 means that it was left out.
CREATE TABLE fragments (
    stripe BLOB NOT NULL,
    position BIGINT NOT NULL,
    disk BIGINT NOT NULL,
    lease BIGINT NOT NULL,
    serial BIGINT NOT NULL,
    checksum BIGINT NOT NULL,
    PRIMARY KEY (stripe, position)
) WITHOUT ROWID;
CREATE INDEX fragments_by_disk ON fragments (disk, stripe, position);

CREATE TABLE damage (
    stripe BLOB PRIMARY KEY,
    positions BIGINT NOT NULL, -- a bit for each
    margin BIGINT, -- how many more fragments it can lose; NULL until repair has looked
    attempts BIGINT NOT NULL DEFAULT 0,
    retry_at BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;

-- Copies that nothing names any more, waiting to be deleted from their disks.
CREATE TABLE garbage (
    disk BIGINT NOT NULL,
    queued_at BIGINT NOT NULL,
    lease BIGINT NOT NULL,
    serial BIGINT NOT NULL,
    stripe BLOB NOT NULL,
    position BIGINT NOT NULL,
    queued_in BIGINT NOT NULL, -- the commit's sequence number
    PRIMARY KEY (disk, queued_at, lease, serial)
) WITHOUT ROWID;

CREATE TABLE contents (
    bucket BIGINT NOT NULL,
    id BLOB NOT NULL,
    key BLOB NOT NULL,
    size BIGINT NOT NULL DEFAULT 0,
    released BIGINT NOT NULL DEFAULT 0, -- it has lost its name, and only pins keep it
    PRIMARY KEY (bucket, id)
) WITHOUT ROWID;

CREATE TABLE extents (
    bucket BIGINT NOT NULL,
    content BLOB NOT NULL,
    content_offset BIGINT NOT NULL,
    stripe BLOB NOT NULL,
    stripe_offset BIGINT NOT NULL,
    length BIGINT NOT NULL,
    PRIMARY KEY (bucket, content, content_offset)
) WITHOUT ROWID;
CREATE INDEX extents_by_stripe ON extents (stripe, stripe_offset);

CREATE TABLE pins (
    lease BIGINT NOT NULL,
    serial BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (lease, serial)
) WITHOUT ROWID;
CREATE INDEX pins_by_content ON pins (bucket, content);

-- One row.
CREATE TABLE totals (
    stripes BIGINT NOT NULL,
    narrow_stripes BIGINT NOT NULL,
    contents BIGINT NOT NULL,
    logical_bytes BIGINT NOT NULL,
    data_bytes BIGINT NOT NULL,
    live_bytes BIGINT NOT NULL,
    raw_bytes BIGINT NOT NULL
);
INSERT INTO totals VALUES (0, 0, 0, 0, 0, 0, 0);
