package registry

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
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
	if err := k.addCopies(ctx, l.db); err != nil {
		return nil, err
	}
	return k, k.resolve(ctx, l.db)
}

func newKin(last int64) *Kin { return &Kin{last: last, has: map[int64]bool{}} }

func (r *Record) parse() (*claim.Claim, error) {
	parsed, err := claim.Parse(r.Claim)
	if err != nil { // which may quote the claim
		return nil, fmt.Errorf("the stored text of %s is damaged", r.ID())
	}
	return parsed, nil
}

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

// addFound adds those of the claims that search names which are new and wanted, within the limits.
func (k *Kin) addFound(
	ctx context.Context, q database.Querier, search func(found func(seq int64) error) error,
	wanted func(*claim.Claim) bool,
) error {
	var seqs []int64
	err := search(func(seq int64) error {
		if len(seqs) == maxKin {
			return errEnoughKin
		}
		if !k.has[seq] && seq <= k.last {
			seqs = append(seqs, seq)
		}
		return nil
	})
	if err != nil && !errors.Is(err, errEnoughKin) {
		return err
	}

	size := 0
	err = eachParsed(ctx, q, seqs, func(record *Record, parsed *claim.Claim) error {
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

// addTargets adds the claims that the retractions so far name.
func (k *Kin) addTargets(ctx context.Context, l *Ledger) error {
	var ids [][]byte
	for _, held := range k.Held {
		if notice, isRetraction := retraction.Read(held.Claim); isRetraction {
			ids = append(ids, notice.SigHash[:idSize])
		}
	}
	targets, err := recordsByID(ctx, l.db, ids)
	if err != nil {
		return err
	}
	for _, record := range targets {
		if record.Claim == nil || k.has[record.Seq] || record.Seq > k.last {
			continue
		}
		parsed, err := record.parse()
		if err != nil {
			return err
		}
		k.add(record, parsed)
	}
	return nil
}

// addCopies needs no index of its own, since a copy has the subject, type and timestamp of its original.
func (k *Kin) addCopies(ctx context.Context, q database.Querier) error {
	type moment struct {
		stream    streamName
		subject   string
		timestamp int64
	}
	moments := make(map[moment]bool, len(k.Held))
	meanings := make(map[retraction.Meaning]bool, len(k.Held))
	var seqs []int64 // one for each moment
	for i, held := range k.Held {
		meanings[retraction.MeaningOf(held.Claim)] = true
		m := moment{
			stream:    streamName{domain: k.Records[i].Domain, claimType: strings.ToLower(held.Claim.Type())},
			subject:   held.Claim.Subject(),
			timestamp: k.Records[i].timestamp,
		}
		if !moments[m] {
			moments[m] = true
			seqs = append(seqs, k.Records[i].Seq)
		}
	}

	// The plus sign keeps both planners on the subject's index. Stream 0 is that of erased claims.
	const query = `SELECT other.seq FROM claims AS one JOIN claims AS other
		ON other.subject_key = one.subject_key AND other.ts = one.ts AND +other.stream = +one.stream
		WHERE other.seq <> one.seq AND +one.stream <> 0 AND one.seq IN`
	search := func(found func(int64) error) error {
		return database.EachIn(ctx, q, func(rows *sql.Rows) error {
			var seq int64
			if err := rows.Scan(&seq); err != nil {
				return err
			}
			return found(seq)
		}, query, seqs)
	}
	return k.addFound(ctx, q, search, func(c *claim.Claim) bool { return meanings[retraction.MeaningOf(c)] })
}

// resolve adds the retractions of the claims so far, and sorts all into families.
func (k *Kin) resolve(ctx context.Context, q database.Querier) error {
	targets := make([][]byte, len(k.Held))
	for i, held := range k.Held {
		t := targetOf(k.Records[i].Domain, held.Claim.Subject(), k.Records[i].SigHash)
		targets[i] = t[:]
	}
	search := func(found func(int64) error) error {
		return eachRetraction(ctx, q, targets, func(_ target, seq int64) error { return found(seq) })
	}
	if err := k.addFound(ctx, q, search, func(*claim.Claim) bool { return true }); err != nil {
		return err
	}

	keys := map[keyName]retraction.Key{}
	for i := range k.Held {
		name := keyName{domain: k.Records[i].Domain, fingerprint: k.Held[i].Claim.KeyFingerprint()}
		key, read := keys[name]
		if !read {
			var err error
			key, err = readKeyLife(ctx, q, name)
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
