package amend

import (
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Skip says why a selected claim is left alone.
type Skip string

// The reasons. Programs read them.
const (
	AlreadyRetracted Skip = "retracted"
	IsRetraction     Skip = "retraction"
	OtherDomain      Skip = "otherDomain"
	HasCopy          Skip = "hasCopy"
	ActiveKey        Skip = "activeKey"
	Ingested         Skip = "ingested"
	Overruled        Skip = "overruled"
	UnknownAsker     Skip = "unknown"
)

// Tally is what a change did, or would do.
type Tally struct {
	Selected int64
	// Changed counts the claims that are signed or erased. Copies and retractions that go along are among them.
	Changed int64
	Skipped map[Skip]int64
	// ByAsker and Domains describe the claims that are changed.
	ByAsker map[trail.Asker]int64
	Domains map[string]bool
	// Doubtful counts the retractions that are made to count again by a copy, or to count no more by an erasure.
	Doubtful map[trail.Asker]int64
}

func newTally() *Tally {
	return &Tally{
		Skipped:  map[Skip]int64{},
		ByAsker:  map[trail.Asker]int64{},
		Domains:  map[string]bool{},
		Doubtful: map[trail.Asker]int64{},
	}
}

func (t *Tally) note(skip Skip) {
	t.Selected++
	if skip != "" {
		t.Skipped[skip]++
	}
}

func (t *Tally) noteChanged(record *registry.Record, doubtful bool) {
	t.Changed++
	t.ByAsker[record.Asker.Original()]++
	t.Domains[record.Domain] = true
	if doubtful {
		t.Doubtful[record.Asker.Original()]++
	}
}

func (t *Tally) add(other *Tally) {
	t.Selected += other.Selected
	t.Changed += other.Changed
	for skip, n := range other.Skipped {
		t.Skipped[skip] += n
	}
	for asker, n := range other.ByAsker {
		t.ByAsker[asker] += n
	}
	for asker, n := range other.Doubtful {
		t.Doubtful[asker] += n
	}
	for domain := range other.Domains {
		t.Domains[domain] = true
	}
}
