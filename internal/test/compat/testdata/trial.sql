-- A migration for the drills only. It runs right after the first, so no later schema can outdate it.
--
-- It renumbers the streams. A running daemon remembers the old numbers, and what it files under them is in no listing.
-- mir-keyd: stop older writers

UPDATE streams SET id = id + 1000;

-- Time passes while no claim matches its stream.
CREATE TABLE trial AS
WITH RECURSIVE counter (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n < 500000)
SELECT COUNT(*) AS steps FROM counter;

UPDATE claims SET stream = stream + 1000;
