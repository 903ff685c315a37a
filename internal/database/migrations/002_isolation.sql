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
