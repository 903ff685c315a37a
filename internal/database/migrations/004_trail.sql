-- Who asked for a claim; internal/trail has the numbers. An older daemon leaves 0.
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
    target BLOB NOT NULL, -- 8 bytes of a hash of domain and subject, then the claim's ID
    seq    BIGINT NOT NULL,
    PRIMARY KEY (target, seq)
) WITHOUT ROWID;
