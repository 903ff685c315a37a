package registry

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
)

// Kin is some claims, followed by those that they retract, and the copies and retractions of all these.
// Its three lists are indexed alike.
type Kin struct {
	Records  []Record
	Held     []retraction.Held
	Families []*retraction.Family

	// last is the last sequence number that may be taken.
	last int64
	has  map[int64]bool
}

// A stranger's domain may have any number of claims at one instant, or retractions of one claim.
const (
	maxKin      = 20_000
	maxKinBytes = 32 << 20
	// recordsAtATime bounds memory, as a claim may have 64 KiB.
	recordsAtATime = 512
)

var errEnoughKin = errors.New("no more kin are read")

// KinOf returns the kin of records, none of which may be erased or given twice.
func (l *Ledger) KinOf(ctx context.Context, records []Record) (*Kin, error) {
	return l.kinUpTo(ctx, records, allShown)
}

func (l *Ledger) kinUpTo(ctx context.Context, records []Record, last int64) (*Kin, error) {
	k := newKin(last)
	for i := range records {
		parsed, err := records[i].parse()
		if err != nil {
			return nil, err
		}
		k.add(&records[i], parsed)
	}
	if err := k.addTargets(ctx, l); err != nil {
		return nil, err
	}
	if err := k.addCopies(ctx, l); err != nil {
		return nil, err
	}
	return k, k.resolve(ctx, l)
}

func newKin(last int64) *Kin { return &Kin{last: last, has: map[int64]bool{}} }

// eachParsed passes on the claims with some sequence numbers, but for erased ones. found may query.
func eachParsed(ctx context.Context, q database.Querier, seqs []int64, found func(*Record, *claim.Claim) error) error {
	for some := range slices.Chunk(seqs, recordsAtATime) {
		records, err := recordsAt(ctx, q, some)
		if err != nil {
			return err
		}
		for i := range records {
			if records[i].Claim == nil {
				continue
			}
			parsed, err := records[i].parse()
			if err != nil {
				return err
			}
			if err := found(&records[i], parsed); err != nil {
				return err
			}
		}
	}
	return nil
}

func (k *Kin) add(record *Record, parsed *claim.Claim) {
	k.has[record.Seq] = true
	k.Records = append(k.Records, *record)
	k.Held = append(k.Held, retraction.Held{Claim: parsed, Arrived: record.IngestedAt})
}

// addSome adds those of some claims that are new and wanted, within the limits.
func (k *Kin) addSome(ctx context.Context, q database.Querier, seqs []int64, wanted func(*claim.Claim) bool) error {
	seqs = slices.DeleteFunc(seqs, func(seq int64) bool { return k.has[seq] || seq > k.last })
	slices.Sort(seqs)
	seqs = slices.Compact(seqs)
	size := 0
	err := eachParsed(ctx, q, seqs[:min(len(seqs), maxKin)], func(record *Record, parsed *claim.Claim) error {
		size += len(record.Claim)
		if size > maxKinBytes {
			return errEnoughKin
		}
		if wanted(parsed) {
			k.add(record, parsed)
		}
		return nil
	})
	if errors.Is(err, errEnoughKin) {
		return nil
	}
	return err
}

func anyClaim(*claim.Claim) bool { return true }

// addTargets adds the claims that the retractions so far name.
func (k *Kin) addTargets(ctx context.Context, l *Ledger) error {
	var keys []uint64
	for _, held := range k.Held {
		if notice, isRetraction := retraction.Read(held.Claim); isRetraction {
			keys = append(keys, keyOf(notice.SigHash[:]))
		}
	}
	entries, err := l.findIDs(ctx, keys)
	if err != nil {
		return err
	}
	return k.addSome(ctx, l.db, rowsOfEntries(entries), anyClaim)
}

func (k *Kin) addRetractions(ctx context.Context, l *Ledger) error {
	targets := make([]uint64, len(k.Held))
	for i := range k.Records {
		t := targetOf(k.Records[i].Domain, k.Records[i].SigHash)
		targets[i] = keyOf(t[:])
	}
	var seqs []int64
	err := l.indexed(ctx, func() error {
		_, err := l.eachRetraction(ctx, l.db, targets, func(_ target, seq int64) { seqs = append(seqs, seq) })
		return err
	})
	if err != nil {
		return err
	}
	return k.addSome(ctx, l.db, seqs, anyClaim)
}

// resolve adds the retractions of the claims so far, and sorts all into families.
func (k *Kin) resolve(ctx context.Context, l *Ledger) error {
	if err := k.addRetractions(ctx, l); err != nil {
		return err
	}
	keys := map[keyName]retraction.Key{}
	for i := range k.Held {
		name := keyName{domain: k.Records[i].Domain, fingerprint: k.Held[i].Claim.KeyFingerprint()}
		key, read := keys[name]
		if !read {
			var err error
			key, err = readKeyLife(ctx, l.db, name)
			if err != nil {
				return err
			}
			keys[name] = key
		}
		k.Held[i].Key = key
	}
	k.Families = retraction.Resolve(k.Held)
	return nil
}

// readKeyLife reads the keystore too, since the key history follows it only while a daemon runs.
func readKeyLife(ctx context.Context, q database.Querier, name keyName) (key retraction.Key, err error) {
	const query = `SELECT created, expires, withdrawn, 0 FROM seen_keys WHERE domain = ? AND fingerprint = ?
		UNION ALL SELECT created, expires, 0, purged FROM keys WHERE domain = ? AND fingerprint = ?`
	err = database.Each(ctx, q, func(rows *sql.Rows) error {
		var expires, withdrawn time.Time
		var purged bool
		err := rows.Scan(database.Time(&key.Created), database.Time(&expires), database.Time(&withdrawn), &purged)
		key.Withdrawn = key.Withdrawn || purged || !withdrawn.IsZero()
		for _, end := range []time.Time{expires, withdrawn} {
			if !end.IsZero() && (key.Ended.IsZero() || end.Before(key.Ended)) {
				key.Ended = end
			}
		}
		return err
	}, query, name.domain, name.fingerprint, name.domain, name.fingerprint)
	return key, err
}
