-- Written for SQLite; migrate.go translates three spellings for PostgreSQL.
-- Times are Unix microseconds, 0 meaning none, unless a comment says otherwise.

-- Everything sealed under the master key.
CREATE TABLE secrets (
    name     TEXT PRIMARY KEY,
    sealed   BLOB NOT NULL,
    modified BIGINT NOT NULL
);

CREATE TABLE domains (
    name         TEXT PRIMARY KEY,
    revision     BIGINT NOT NULL, -- rises across all domains when published keys change
    subject_mode TEXT NOT NULL,
    watch        TEXT NOT NULL    -- JSON: what was last seen from outside
);
CREATE INDEX domains_by_revision ON domains (revision);

CREATE TABLE keys (
    domain      TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    position    BIGINT NOT NULL,
    public      BLOB NOT NULL,
    state       TEXT NOT NULL,
    created     BIGINT NOT NULL,
    activated   BIGINT NOT NULL,
    replaced    BIGINT NOT NULL,
    expires     BIGINT NOT NULL,
    purged      BIGINT NOT NULL,
    sighting    TEXT NOT NULL, -- JSON
    PRIMARY KEY (domain, fingerprint)
);

CREATE TABLE key_events (
    id          INTEGER PRIMARY KEY,
    domain      TEXT NOT NULL,
    at          BIGINT NOT NULL,
    fingerprint TEXT NOT NULL,
    event       TEXT NOT NULL,
    detail      TEXT NOT NULL
);
CREATE INDEX key_events_by_domain ON key_events (domain, id);

CREATE TABLE tokens (
    name    TEXT PRIMARY KEY,
    hash    BLOB NOT NULL UNIQUE,
    partner BIGINT NOT NULL,
    domains TEXT NOT NULL, -- separated by spaces; empty for any
    types   TEXT NOT NULL,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL
);

-- A stream is the claims of one domain and type. Indexing claims by stream lets
-- two indexes serve every filter on domain, type or both.
CREATE TABLE streams (
    id     INTEGER PRIMARY KEY,
    domain TEXT NOT NULL,
    type   TEXT NOT NULL,
    UNIQUE (domain, type)
);
CREATE INDEX streams_by_type ON streams (type);

-- The ledger. Erasure keeps a row's log leaf and clears the rest.
CREATE TABLE claims (
    seq          INTEGER PRIMARY KEY, -- gapless, from 1
    id           BLOB NOT NULL,       -- the first 16 bytes of sig_hash
    sig_hash     BLOB NOT NULL,
    content_hash BLOB NOT NULL,       -- of the canonical form
    ingested     BIGINT NOT NULL,
    stream       BIGINT NOT NULL,
    ts           BIGINT NOT NULL,     -- the claim's timestamp in nanoseconds
    subject_key  BIGINT NOT NULL,     -- a 64-bit hash of subject, for a narrow index
    signer_key   BIGINT NOT NULL,     -- the same of the key fingerprint
    subject      BLOB,
    body         BLOB
);
CREATE UNIQUE INDEX claims_by_id ON claims (id);
CREATE INDEX claims_by_subject ON claims (subject_key, ts, seq, stream);
CREATE INDEX claims_by_time ON claims (stream, ts, seq);
CREATE INDEX claims_by_arrival ON claims (stream, seq, ts);

-- The range of timestamps in each block of the sequence. It tells a listing in
-- order of arrival which part of the ledger a time range can be in.
CREATE TABLE blocks (
    block    INTEGER PRIMARY KEY,
    earliest BIGINT NOT NULL,
    latest   BIGINT NOT NULL
);

CREATE TABLE erasures (
    seq    INTEGER PRIMARY KEY,
    at     BIGINT NOT NULL,
    reason TEXT NOT NULL
);

CREATE TABLE idempotency (
    key     BLOB PRIMARY KEY, -- a keyed hash: the key itself may hold a user ID
    request BLOB NOT NULL,
    seq     BIGINT NOT NULL,
    created BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX idempotency_by_age ON idempotency (created);

-- The upper levels of the Merkle tree; the lower ones follow from claims.
CREATE TABLE log_hashes (
    position INTEGER PRIMARY KEY,
    hash     BLOB NOT NULL
);

CREATE TABLE seen_keys (
    domain      TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    public      BLOB NOT NULL,
    channel     TEXT NOT NULL,
    created     BIGINT NOT NULL,
    expires     BIGINT NOT NULL,
    first_seen  BIGINT NOT NULL,
    last_seen   BIGINT NOT NULL,
    withdrawn   BIGINT NOT NULL,
    PRIMARY KEY (domain, fingerprint)
);
CREATE INDEX seen_keys_by_fingerprint ON seen_keys (fingerprint);

CREATE TABLE seen_domains (
    name       TEXT PRIMARY KEY,
    tried      BIGINT NOT NULL,
    reached    BIGINT NOT NULL,
    all_change BIGINT NOT NULL -- when every key last changed at once
);
CREATE INDEX seen_domains_by_age ON seen_domains (tried);

CREATE TABLE forwards (
    url     TEXT PRIMARY KEY,
    sent    BIGINT NOT NULL, -- the last seq that was delivered or set aside
    failure TEXT NOT NULL
);

CREATE TABLE refusals (
    url      TEXT NOT NULL,
    seq      BIGINT NOT NULL,
    code     TEXT NOT NULL,
    message  TEXT NOT NULL,
    since    BIGINT NOT NULL,
    retry_at BIGINT NOT NULL, -- 0: refused for good
    PRIMARY KEY (url, seq)
);
CREATE INDEX refusals_by_retry ON refusals (url, retry_at);

CREATE TABLE mirrors (
    url      TEXT NOT NULL,
    domain   TEXT NOT NULL,
    log_key  TEXT NOT NULL, -- a cursor means nothing under another log
    position TEXT NOT NULL,
    skipped  BIGINT NOT NULL,
    failure  TEXT NOT NULL,
    PRIMARY KEY (url, domain)
);
