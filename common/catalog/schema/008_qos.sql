-- Quality of service: the operator's rules, recorded traffic, and the model trained on it.

CREATE TABLE qos_rules (
    kind BIGINT NOT NULL,
    name TEXT NOT NULL,
    priority BIGINT NOT NULL,
    ceiling BIGINT NOT NULL,
    requests_per_s BIGINT NOT NULL,
    bytes_per_s BIGINT NOT NULL,
    PRIMARY KEY (kind, name)
) WITHOUT ROWID;

CREATE TABLE qos_runs (
    id BIGINT PRIMARY KEY,
    application TEXT NOT NULL,
    access_key TEXT NOT NULL,
    ends_at BIGINT NOT NULL,
    windows BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE qos_windows (
    run BIGINT NOT NULL,
    number BIGINT NOT NULL,
    features BLOB NOT NULL,
    PRIMARY KEY (run, number)
) WITHOUT ROWID;

CREATE TABLE qos_model (
    piece BIGINT PRIMARY KEY,
    model BIGINT NOT NULL, -- the same in every piece, and new with each training
    bytes BLOB NOT NULL
) WITHOUT ROWID;
