-- Administrative changes, oldest first.
CREATE TABLE audit (
    id         INTEGER PRIMARY KEY,
    at         BIGINT NOT NULL,
    local_user TEXT NOT NULL,
    action     TEXT NOT NULL,
    domain     TEXT NOT NULL,
    detail     TEXT NOT NULL
);
