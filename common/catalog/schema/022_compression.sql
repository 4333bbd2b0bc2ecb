ALTER TABLE buckets ADD COLUMN compression BIGINT NOT NULL DEFAULT 0; -- for new bodies
ALTER TABLE buckets ADD COLUMN saved_bytes BIGINT NOT NULL DEFAULT 0; -- by its compressed versions

-- The first two are 0 for a part that is stored as it is. The third is where the part begins in the
-- content of a compressed object.
ALTER TABLE parts ADD COLUMN packed_size BIGINT NOT NULL DEFAULT 0;
ALTER TABLE parts ADD COLUMN bare_size BIGINT NOT NULL DEFAULT 0;
ALTER TABLE parts ADD COLUMN content_offset BIGINT NOT NULL DEFAULT 0;

-- Buckets whose stored versions are being compressed, and the last version that was looked at.
CREATE TABLE compression_walks (
    bucket BIGINT PRIMARY KEY,
    began_in BIGINT NOT NULL, -- a sequence number, which tells one walk from the next
    hidden BIGINT NOT NULL,
    key BLOB NOT NULL,
    position BIGINT NOT NULL
) WITHOUT ROWID;
