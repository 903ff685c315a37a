package runs

import (
	"context"
	"database/sql"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// live writes at random until the table has some rows, and calls also after each transaction.
func (w *world) live(rows int64, also func()) {
	for p := w.either(); w.last() < rows; {
		if w.random.IntN(4) == 0 {
			p = w.either()
		}
		w.write(p, 1+w.random.IntN(7), ending(max(0, w.random.IntN(10)-7)))
		if w.random.IntN(3) == 0 {
			w.read(w.either(), w.someKeys())
		}
		w.checkBounds(7)
		also()
	}
}

func TestKeysAgreeWithAModel(t *testing.T) {
	eachWorld(t, false, func(w *world) {
		w.live(need.Size[int64](400, 400, 5000), func() {
			for _, p := range w.processes {
				p.filters.mu.Lock()
				for _, state := range p.filters.byRun {
					w.met["filter"] = w.met["filter"] || state.filter != nil
				}
				p.filters.mu.Unlock()
			}
		})
		w.write(w.either(), tiny.Tail-len(w.rows)%tiny.Tail, commits)
		w.catchUp()
		for _, p := range w.processes {
			w.read(p, w.allKeys())
		}
		w.mustHaveMet("empty tail", "partly full tail", building, dead, "filter")
	})
}

func TestListsAgreeWithAModel(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		w.live(need.Size[int64](400, 400, 2000), func() {
			if len(w.rows) == 0 {
				return
			}
			p, key := w.either(), w.busy[w.random.IntN(len(w.busy))]
			list := Must(p.Lists(w.Context(), p.db, []uint64{key}))(w)[key]
			w.met["chunks"] = w.met["chunks"] || len(list.chunks) > 1
			for range 3 {
				w.checkList(list, key, w.anyRange(), 1+w.random.IntN(20))
			}
			if w.look().runs[building] > 0 && w.random.IntN(4) == 0 {
				w.remove()
			}
		})
		w.read(w.either(), w.allKeys())
		w.mustHaveMet("chunks", "removal of a long list", building, dead)
	})
}

func (w *world) anyRange() Range {
	r := everything
	row := func() *Entry { return new(w.rows[w.random.IntN(len(w.rows))]) }
	for _, narrow := range []func(){
		func() { r.FirstRow = row().Row / 2 },
		func() { r.LastRow = row().Row },
		func() { r.Earliest = row().Time - 10 },
		func() { r.Latest = row().Time },
		func() { r.Groups = map[int64]bool{w.random.Int64N(3): true} },
		func() { r.After = row() },
	} {
		if w.random.IntN(3) == 0 {
			narrow()
		}
	}
	r.ByTime = w.random.IntN(2) == 0
	r.Descending = w.random.IntN(2) == 0
	return r
}

// remove takes out some rows, or all of a busy key. From then on, no page or chunk may hold them.
func (w *world) remove() {
	keys := w.someKeys()
	entries := slices.DeleteFunc(w.rowsWith(keys...), func(Entry) bool { return w.random.IntN(8) > 0 })
	if whole := w.rowsWith(w.busy[1]); len(whole) > 2*fanIn*tiny.Page {
		entries = whole
		w.met["removal of a long list"] = true
	}
	OK(w, w.db.Write(w.Context(), func(tx *database.Tx) error {
		for _, e := range entries {
			OK(w, tx.Exec(w.Context(), "UPDATE things SET key = 0, ts = 0, kind = 0 WHERE id = ?", e.Row))
			w.rows[e.Row-1] = Entry{Row: e.Row}
		}
		return Remove(w.Context(), tx, w.source, entries)
	}))

	x := w.processes[0]
	const stored = "SELECT id, entries FROM index_pages UNION ALL SELECT id, entries FROM index_chunks"
	OK(w, database.Each(w.Context(), w.db, x.scanPages(func(_ int64, page []byte) {
		for entry := range slices.Chunk(page, listSize) {
			e := x.entryAt(entry)
			Equal(w, "a stored entry", e, w.rows[e.Row-1])
		}
	}), stored))
	if len(w.rowsWith(w.busy[1])) == 0 {
		Equal(w, "chunks of a removed key", len(Must(readChunks(w.Context(), w.db, w.busy[1:2]))(w)), 0)
	}
	w.read(w.either(), keys)
}

func TestLargeCommitsLeaveFewRuns(t *testing.T) {
	eachWorld(t, false, func(w *world) {
		for range need.Size(30, 30, 400) {
			w.write(w.either(), 3*tiny.Tail, commits)
			w.checkBounds(3 * tiny.Tail)
		}
		w.read(w.either(), w.allKeys())
	})
}

// interrupted lets something happen between a reader's view and its first page.
type interrupted struct {
	database.Querier
	by func()
}

func (q *interrupted) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	if by := q.by; by != nil && strings.Contains(query, "index_pages") {
		q.by = nil
		by()
	}
	return q.Querier.Query(ctx, query, args...)
}

func TestAReaderOutlivesItsRuns(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		reader, writer := w.processes[0], w.processes[1]
		w.write(writer, 3*tiny.Tail, commits)
		w.catchUp()
		q := &interrupted{Querier: reader.db, by: func() {
			w.write(writer, 2*tiny.Tail, commits)
			w.catchUp()
		}}
		for key, list := range Must(reader.Lists(w.Context(), q, w.allKeys()))(w) {
			w.checkList(list, key, everything, math.MaxInt)
		}
		Equal(w, "was interrupted", q.by == nil, true)

		w.exec("DELETE FROM index_pages")
		_, err := reader.Lists(w.Context(), reader.db, w.busy)
		Fails(w, err, "damaged")
	})
}

func TestCatchingUpFromFarBehind(t *testing.T) {
	eachWorld(t, true, func(w *world) {
		w.rows = w.newEntries(70 * tiny.Tail)
		OK(w, w.db.Write(w.Context(), func(tx *database.Tx) error { return w.insert(tx, w.rows) }))
		p := w.processes[0]
		_, err := p.Lists(w.Context(), p.db, w.busy)
		Equal(w, "refuses to answer", errors.Is(err, ErrBehind), true)
		for Must(p.IsBehind(w.Context(), 1, w.last()))(w) {
			_, _, err := w.either().CatchUp(w.Context())
			OK(w, err)
			w.checkBounds(len(w.rows))
			Equal(w, "memory is bounded", len(p.cached().tail) <= (maxTails+1)*tiny.Tail, true)
		}
		w.catchUp()
		w.read(p, w.allKeys())
	})
}

func (w *world) expire(first int64) {
	w.rows = slices.DeleteFunc(w.rows, func(e Entry) bool { return e.Row < first })
	p := w.either()
	for more := true; more; {
		OK(w, p.db.Write(w.Context(), func(tx *database.Tx) (err error) {
			OK(w, tx.Exec(w.Context(), "DELETE FROM things WHERE id < ?", first))
			more, err = p.Expire(w.Context(), tx, first)
			return err
		}))
	}
}

func TestExpiryAndRowsThatStartAgain(t *testing.T) {
	eachWorld(t, false, func(w *world) {
		for round := range 3 {
			for w.look().runs[building] == 0 {
				w.write(w.either(), 3, commits)
			}
			w.expire(int64(1 + tiny.Tail + round*tiny.Tail/2))
			Equal(w, "merges of an expired run", w.look().runs[building], 0)
			for range 10 + 5*round {
				w.write(w.either(), 4, commits)
			}
			w.read(w.either(), w.allKeys())

			w.expire(math.MaxInt64)
			Equal(w, "runs of an empty table", len(w.look().runs), 0)
			w.read(w.either(), w.someKeys())
		}
	})
}

// The worst case is that as many rows are written again as were lost, so that no number shows it.
func TestAFailoverTakesBackCommits(t *testing.T) {
	for name, lists := range map[string]bool{"keys": false, "lists": true} {
		t.Run(name, func(t *testing.T) {
			eachWorld(t, lists, func(w *world) {
				watcher, writer := w.processes[0], w.processes[1]
				for round := range need.Size(8, 8, 60) {
					w.write(watcher, 3, commits)
					failOver := w.save()
					lost := []int{1, 2, 5, 2 * tiny.Tail}[round%4]
					w.write(writer, lost, commits)
					if round%8 > 4 {
						w.write(watcher, 4, commits)
						lost += 4
					}
					w.read(watcher, w.someKeys())
					failOver()

					w.write(w.processes[min(1, round%3)], lost, commits)
					w.write(watcher, 1, commits)
					w.read(watcher, w.allKeys())
					w.read(writer, w.someKeys())
				}
			})
		})
	}
}
