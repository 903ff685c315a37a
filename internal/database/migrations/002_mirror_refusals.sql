-- An older daemon stays correct: it names its columns, and the new ones have defaults.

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
