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
