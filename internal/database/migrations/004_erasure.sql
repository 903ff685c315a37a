-- Requests for erasure that are passed on, one for each registry. A row never changes.
CREATE TABLE erasure_outbox (
    id      INTEGER PRIMARY KEY,
    url     TEXT NOT NULL,
    domain  TEXT NOT NULL,
    at      BIGINT NOT NULL,
    claims  BIGINT NOT NULL,
    content BLOB NOT NULL -- JSON: places in the ledger, and for another domain's request its signature
);

-- How far each of them has come. A row that is missing or old only has its request sent again.
CREATE TABLE erasure_deliveries (
    id       INTEGER PRIMARY KEY,
    state    TEXT NOT NULL,
    detail   TEXT NOT NULL,
    failing  BIGINT NOT NULL,
    tried    BIGINT NOT NULL,
    retry_at BIGINT NOT NULL
);
CREATE INDEX erasure_deliveries_by_state ON erasure_deliveries (state, retry_at);

-- Requests for erasure that were received.
CREATE TABLE erasure_inbox (
    id          INTEGER PRIMARY KEY,
    domain      TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    at          BIGINT NOT NULL,
    state       TEXT NOT NULL,
    claims      BIGINT NOT NULL,
    content     BLOB -- as in erasure_outbox, while it may have to be passed on
);
CREATE INDEX erasure_inbox_by_state ON erasure_inbox (state);

-- The claims of those that are waiting or declined. A claim is in one request at most, which bounds both tables.
CREATE TABLE erasure_inbox_claims (
    claim   BLOB PRIMARY KEY, -- as claims.id
    request BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX erasure_inbox_claims_by_request ON erasure_inbox_claims (request);
