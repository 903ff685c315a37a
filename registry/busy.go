package registry

import (
	"context"
	"encoding/hex"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// A subject's index is in order of time, so a listing by arrival has to sort all its claims.
// For a subject with very many, it is cheaper to read the few blocks that the page can be in.
const (
	busySubject = 2000
	// After so many blocks, the subject is too thinly spread for that.
	maxBlocksRead = 16
)

// arrivalsOfBusySubject returns the sequence numbers of the first matches, in no
// order. It reports false where it is no cheaper than [Query.selection].
func (l *Ledger) arrivalsOfBusySubject(ctx context.Context, q Query, limit int) (seqs []int64, ok bool, err error) {
	if q.subject == "" || !q.byArrival() {
		return nil, false, nil
	}
	const beyond = "SELECT 1 FROM claims WHERE subject_key = ? LIMIT 1 OFFSET ?"
	busy, err := database.Value[bool](ctx, l.db, beyond, shortKey(q.subject), busySubject)
	if !busy {
		return nil, false, err
	}

	blocks, err := l.blocksOfSubject(ctx, q)
	if err != nil {
		return nil, false, err
	}
	for _, number := range blocks[:min(len(blocks), maxBlocksRead)] {
		found, err := l.matchesInBlock(ctx, q, number, limit-len(seqs))
		if err != nil {
			return nil, false, err
		}
		seqs = append(seqs, found...)
		if len(seqs) == limit {
			return seqs, true, nil
		}
	}
	return seqs, len(blocks) <= maxBlocksRead, nil
}

// blocksOfSubject returns the next blocks within whose range of time the subject has a claim.
func (l *Ledger) blocksOfSubject(ctx context.Context, q Query) ([]int64, error) {
	direction := ""
	if q.order == latestArrival {
		direction = " DESC"
	}
	// Unlike EXISTS, a value keeps PostgreSQL from turning this into a join over all the subject's claims.
	query := `SELECT block FROM blocks WHERE block BETWEEN ? AND ? AND latest > ? AND earliest < ?
		AND (SELECT ts FROM claims WHERE subject_key = ? AND ts >= earliest ORDER BY ts LIMIT 1) <= latest
		ORDER BY block` + direction + " LIMIT ?"
	return database.All(ctx, l.db, database.Column[int64], query,
		q.firstToRead()/blockSize, q.last/blockSize, q.after, q.before, shortKey(q.subject), maxBlocksRead+1)
}

func (l *Ledger) matchesInBlock(ctx context.Context, q Query, number int64, limit int) ([]int64, error) {
	q.first = max(q.first, number*blockSize)
	q.last = min(q.last, (number+1)*blockSize-1)
	where, args := q.bounds()
	streams, streamArgs := q.inStreams()
	subject, _ := hex.DecodeString(q.subject) // checked by ParseQuery

	query := "SELECT seq FROM claims WHERE " + where + streams + " AND subject = ? ORDER BY " + q.sortKey() + " LIMIT ?"
	args = append(append(args, streamArgs...), subject, limit)
	return database.All(ctx, l.db, database.Column[int64], query, args...)
}
