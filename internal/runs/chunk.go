package runs

import (
	"context"
	"database/sql"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// A key with very many rows would make its page as long, for every key that shares it. So whenever a run gets a long
// list, that becomes a chunk instead, which is never merged again. A reader takes only the chunks that it needs.
// A database has one index of lists, so a chunk does not name its own.

// chunk is some of one key's entries, with the range of their rows and times.
type chunk struct {
	id                            int64
	key                           uint64
	first, last, earliest, latest int64
}

const selectChunks = "SELECT id, key, first_row, last_row, earliest, latest FROM index_chunks WHERE key IN"

func readChunks(ctx context.Context, q database.Querier, keys []uint64) (chunks []chunk, err error) {
	signed := make([]int64, 0, len(keys))
	for _, key := range keys {
		signed = append(signed, int64(key))
	}
	slices.Sort(signed)
	err = database.EachIn(ctx, q, func(rows *sql.Rows) error {
		var c chunk
		var key int64
		err := rows.Scan(&c.id, &key, &c.first, &c.last, &c.earliest, &c.latest)
		c.key = uint64(key)
		chunks = append(chunks, c)
		return err
	}, selectChunks, slices.Compact(signed))
	return chunks, err
}

// load passes on a chunk's entries, unless all have been removed.
func (x *Index) load(ctx context.Context, q database.Querier, c chunk, found func(entries []byte)) error {
	scan := x.scanPages(func(_ int64, entries []byte) { found(entries) })
	return database.Each(ctx, q, scan, "SELECT id, entries FROM index_chunks WHERE id = ?", c.id)
}

func (x *Index) addChunk(ctx context.Context, tx *database.Tx, id int64, entries []byte) error {
	c := chunk{key: keyAt(entries), first: math.MaxInt64, earliest: math.MaxInt64, latest: math.MinInt64}
	for entry := range slices.Chunk(entries, listSize) {
		e := x.entryAt(entry)
		c.first = min(c.first, e.Row)
		c.last = max(c.last, e.Row)
		c.earliest = min(c.earliest, e.Time)
		c.latest = max(c.latest, e.Time)
	}
	const insert = `INSERT INTO index_chunks (id, key, first_row, last_row, earliest, latest, entries)
		VALUES (?, ?, ?, ?, ?, ?, ?)`
	return tx.Exec(ctx, insert, id, int64(c.key), c.first, c.last, c.earliest, c.latest, entries)
}

// withoutLongLists stores those of a page as chunks, and returns the rest.
func (w *worker) withoutLongLists(ctx context.Context, page []byte) ([]byte, error) {
	long := fanIn * w.sizes.Page * listSize
	if !w.source.Lists || len(page) < long {
		return page, nil
	}
	lists := map[uint64][]byte{}
	for entry := range slices.Chunk(page, listSize) {
		lists[keyAt(entry)] = append(lists[keyAt(entry)], entry...)
	}
	rest := page[:0]
	for _, list := range lists {
		if len(list) < long {
			rest = append(rest, list...)
		} else if err := w.addChunk(ctx, w.tx, rand.Int64(), list); err != nil {
			return nil, err
		}
	}
	return rest, nil
}

func (x *Index) removeFromChunks(ctx context.Context, tx *database.Tx, entries []Entry, removed map[int64]bool) error {
	keys := make([]uint64, len(entries))
	for i, e := range entries {
		keys[i] = e.Key
	}
	chunks, err := readChunks(ctx, tx, keys)
	if err != nil {
		return err
	}
	for _, c := range chunks {
		mayHave := func(e Entry) bool { return e.Key == c.key && c.first <= e.Row && e.Row <= c.last }
		if !slices.ContainsFunc(entries, mayHave) {
			continue
		}
		var kept []byte
		if err := x.load(ctx, tx, c, func(all []byte) { kept = x.without(all, removed) }); err != nil {
			return err
		}
		if err := tx.Exec(ctx, "DELETE FROM index_chunks WHERE id = ?", c.id); err != nil {
			return err
		}
		if len(kept) == 0 {
			continue
		}
		if err := x.addChunk(ctx, tx, c.id, kept); err != nil {
			return err
		}
	}
	return nil
}
