// Package runs finds the rows of an append-only table by a hash, without the random writes of a B-tree.
//
// The newest rows are the tail. Each process that needs it keeps it in memory, and reads it from the table itself,
// so storing a row writes no index at all. A full tail becomes a run: pages of entries, spread evenly by key. Four
// runs of one size are merged into one, a few pages at a time. A lookup reads one page of each run, and there are at
// most four for each fourfold growth of the table.
//
// All state is in the database and changes only in write transactions, so any process can do the next step, and a
// crash loses nothing.
package runs

import (
	"context"
	"errors"
	"sync"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Entry stands for one row.
type Entry struct {
	// Key must be spread evenly. Several rows may have the same.
	Key uint64
	Row int64
	// Time and Group are kept only by an index of lists.
	Time, Group int64
	// Stamp is kept only in the tail. It tells a row from an equal one that took its place after a failover.
	Stamp int64
}

// Source is a table whose rows are numbered without gaps.
type Source struct {
	// Name is stored, and so never changes.
	Name string
	// Lists is set where one key may have any number of rows. A key of 0 then means that a row has no entry.
	Lists bool
	// Read returns the entries of up to limit rows, in order, from a row on.
	Read func(ctx context.Context, q database.Querier, from int64, limit int) ([]Entry, error)
}

// Sizes may differ between the processes of one database. Only tests change them.
type Sizes struct {
	// Tail is how many rows make a run.
	Tail int
	// Page is how many entries a page has on average. A list that is four times as long gets a chunk of its own.
	Page int
}

// Usual has a tail that is read in a few milliseconds, and pages that PostgreSQL keeps in their rows.
var Usual = Sizes{Tail: 8192, Page: 64}

const (
	fanIn = 4
	// stepsPerTail is how many steps are taken while a tail fills up.
	stepsPerTail = 8
	// maxTails bounds the memory of a table that is far from indexed.
	maxTails = 8
)

// ErrBehind means that too many rows are in no run, as after a migration. [Index.CatchUp] ends that.
var ErrBehind = errors.New("the index is still being built")

// Index is safe for concurrent use.
type Index struct {
	db     *database.DB
	source Source
	sizes  Sizes

	// mu guards view, appended, and the spare capacity of the tail.
	mu   sync.Mutex
	view *view
	// appended is the last entry that this process stored.
	appended Entry
	filters  filters
}

// New returns the index of a source. It reads nothing until it is used.
func New(db *database.DB, source Source, sizes Sizes) *Index {
	return &Index{db: db, source: source, sizes: sizes}
}
