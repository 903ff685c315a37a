-- An older daemon stays correct: it names its columns, and the new ones have defaults.

-- A PostgreSQL index holds no value over some 2,700 bytes. So a type over 1,024 characters is kept in
-- long_type, and type has only a stand-in that is unique.
ALTER TABLE streams ADD COLUMN long_type TEXT;
UPDATE streams SET long_type = type, type = '#' || CAST(id AS TEXT) WHERE length(type) > 1024;

-- What a domain that is accepted only by "*" has used on one day.
CREATE TABLE quotas (
    name TEXT PRIMARY KEY,
    day  BIGINT NOT NULL, -- since 1970, in UTC
    used BIGINT NOT NULL
);

-- cause is what a claim waits for together with others, or ''. tried is when it was last offered.
ALTER TABLE refusals ADD COLUMN cause TEXT NOT NULL DEFAULT '';
ALTER TABLE refusals ADD COLUMN tried BIGINT NOT NULL DEFAULT 0;
CREATE INDEX refusals_by_cause ON refusals (url, cause);

-- As refusals, for a mirror. It says where a claim is, and never holds its content.
CREATE TABLE mirror_refusals (
    url      TEXT NOT NULL,
    domain   TEXT NOT NULL,
    claim_id TEXT NOT NULL,
    page     TEXT NOT NULL DEFAULT '', -- the source's cursor that leads to the claim
    code     TEXT NOT NULL,
    message  TEXT NOT NULL,
    cause    TEXT NOT NULL,
    since    BIGINT NOT NULL,
    tried    BIGINT NOT NULL,
    retry_at BIGINT NOT NULL, -- 0: refused for good
    PRIMARY KEY (url, domain, claim_id)
);
CREATE INDEX mirror_refusals_by_retry ON mirror_refusals (url, domain, retry_at);
CREATE INDEX mirror_refusals_by_cause ON mirror_refusals (url, domain, cause);

-- A step saves nothing if this has changed under it.
ALTER TABLE mirrors ADD COLUMN rewinds BIGINT NOT NULL DEFAULT 0;

CREATE TABLE forward_targets (
    url  TEXT PRIMARY KEY,
    seen TEXT NOT NULL -- JSON: what that registry has shown of itself, by which a restore is noticed
);

-- How many transactions have written each table, counted only where there is a replica.
CREATE TABLE changes (
    name  TEXT PRIMARY KEY,
    count BIGINT NOT NULL
);

CREATE TABLE replicas (
    url    TEXT PRIMARY KEY,
    record TEXT NOT NULL -- JSON: how far it has come, and what is wrong with it
);

-- The installations that this one was restored from, whose replicas it may take over.
CREATE TABLE ancestors (
    writer TEXT PRIMARY KEY, -- the key of its log
    taken  BIGINT NOT NULL,  -- when the state that was restored was read
    digest TEXT NOT NULL     -- of that state
);

CREATE TABLE last_backup (
    id    INTEGER PRIMARY KEY, -- always 1
    taken BIGINT NOT NULL
);
