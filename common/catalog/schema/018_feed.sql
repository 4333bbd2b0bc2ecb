-- The change feed, its subscriptions, and the targets of events: see docs/internals/feed.md.

-- A bit for each kind of change that an open subscription wants. Every write reads this row anyway.
ALTER TABLE buckets ADD COLUMN feed_kinds BIGINT NOT NULL DEFAULT 0;

-- One for each bucket that has a subscription or a record. It outlives its bucket.
CREATE TABLE feeds (
    bucket BIGINT PRIMARY KEY,
    name TEXT NOT NULL,
    owner TEXT NOT NULL,
    appended BIGINT NOT NULL, -- how many records it has had
    trimmed BIGINT NOT NULL -- and how many of them are gone
) WITHOUT ROWID;

CREATE TABLE feed_records (
    bucket BIGINT NOT NULL,
    sequence BIGINT NOT NULL,
    ordinal BIGINT NOT NULL,
    epoch BIGINT NOT NULL,
    made_at BIGINT NOT NULL,
    change BLOB NOT NULL, -- a feed.Change
    PRIMARY KEY (bucket, sequence, ordinal)
) WITHOUT ROWID;

CREATE TABLE subscriptions (
    id BIGINT PRIMARY KEY,
    bucket BIGINT NOT NULL,
    type BIGINT NOT NULL,
    destination TEXT NOT NULL,
    label TEXT NOT NULL,
    kinds BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    state BIGINT NOT NULL, -- 0 open, 1 closed, 2 cancelled
    sequence BIGINT NOT NULL, -- with the next, its cursor
    ordinal BIGINT NOT NULL,
    passed BIGINT NOT NULL, -- counted as feeds.appended is
    ends_after BIGINT NOT NULL, -- likewise; the highest number while it is open
    stamp BIGINT NOT NULL DEFAULT 0, -- random, from the last save of its progress
    aside BIGINT NOT NULL DEFAULT 0,
    aside_under BIGINT NOT NULL, -- the subscription that those rows name: itself, or an earlier one
    sent BIGINT NOT NULL DEFAULT 0,
    dropped BIGINT NOT NULL DEFAULT 0,
    dropped_at BIGINT NOT NULL DEFAULT 0,
    trouble TEXT NOT NULL DEFAULT '',
    trouble_at BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;
CREATE INDEX subscriptions_by_bucket ON subscriptions (bucket, id);
CREATE INDEX subscriptions_by_destination ON subscriptions (type, destination);

-- Apart from the row above, all of which is journaled whenever its cursor moves.
CREATE TABLE subscription_rules (
    subscription BIGINT PRIMARY KEY,
    rules BLOB NOT NULL
) WITHOUT ROWID;

-- Copies of the records that a cursor has passed, and that are still to be sent.
CREATE TABLE aside_records (
    subscription BIGINT NOT NULL,
    sequence BIGINT NOT NULL,
    ordinal BIGINT NOT NULL,
    key BLOB NOT NULL,
    rule BLOB NOT NULL, -- the name of the one that wanted it
    epoch BIGINT NOT NULL,
    made_at BIGINT NOT NULL,
    change BLOB NOT NULL,
    PRIMARY KEY (subscription, sequence, ordinal)
) WITHOUT ROWID;
CREATE INDEX aside_records_by_key ON aside_records (subscription, key, sequence, ordinal);

-- One for each key that has any.
CREATE TABLE aside_keys (
    subscription BIGINT NOT NULL,
    key BLOB NOT NULL,
    failures BIGINT NOT NULL,
    retry_at BIGINT NOT NULL,
    PRIMARY KEY (subscription, key)
) WITHOUT ROWID;
CREATE INDEX aside_keys_by_retry ON aside_keys (subscription, retry_at);

CREATE TABLE event_targets (
    name TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    settings BLOB NOT NULL, -- an events.Target, secrets included
    sent BIGINT NOT NULL DEFAULT 0, -- these three are of its subscriptions that are gone
    dropped BIGINT NOT NULL DEFAULT 0,
    dropped_at BIGINT NOT NULL DEFAULT 0
) WITHOUT ROWID;

-- What `storectl target test` has asked a repaird for.
CREATE TABLE target_tests (
    id BIGINT PRIMARY KEY,
    target TEXT NOT NULL,
    made_at BIGINT NOT NULL,
    state BIGINT NOT NULL,
    failure TEXT NOT NULL
) WITHOUT ROWID;

INSERT INTO jobs (kind) VALUES (6);
