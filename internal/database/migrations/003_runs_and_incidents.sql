-- An older daemon would look for claims in indexes that are gone. Each of its commits writes one of these tables.
-- mir-keyd: stop older writers of blocks, log_hashes

-- From here on, a new claim's id is empty and its subject NULL, and it has a content_hash only once it is erased.
-- To drop those columns would rewrite the ledger.
DROP INDEX claims_by_id;
DROP INDEX claims_by_subject;

-- In order of first use, so that a new key is appended. It is copied twice, since after renaming a table SQLite
-- could not bound the memory of a restore.
CREATE TABLE old_idempotency AS SELECT ROW_NUMBER() OVER (ORDER BY created) AS id, key, request, seq, created
    FROM idempotency;
DROP TABLE idempotency;
CREATE TABLE idempotency (
    id      INTEGER PRIMARY KEY,
    key     BLOB NOT NULL, -- a keyed hash: the key itself may hold a user ID
    request BLOB NOT NULL,
    seq     BIGINT NOT NULL,
    created BIGINT NOT NULL
);
INSERT INTO idempotency (id, key, request, seq, created) SELECT id, key, request, seq, created FROM old_idempotency;
DROP TABLE old_idempotency;
CREATE INDEX idempotency_by_age ON idempotency (created);

-- The index_ tables belong to internal/runs. All that they hold follows from the rows that they index.
CREATE TABLE index_versions (
    name     TEXT PRIMARY KEY,
    runs     BIGINT NOT NULL,
    removals BIGINT NOT NULL
);

CREATE TABLE index_runs (
    id        INTEGER PRIMARY KEY,
    name      TEXT NOT NULL,
    state     TEXT NOT NULL,
    level     BIGINT NOT NULL,
    first_row BIGINT NOT NULL,
    last_row  BIGINT NOT NULL,
    entries   BIGINT NOT NULL,
    pages     BIGINT NOT NULL,
    written   BIGINT NOT NULL
);

CREATE TABLE index_pages (
    id      INTEGER PRIMARY KEY, -- its run, and in the low 32 bits its number
    entries BLOB NOT NULL
);

CREATE TABLE index_chunks (
    id        INTEGER PRIMARY KEY,
    key       BIGINT NOT NULL,
    first_row BIGINT NOT NULL,
    last_row  BIGINT NOT NULL,
    earliest  BIGINT NOT NULL,
    latest    BIGINT NOT NULL,
    entries   BLOB NOT NULL
);
CREATE INDEX index_chunks_by_key ON index_chunks (key, first_row, last_row, earliest, latest, id);

-- The part of the ledger that a key's claims are in.
CREATE TABLE key_spans (
    signer_key INTEGER PRIMARY KEY,
    first_seq  BIGINT NOT NULL,
    last_seq   BIGINT NOT NULL,
    earliest   BIGINT NOT NULL,
    latest     BIGINT NOT NULL
);

-- Who asked for a claim; internal/trail has the numbers. Earlier claims have 0.
ALTER TABLE claims ADD COLUMN asker BIGINT NOT NULL DEFAULT 0;

-- How many claims each asker has, and when the last arrived. Asker 0 counts only those that have been
-- searched for retractions.
CREATE TABLE asked (
    asker  INTEGER PRIMARY KEY,
    claims BIGINT NOT NULL,
    latest BIGINT NOT NULL
);

-- Every token that there has been. One is in force for as long as it is in tokens too.
CREATE TABLE token_history (
    asker   INTEGER PRIMARY KEY,
    name    TEXT NOT NULL,
    ordinal BIGINT NOT NULL, -- among those of its name, from 1
    partner BIGINT NOT NULL,
    retract BIGINT NOT NULL,
    domains TEXT NOT NULL,
    types   TEXT NOT NULL,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    revoked BIGINT NOT NULL,
    used    BIGINT NOT NULL  -- on any route, to within a minute
);
INSERT INTO token_history (asker, name, ordinal, partner, retract, domains, types, created, expires, revoked, used)
    SELECT 100 + ROW_NUMBER() OVER (ORDER BY name), name, 1, partner, 0, domains, types, created, expires, 0, 0
    FROM tokens;
ALTER TABLE tokens ADD COLUMN asker BIGINT NOT NULL DEFAULT 0;
UPDATE tokens SET asker = (SELECT asker FROM token_history WHERE token_history.name = tokens.name);

-- Where the retractions of a claim are, whether or not that claim has arrived.
CREATE TABLE retractions (
    id     INTEGER PRIMARY KEY,
    target BLOB NOT NULL, -- 8 bytes of a hash of the claim's sigHash and domain
    seq    BIGINT NOT NULL
);

-- Administrative changes, oldest first.
CREATE TABLE audit (
    id         INTEGER PRIMARY KEY,
    at         BIGINT NOT NULL,
    local_user TEXT NOT NULL,
    action     TEXT NOT NULL,
    domain     TEXT NOT NULL,
    detail     TEXT NOT NULL
);
CREATE INDEX audit_by_time ON audit (at, id);

-- What was recorded before this table existed. Nobody knows who did it.
INSERT INTO audit (id, at, local_user, action, domain, detail)
SELECT ROW_NUMBER() OVER (ORDER BY at, place), at, 'unknown', action, domain, detail FROM (
    SELECT at, id AS place, domain,
        CASE event WHEN 'retiring' THEN 'key.rotated' ELSE 'key.' || event END AS action,
        CASE detail WHEN '' THEN fingerprint ELSE fingerprint || ': ' || detail END AS detail
    FROM key_events WHERE event NOT IN ('seen', 'assumed-seen', 'lost-sight')
    UNION ALL
    SELECT at, seq, '', 'claims.erased', '1 claim, number ' || CAST(seq AS TEXT) || ' in the ledger' FROM erasures
) AS earlier;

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

-- The notify_ tables belong to one machine's running: no replica holds them, and no restore brings them back.

-- The last of key_events that has been made into a message. It has one row.
CREATE TABLE notify_cursor (
    id    INTEGER PRIMARY KEY,
    event BIGINT NOT NULL
);

CREATE TABLE notify_problems (
    id          TEXT PRIMARY KEY,
    scope       TEXT NOT NULL,
    domain      TEXT NOT NULL,
    fingerprint TEXT NOT NULL,   -- of an unknown key
    message     TEXT NOT NULL,
    since       BIGINT NOT NULL,
    told        BIGINT NOT NULL, -- when it was last told; 0 before its beginning is, and after its end is
    gone        BIGINT NOT NULL, -- since when it has not been seen
    episodes    BIGINT NOT NULL  -- how often it has begun lately
);

CREATE TABLE notify_messages (
    seq     INTEGER PRIMARY KEY,
    id      TEXT NOT NULL,
    type    TEXT NOT NULL,
    created BIGINT NOT NULL,
    body    TEXT NOT NULL -- JSON
);

CREATE TABLE notify_targets (
    id            TEXT PRIMARY KEY, -- a hash: a URL or a command's arguments may be secret
    sent          BIGINT NOT NULL,  -- the last seq that it took
    tries         BIGINT NOT NULL,  -- failures in a row
    failing_since BIGINT NOT NULL,
    failure       TEXT NOT NULL
);
