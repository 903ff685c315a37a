package registry

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/runs"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// seqsAtATime keeps each read short where few claims match, since a long one would let SQLite's log grow.
const seqsAtATime = 1 << 16

// Select passes on the claims that may be in a selection, a few hundred at a time, and none twice.
// [trail.Selection.Has] has the last word. Erased claims are left out, and an unknown ID is an error.
func (l *Ledger) Select(ctx context.Context, s *trail.Selection, each func([]Record) error) error {
	switch {
	case len(s.IDs) > 0:
		return l.selectByID(ctx, s.IDs, each)
	case len(s.Subjects) == 0:
		return l.selectByArrival(ctx, s, each)
	}
	for _, subject := range s.Subjects {
		if err := l.selectOfSubject(ctx, s, subject, each); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) selectByID(ctx context.Context, ids []string, each func([]Record) error) error {
	for some := range slices.Chunk(ids, recordsAtATime) {
		found, err := l.lookUp(ctx, some...)
		if err != nil {
			return err
		}
		var records []Record
		for i, record := range found {
			if record == nil {
				return fmt.Errorf("%s: %w", some[i], errNoClaim)
			}
			if record.Claim != nil {
				records = append(records, *record)
			}
		}
		slices.SortFunc(records, func(a, b Record) int { return cmp.Compare(a.Seq, b.Seq) })
		if err := each(records); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) selectByArrival(ctx context.Context, s *trail.Selection, each func([]Record) error) error {
	filter, args := filterOf(s)
	query := selectRecords + "WHERE " + filter + " AND seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
	for read := int64(0); read < s.Last; {
		upTo := min(read+seqsAtATime, s.Last)
		records, err := database.All(ctx, l.db, scanRecord, query, append(args, read, upTo, recordsAtATime)...)
		if err != nil {
			return err
		}
		read = upTo
		if len(records) == recordsAtATime {
			read = records[len(records)-1].Seq
		}
		if err := each(records); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) selectOfSubject(
	ctx context.Context, s *trail.Selection, subject string, each func([]Record) error,
) error {
	list, err := l.listOf(ctx, subject)
	if err != nil {
		return err
	}
	m := subjectMatches{ledger: l, list: list, part: upTo(s.Last)}
	return m.each(ctx, nil, recordsAtATime, func(entries []runs.Entry) (bool, error) {
		records, err := recordsAt(ctx, l.db, rowsOfEntries(entries))
		if err != nil {
			return false, err
		}
		return true, each(slices.DeleteFunc(records, func(r Record) bool { return !r.isAbout(subject) }))
	})
}

// filterOf returns SQL that rules out most claims that are not selected, and chooses no index.
func filterOf(s *trail.Selection) (string, []any) {
	f := filter{tests: []string{"+stream <> 0"}}
	var keys, askers []int64
	for _, fingerprint := range s.Keys {
		keys = append(keys, shortKey(fingerprint))
	}
	for _, asker := range s.Askers {
		askers = append(askers, int64(asker), int64(asker.Copy()))
		if asker == trail.Unknown {
			askers = append(askers, int64(trail.Unrecorded))
		}
	}
	oneOf(&f, "signer_key IN (%s)", keys)
	oneOf(&f, "asker IN (%s)", askers)
	oneOf(&f, "+stream IN (SELECT id FROM streams WHERE domain IN (%s))", s.Domains)
	oneOf(&f, "+stream IN (SELECT id FROM streams WHERE "+wholeType+" IN (%s))", s.Types)

	if s.Dated.Since != nil {
		f.add("+ts >= ?", claimNanos(*s.Dated.Since))
	}
	if s.Dated.Before != nil {
		f.add("+ts <= ?", claimNanos(*s.Dated.Before))
	}
	if s.Arrived.Since != nil {
		f.add("ingested >= ?", s.Arrived.Since.UnixMicro())
	}
	if s.Arrived.Before != nil {
		f.add("ingested <= ?", s.Arrived.Before.UnixMicro())
	}
	return strings.Join(f.tests, " AND "), slices.Clip(f.args)
}

type filter struct {
	tests []string
	args  []any
}

func (f *filter) add(test string, value int64) {
	f.tests = append(f.tests, test)
	f.args = append(f.args, value)
}

// oneOf adds a test whose format takes a list, unless there are no values.
func oneOf[V int64 | string](f *filter, format string, values []V) {
	if len(values) == 0 {
		return
	}
	f.tests = append(f.tests, fmt.Sprintf(format, "?"+strings.Repeat(", ?", len(values)-1)))
	for _, value := range values {
		f.args = append(f.args, value)
	}
}
