-- Names: who may ask, and what the contents are called.

CREATE TABLE users (
    name TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE access_keys (
    id TEXT PRIMARY KEY,
    secret TEXT NOT NULL,
    owner TEXT NOT NULL,
    admin BIGINT NOT NULL,
    read_only BIGINT NOT NULL,
    buckets TEXT NOT NULL, -- names between commas; empty for no limit
    created_at BIGINT NOT NULL
) WITHOUT ROWID;

-- One row.
CREATE TABLE bucket_ids (
    latest BIGINT NOT NULL
);
INSERT INTO bucket_ids VALUES (0);

CREATE TABLE buckets (
    id BIGINT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    layout BIGINT NOT NULL,
    owner TEXT NOT NULL DEFAULT '',
    created_at BIGINT NOT NULL DEFAULT 0,
    versioning BIGINT NOT NULL DEFAULT 0,
    lock_enabled BIGINT NOT NULL DEFAULT 0,
    lock_mode BIGINT NOT NULL DEFAULT 0, -- with the next two, the default retention
    lock_days BIGINT NOT NULL DEFAULT 0,
    lock_years BIGINT NOT NULL DEFAULT 0,
    quota_bytes BIGINT NOT NULL DEFAULT 0,
    quota_objects BIGINT NOT NULL DEFAULT 0,
    used_bytes BIGINT NOT NULL DEFAULT 0,
    used_objects BIGINT NOT NULL DEFAULT 0,
    removed_at BIGINT NOT NULL DEFAULT 0, -- the time of the newest object that was deleted
    changed_in BIGINT NOT NULL DEFAULT 0 -- the last commit without which recovery would misplace a PUT
) WITHOUT ROWID;

CREATE TABLE bucket_settings (
    bucket BIGINT NOT NULL,
    kind BIGINT NOT NULL,
    value BLOB NOT NULL,
    PRIMARY KEY (bucket, kind)
) WITHOUT ROWID;

-- Each bucket has two runs of rows. With hidden = 0 are the objects that a listing shows, one to a
-- key. With hidden = 1 are older versions and delete markers, which a listing so never steps over.
CREATE TABLE versions (
    bucket BIGINT NOT NULL,
    hidden BIGINT NOT NULL,
    key BLOB NOT NULL,
    position BIGINT NOT NULL, -- among the key's versions; lower is newer
    id BLOB NOT NULL, -- of its content, unless it is a delete marker
    is_null BIGINT NOT NULL, -- its version id is "null"
    is_marker BIGINT NOT NULL,
    replaced_at BIGINT NOT NULL, -- 0 while it is the latest
    added_in BIGINT NOT NULL, -- the commit's sequence number
    record BLOB NOT NULL, -- an object.Record
    PRIMARY KEY (bucket, hidden, key, position)
) WITHOUT ROWID;
CREATE INDEX hidden_null_versions ON versions (bucket, key) WHERE hidden = 1 AND is_null = 1;

-- Multipart uploads in progress. Completing one makes a content with the upload's id.
CREATE TABLE uploads (
    bucket BIGINT NOT NULL,
    key BLOB NOT NULL,
    id BLOB NOT NULL,
    active_at BIGINT NOT NULL, -- when it began or last got a part
    record BLOB NOT NULL,
    PRIMARY KEY (bucket, key, id)
) WITHOUT ROWID;
CREATE INDEX uploads_by_activity ON uploads (active_at);

-- The parts of an upload, each with a content. They stay with the object that it becomes, numbered
-- from 1, with an offset in place of the content.
CREATE TABLE parts (
    bucket BIGINT NOT NULL,
    parent BLOB NOT NULL,
    number BIGINT NOT NULL,
    content BLOB,
    object_offset BIGINT NOT NULL,
    size BIGINT NOT NULL,
    modified_at BIGINT NOT NULL,
    md5 BLOB NOT NULL,
    checksum_kind BIGINT NOT NULL,
    checksum BLOB NOT NULL,
    PRIMARY KEY (bucket, parent, number)
) WITHOUT ROWID;

-- How far the pass over each bucket with lifecycle rules has come.
CREATE TABLE lifecycle_passes (
    bucket BIGINT PRIMARY KEY,
    touched_at BIGINT NOT NULL, -- when the last batch ran
    stage BIGINT NOT NULL, -- 0 between passes
    key BLOB NOT NULL,
    position BIGINT NOT NULL,
    upload BLOB NOT NULL
) WITHOUT ROWID;
