package runs

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

var tiny = Sizes{Tail: 16, Page: 2}

// world is a table with two processes, and what the table should hold.
type world struct {
	*testing.T
	random    *rand.Rand
	db        *database.DB
	source    Source
	processes [2]*process
	rows      []Entry
	// busy are keys that have many rows, in an index of lists.
	busy []uint64
	met  map[string]bool
}

type process struct {
	*Index
	// stored is the last row that it knows to have written.
	stored Entry
}

func eachWorld(t *testing.T, lists bool, test func(*world)) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		w := &world{T: t, random: rand.New(rand.NewPCG(1, 2)), db: OpenDatabase(t, options), met: map[string]bool{}}
		w.exec("CREATE TABLE things (id BIGINT PRIMARY KEY, key BIGINT, ts BIGINT, kind BIGINT)")
		w.source = Source{Name: "things", Lists: lists, Read: readThings}
		w.processes[0] = &process{Index: New(w.db, w.source, tiny)}
		w.processes[1] = &process{Index: New(OpenDatabase(t, options), w.source, tiny)}
		w.busy = []uint64{1, math.MaxUint64, w.random.Uint64()}
		test(w)
	})
}

func readThings(ctx context.Context, q database.Querier, from int64, limit int) ([]Entry, error) {
	return database.All(ctx, q, func(rows *sql.Rows, e *Entry) error {
		var key int64
		err := rows.Scan(&e.Row, &key, &e.Time, &e.Group)
		e.Key = uint64(key)
		return err
	}, "SELECT id, key, ts, kind FROM things WHERE id >= ? ORDER BY id LIMIT ?", from, limit)
}

func (w *world) exec(query string, args ...any) { Must(w.db.Exec(w.Context(), query, args...))(w) }

func (w *world) either() *process { return w.processes[w.random.IntN(2)] }

func (w *world) last() int64 {
	if len(w.rows) == 0 {
		return 0
	}
	return w.rows[len(w.rows)-1].Row
}

func (w *world) newEntries(n int) (entries []Entry) {
	for i := range int64(n) {
		e := Entry{Key: w.random.Uint64(), Row: w.last() + 1 + i}
		if w.source.Lists {
			e.Time = e.Row/8 + w.random.Int64N(20) - 30
			e.Group = w.random.Int64N(3)
			if pick := w.random.IntN(8); pick < 5 {
				e.Key = w.busy[max(0, pick-2)]
			}
		}
		entries = append(entries, e)
	}
	return entries
}

func (w *world) insert(tx *database.Tx, entries []Entry) error {
	var values []any
	for _, e := range entries {
		values = append(values, e.Row, int64(e.Key), e.Time, e.Group)
	}
	return tx.Insert(w.Context(), "things (id, key, ts, kind)", 4, values)
}

type ending int

const (
	commits ending = iota
	rollsBack
	commitsUnnoticed
)

var errRolledBack = errors.New("rolled back")

// write adds rows as the ledger's writer does.
func (w *world) write(p *process, n int, end ending) {
	entries := w.newEntries(n)
	if p.stored.Row > 0 && !slices.Contains(w.rows, p.stored) {
		p.Forget()
		p.stored = Entry{}
	}
	err := p.db.Write(w.Context(), func(tx *database.Tx) error {
		if !w.source.Lists {
			keys := w.someKeys()
			w.checkFound("the writer", keys, Must(p.FindUpTo(w.Context(), tx, w.last(), keys))(w))
		}
		OK(w, p.Advance(w.Context(), tx, w.last(), w.last()+int64(n), 0.5))
		OK(w, w.insert(tx, entries))
		if end == rollsBack {
			return errRolledBack
		}
		return nil
	})
	if errors.Is(err, errRolledBack) {
		return
	}
	OK(w, err)
	w.rows = append(w.rows, entries...)
	if end == commits {
		p.Appended(entries)
		p.stored = entries[n-1]
	}
}

// someKeys are those of the newest rows, of any rows, and of none.
func (w *world) someKeys() []uint64 {
	keys := []uint64{w.random.Uint64()}
	for i := range min(len(w.rows), 6) {
		keys = append(keys, w.rows[len(w.rows)-1-i].Key, w.rows[w.random.IntN(len(w.rows))].Key)
	}
	return slices.DeleteFunc(keys, func(key uint64) bool { return key == 0 })
}

func (w *world) allKeys() (keys []uint64) {
	for _, e := range w.rows {
		if e.Key != 0 {
			keys = append(keys, e.Key)
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func (w *world) rowsWith(keys ...uint64) []Entry {
	return slices.DeleteFunc(slices.Clone(w.rows), func(e Entry) bool { return !slices.Contains(keys, e.Key) })
}

func (w *world) same(what string, got, want []Entry) {
	w.Helper()
	if !slices.Equal(got, want) {
		w.Fatalf("%s at row %d:\n got %v\nwant %v", what, w.last(), got, want)
	}
}

func (w *world) checkFound(who string, keys []uint64, found []Entry) {
	w.Helper()
	slices.SortFunc(found, func(a, b Entry) int { return cmp.Compare(a.Row, b.Row) })
	w.same("found by "+who, found, w.rowsWith(keys...))
}

func (w *world) read(p *process, keys []uint64) {
	w.Helper()
	if !w.source.Lists {
		found, last, err := p.Find(w.Context(), p.db, keys)
		OK(w, err)
		Equal(w, "last row", last, w.last())
		w.checkFound("a reader", keys, found)
		return
	}
	lists := Must(p.Lists(w.Context(), p.db, keys))(w)
	for _, key := range slices.Sorted(maps.Keys(lists)) {
		w.checkList(lists[key], key, everything, math.MaxInt)
	}
}

var everything = Range{LastRow: math.MaxInt64, Earliest: math.MinInt64, Latest: math.MaxInt64}

func (w *world) checkList(list *List, key uint64, r Range, n int) {
	w.Helper()
	place := func(e Entry) (p int64) {
		if p = e.Row; r.ByTime {
			p += e.Time << 32
		}
		if r.Descending {
			return -p
		}
		return p
	}
	want := slices.DeleteFunc(w.rowsWith(key), func(e Entry) bool {
		return e.Row < r.FirstRow || e.Row > r.LastRow || e.Time < r.Earliest || e.Time > r.Latest ||
			r.Groups != nil && !r.Groups[e.Group] || r.After != nil && place(e) <= place(*r.After)
	})
	slices.SortFunc(want, func(a, b Entry) int { return cmp.Compare(place(a), place(b)) })
	w.same(fmt.Sprintf("%d of %+v", n, r), Must(list.First(w.Context(), r, n))(w), want[:min(n, len(want))])
}

// state is what the database holds of the index.
type state struct {
	runs            map[string]int
	tail, deadPages int64
	top             int64
}

// look notes the states that are met, and checks that the pages are those which the runs say.
func (w *world) look() state {
	s := state{runs: map[string]int{}, tail: w.last()}
	var pages int64
	for _, r := range Must(w.processes[0].readRuns(w.Context(), w.db))(w) {
		s.runs[r.state]++
		w.met[r.state] = true
		pages += r.written
		s.top = max(s.top, r.level)
		switch r.state {
		case live:
			s.tail = w.last() - r.last
		case dead:
			s.deadPages += r.written
		}
	}
	Equal(w, "pages", Must(database.Value[int64](w.Context(), w.db, "SELECT COUNT(*) FROM index_pages"))(w), pages)
	w.met["partly full tail"] = w.met["partly full tail"] || s.tail > 0 && s.tail < int64(tiny.Tail)
	return s
}

func (w *world) checkBounds(largestCommit int) {
	w.Helper()
	s := w.look()
	if s.runs[live] > (fanIn+1)*int(s.top+1) || s.runs[dead] > 2*fanIn ||
		s.deadPages > w.last()/int64(tiny.Page) || s.tail > int64(2*tiny.Tail+largestCommit) {
		w.Fatalf("too much is left at row %d: %+v", w.last(), s)
	}
}

func (w *world) mustHaveMet(states ...string) {
	w.Helper()
	for _, state := range states {
		Equal(w, "met: "+state, w.met[state], true)
	}
}

// catchUp leaves no merge unfinished and no run dead.
func (w *world) catchUp() {
	for more := true; more; {
		var err error
		_, more, err = w.either().CatchUp(w.Context())
		OK(w, err)
	}
	s := w.look()
	Equal(w, "runs building or dead", s.runs[building]+s.runs[dead], 0)
	w.met["empty tail"] = w.met["empty tail"] || s.tail == 0 && s.runs[live] > 0
}

// save returns a function that takes the database back to now, as a failover can.
func (w *world) save() (failOver func()) {
	tables := []string{"things", "index_versions", "index_runs", "index_pages", "index_chunks"}
	rows := slices.Clone(w.rows)
	each := func(statements ...string) {
		OK(w, w.db.Write(w.Context(), func(tx *database.Tx) error {
			for _, table := range tables {
				for _, statement := range statements {
					OK(w, tx.Exec(w.Context(), fmt.Sprintf(statement, table)))
				}
			}
			return nil
		}))
	}
	each("CREATE TABLE saved_%s AS SELECT * FROM %[1]s")
	return func() {
		each("DELETE FROM %s", "INSERT INTO %s SELECT * FROM saved_%[1]s", "DROP TABLE saved_%s")
		w.rows = rows
	}
}
