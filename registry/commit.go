package registry

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	"github.com/mir-keyd/mir-keyd/internal/runs"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

var (
	errKeyReused = httpapi.Errorf(http.StatusConflict, "IDEMPOTENCY_CONFLICT",
		"this idempotency key already has a claim, for an event that differs from this one. If this is a retry, "+
			"resend the first event unchanged: the usual cause is a fresh timestamp on each try, so fix it once or "+
			"leave it out. Only another event needs another key")
	errSigReused = httpapi.Errorf(http.StatusUnprocessableEntity, string(claim.InvalidSignature),
		"this signature belongs to a claim with other content")
)

// commit is one transaction in the making.
type commit struct {
	ledger *Ledger
	tx     *database.Tx
	now    time.Time
	// stamp is now as a leaf has it.
	stamp string

	last     lastClaim
	frontier frontier
	// The last rows of those tables, known only if the group adds to them.
	lastRequest, lastRetraction int64
	// conditions holds the result of each condition that has been checked.
	conditions map[Condition]bool
	// records and replays hold what the group could collide with: both what was
	// stored before, and what this commit has added so far.
	records map[claimID]*Record
	replays map[[32]byte]replay
	streams map[streamName]int64
	// retractions holds the latest of each claim that the group is to retract.
	retractions map[target]int64
	// revocations and usage concern only claims from outside.
	revocations map[keyName]revocation
	usage       *usage

	// What write will store. Rows are flat lists of column values.
	blocks          []block
	claimRows       []any
	erasedRows      []any
	idempotencyRows []any
	hashRows        []any
	retractionRows  []any
	asked           map[trail.Asker]asked
	// What the indexes gain.
	newIDs, newSubjects, newRequests, newRetractions []runs.Entry
}

func (l *Ledger) newCommit() *commit {
	return &commit{
		ledger:      l,
		conditions:  map[Condition]bool{},
		replays:     map[[32]byte]replay{},
		streams:     map[streamName]int64{},
		retractions: map[target]int64{},
		asked:       map[trail.Asker]asked{},
	}
}

// commit decides and stores a group in one transaction, and fills in its outcomes.
// It asks for the group once it holds the write lock.
func (l *Ledger) commit(ctx context.Context, gather func() []*submission) error {
	c := l.newCommit()
	if l.hasCompany {
		l.commits.Expect(selectIngested, l.last.seq)
	}
	err := l.commits.Write(ctx, l.db, func(tx *database.Tx) (err error) {
		group := gather()
		c.tx = tx
		c.now = l.now().UTC().Truncate(time.Microsecond)
		c.stamp = c.now.Format(ingestedLayout)
		c.usage = newUsage(tx, c.now)
		if err := c.readState(ctx, group); err != nil {
			return err
		}
		for _, s := range group {
			for i := range s.entries {
				s.outcomes[i], err = c.add(ctx, &s.entries[i])
				if err != nil {
					return err
				}
			}
		}
		return c.write(ctx)
	})
	if err != nil {
		return err
	}

	// Only what has committed may be remembered.
	l.remember(c)
	for _, g := range c.growths() {
		g.index.Appended(g.entries)
	}
	return nil
}

// remember keeps what the next commit starts from.
func (l *Ledger) remember(c *commit) {
	l.rememberStreams(c.streams)
	l.frontier = c.frontier
	l.last = c.last
	l.confirmed.Store(c.last.seq)
}

func (c *commit) readState(ctx context.Context, group []*submission) (err error) {
	size := 0
	for _, s := range group {
		size += len(s.entries)
	}
	ids := make([]uint64, 0, size)
	var targets []uint64
	var keys [][]byte
	outsideDomains := map[string]bool{}
	for _, s := range group {
		for i := range s.entries {
			row := &s.entries[i].row
			ids = append(ids, keyOf(row.record.SigHash[:]))
			if t := row.retracts; t != nil {
				targets = append(targets, keyOf(t[:]))
			}
			if idempotency := s.entries[i].Idempotency; idempotency != nil {
				keys = append(keys, idempotency.Key[:])
			}
			if s.entries[i].Key == nil {
				outsideDomains[row.record.Domain] = true
			}
		}
	}
	c.claimRows = make([]any, 0, size*claimColumns)
	c.newIDs = make([]runs.Entry, 0, size)
	c.newSubjects = make([]runs.Entry, 0, size)

	c.last, err = c.ledger.readLastClaim(ctx, c.tx)
	if err != nil {
		return err
	}
	c.frontier, err = c.ledger.frontier.at(ctx, c.tx, c.last.seq)
	if err != nil {
		return err
	}
	known, err := c.ledger.index.ids.FindUpTo(ctx, c.tx, c.last.seq, ids)
	if err != nil {
		return err
	}
	stored, err := recordsByID(ctx, c.tx, known)
	if err != nil {
		return err
	}
	c.records = make(map[claimID]*Record, size)
	maps.Copy(c.records, stored)
	c.revocations, err = readRevocations(ctx, c.tx, slices.Sorted(maps.Keys(outsideDomains)))
	if err != nil {
		return err
	}
	if err := c.readRetractions(ctx, targets); err != nil {
		return err
	}
	return c.readReplays(ctx, keys)
}

// holds checks a condition once in each commit. A nil condition always holds.
func (c *commit) holds(ctx context.Context, condition Condition) (bool, error) {
	if condition == nil {
		return true, nil
	}
	if held, checked := c.conditions[condition]; checked {
		return held, nil
	}
	held, err := condition.Holds(ctx, c.tx)
	c.conditions[condition] = held
	return held, err
}

// add decides one entry. Its error, unlike the outcome's, fails the whole commit.
//
// The order of the checks is policy:
//  1. A revoked caller gets nothing, not even a replay.
//  2. A retry gets its first claim, even if the key has been replaced since.
//  3. A key that may no longer sign adds nothing.
//  4. A signature is stored once, and only ever with one content.
//  5. A claim that is new must not be ended by a revocation or overtaken, and must fit its domain's quota.
func (c *commit) add(ctx context.Context, entry *Entry) (Outcome, error) {
	callerMaySign, err := c.holds(ctx, entry.Caller)
	if err != nil || !callerMaySign {
		return Outcome{Err: ErrCallerRevoked}, err
	}

	if entry.Idempotency != nil {
		if earlier, found := c.replays[entry.Idempotency.Key]; found {
			anyRequestFits := earlier.record.Claim == nil && lostRequest(earlier.request)
			if earlier.request != entry.Idempotency.Request && !anyRequestFits {
				return Outcome{Err: errKeyReused}, nil
			}
			return Outcome{Record: earlier.record, Fate: Replayed, Err: servable(earlier.record)}, nil
		}
	}

	keyMaySign, err := c.holds(ctx, entry.Key)
	if err != nil || !keyMaySign {
		return Outcome{Err: ErrKeyReplaced}, err
	}

	record := entry.row.record
	if known := c.records[record.id()]; known != nil {
		if same, err := known.hasContentOf(record); !same {
			return Outcome{Err: cmp.Or[error](err, errSigReused)}, nil
		}
		if !entry.MustBeNew {
			c.bindIdempotencyKey(entry, known)
		}
		return Outcome{Record: known, Fate: Known, Err: servable(known)}, nil
	}

	return c.addNew(ctx, entry, record)
}

func (c *commit) addNew(ctx context.Context, entry *Entry, record *Record) (Outcome, error) {
	if refusal := c.checkNotRevoked(entry, record.Domain); refusal != nil {
		return Outcome{Err: refusal}, nil
	}
	if c.isOvertaken(entry) {
		return Outcome{Err: ErrOvertaken}, nil
	}
	record.Asker = cmp.Or(entry.Asker, trail.Ingested)
	record.IngestedAt = c.now
	row := entry.row
	row.leaf = tlog.RecordHash(tlogfmt.Leaf(c.stamp, record.SigHash, record.contentHash))
	stream, err := c.findStream(ctx, row.stream)
	if err != nil {
		return Outcome{}, err
	}
	refusal, err := c.chargeQuota(ctx, entry, record.Domain, stream == 0)
	if refusal != nil || err != nil {
		return Outcome{Err: refusal}, err
	}
	if stream == 0 {
		stream, err = c.createStream(ctx, row.stream)
		if err != nil {
			return Outcome{}, err
		}
	}

	c.insert(row, stream)
	c.records[record.id()] = record
	c.bindIdempotencyKey(entry, record)
	return Outcome{Record: record, Fate: Stored}, nil
}
