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
