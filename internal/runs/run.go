package runs

import (
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"math/bits"
	"math/rand/v2"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// run holds the entries of the rows from first to last.
type run struct {
	// id is random, so that after a failover it cannot name another run than a cache has.
	id          int64
	state       string
	level       int64
	first, last int64
	entries     int64
	// Of its pages, the first written exist.
	pages, written int64
}

// The states of a run. Only live ones are read.
const (
	building = "building"
	live     = "live"
	dead     = "dead"
)

func (r *run) has(row int64) bool { return r.first <= row && row <= r.last }

// pageOf keeps the order of keys, so a range of pages is a range of keys in every run.
func (r *run) pageOf(key uint64) int64 {
	page, _ := bits.Mul64(key, uint64(r.pages))
	return int64(page)
}

// firstKey returns the lowest key that a page can have.
func (r *run) firstKey(page int64) uint64 {
	key, rest := bits.Div64(uint64(page), 0, uint64(r.pages))
	if rest > 0 {
		key++
	}
	return key
}

func (r *run) pageID(page int64) int64 { return r.id<<32 | page }

func (x *Index) readRuns(ctx context.Context, q database.Querier) ([]run, error) {
	const query = `SELECT id, state, level, first_row, last_row, entries, pages, written
		FROM index_runs WHERE name = ? ORDER BY first_row, level`
	return database.All(ctx, q, func(rows *sql.Rows, r *run) error {
		return rows.Scan(&r.id, &r.state, &r.level, &r.first, &r.last, &r.entries, &r.pages, &r.written)
	}, query, x.source.Name)
}

func (x *Index) newRun(level, first, last, entries int64) run {
	return run{
		id:    int64(rand.Int32()),
		state: building,
		level: level,
		first: first,
		last:  last,
		pages: max(1, entries/int64(x.sizes.Page)),
	}
}

func (x *Index) saveRun(ctx context.Context, tx *database.Tx, r *run) error {
	const upsert = `INSERT INTO index_runs (id, name, state, level, first_row, last_row, entries, pages, written)
		VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
		SET state = excluded.state, entries = excluded.entries, written = excluded.written`
	return tx.Exec(ctx, upsert, r.id, x.source.Name, r.state, r.level, r.first, r.last, r.entries, r.pages, r.written)
}

// A page is entries in no order, each a key of 8 bytes and a row of 5. In an index of lists,
// a time of 8 and a group of 4 follow. All are little-endian.
const (
	plainSize = 8 + 5
	listSize  = plainSize + 8 + 4
)

func (x *Index) entrySize() int {
	if x.source.Lists {
		return listSize
	}
	return plainSize
}

func (x *Index) appendEntry(page []byte, e Entry) []byte {
	page = binary.LittleEndian.AppendUint64(page, e.Key)
	page = append(binary.LittleEndian.AppendUint32(page, uint32(e.Row)), byte(e.Row>>32))
	if x.source.Lists {
		page = binary.LittleEndian.AppendUint64(page, uint64(e.Time))
		page = binary.LittleEndian.AppendUint32(page, uint32(e.Group))
	}
	return page
}

func keyAt(page []byte) uint64 { return binary.LittleEndian.Uint64(page) }

func (x *Index) entryAt(page []byte) Entry {
	e := Entry{Key: keyAt(page), Row: int64(binary.LittleEndian.Uint32(page[8:])) | int64(page[12])<<32}
	if x.source.Lists {
		e.Time = int64(binary.LittleEndian.Uint64(page[plainSize:]))
		e.Group = int64(binary.LittleEndian.Uint32(page[plainSize+8:]))
	}
	return e
}

var (
	// errGone is how a reader learns that a run has been merged away. In a write transaction, it is damage.
	errGone    = errors.New("the index is damaged: a page is missing")
	errDamaged = errors.New("the index is damaged: a page has an impossible length")
)

// scanPages returns a scan that passes on each page, which is valid only during the call.
func (x *Index) scanPages(found func(id int64, page []byte)) func(*sql.Rows) error {
	var id int64
	var page sql.RawBytes
	return func(rows *sql.Rows) error {
		if err := rows.Scan(&id, &page); err != nil {
			return err
		}
		if len(page)%x.entrySize() != 0 {
			return errDamaged
		}
		found(id, page)
		return nil
	}
}

// eachEntry passes on the entries of a run's pages from first to last, as they are stored.
func (x *Index) eachEntry(
	ctx context.Context, q database.Querier, r *run, first, last int64, found func(entry []byte),
) error {
	size := x.entrySize()
	missing := last - first + 1
	err := database.Each(ctx, q, x.scanPages(func(_ int64, page []byte) {
		missing--
		for ; len(page) > 0; page = page[size:] {
			found(page[:size])
		}
	}), "SELECT id, entries FROM index_pages WHERE id BETWEEN ? AND ?", r.pageID(first), r.pageID(last))
	if err == nil && missing > 0 {
		err = errGone
	}
	return err
}
