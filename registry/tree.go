package registry

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"math/bits"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
)

// The Merkle tree grows in the transaction that stores the claims. Its root is
// thus a function of durable rows alone, and no crash or second daemon can give
// one size two roots.

// storedLevel is the lowest level that is stored. Below it, hashes are computed
// from at most 16 claims, which saves 15 of every 16 rows.
const storedLevel = 4

func (r *Record) leaf(content [sha256.Size]byte) []byte {
	return tlogfmt.Leaf(r.IngestedAt.Format(ingestedLayout), r.SigHash, content)
}

func (r *Record) leafHash(content [sha256.Size]byte) tlog.Hash {
	return tlog.RecordHash(r.leaf(content))
}

// frontier is the tree's right edge: the root of each complete subtree, largest first.
type frontier struct {
	size  int64
	roots []tlog.Hash
}

// at returns a copy of f, read again if another process has brought the ledger to another size.
func (f frontier) at(ctx context.Context, q database.Querier, stored int64) (frontier, error) {
	if stored == f.size {
		return frontier{size: f.size, roots: slices.Clone(f.roots)}, nil
	}

	// Each bit that is set in the size stands for one complete subtree.
	var positions []int64
	for level := bits.Len64(uint64(stored)) - 1; level >= 0; level-- {
		if stored>>level&1 == 1 {
			positions = append(positions, tlog.StoredHashIndex(level, stored>>level-1))
		}
	}
	roots, err := hashReader(ctx, q).ReadHashes(positions)
	return frontier{size: stored, roots: roots}, err
}

// push adds a leaf, and passes on each hash that is to be stored.
func (f *frontier) push(hash tlog.Hash, store func(position int64, hash tlog.Hash)) {
	f.size++
	for level := 1; level <= bits.TrailingZeros64(uint64(f.size)); level++ {
		last := len(f.roots) - 1
		hash = tlog.NodeHash(f.roots[last], hash)
		f.roots = f.roots[:last]
		if level >= storedLevel {
			store(tlog.StoredHashIndex(level, f.size>>level-1), hash)
		}
	}
	f.roots = append(f.roots, hash)
}

// hashes remembers what it has read, as the proofs of one request share most hashes.
type hashes struct {
	q    database.Querier
	read map[int64]tlog.Hash
}

func hashReader(ctx context.Context, q database.Querier) tlog.HashReader {
	h := hashes{q: q, read: map[int64]tlog.Hash{}}
	return tlog.HashReaderFunc(func(positions []int64) ([]tlog.Hash, error) {
		if err := h.fetch(ctx, positions); err != nil {
			return nil, err
		}
		found := make([]tlog.Hash, len(positions))
		for i, position := range positions {
			hash, known := h.read[position]
			if !known {
				return nil, fmt.Errorf("the ledger is damaged: log hash %d is missing", position)
			}
			found[i] = hash
		}
		return found, nil
	})
}

// fetch takes two queries, however high the tree is.
func (h hashes) fetch(ctx context.Context, positions []int64) error {
	var stored, computed, seqs []int64
	for _, position := range positions {
		level, n := tlog.SplitStoredHashIndex(position)
		switch _, known := h.read[position]; {
		case known:
		case level >= storedLevel:
			stored = append(stored, position)
		default:
			computed = append(computed, position)
			for leaf := n << level; leaf < (n+1)<<level; leaf++ {
				seqs = append(seqs, leaf+1)
			}
		}
	}
	err := database.EachIn(ctx, h.q, func(rows *sql.Rows) error {
		var position int64
		var hash tlog.Hash
		err := rows.Scan(&position, hashColumn{(*[32]byte)(&hash)})
		h.read[position] = hash
		return err
	}, "SELECT position, hash FROM log_hashes WHERE position IN", stored)
	if err != nil {
		return err
	}

	leaves, err := leavesAt(ctx, h.q, seqs)
	for _, position := range computed {
		level, n := tlog.SplitStoredHashIndex(position)
		var subtree frontier
		for leaf := n << level; leaf < (n+1)<<level; leaf++ {
			if hash, found := leaves[leaf+1]; found {
				subtree.push(hash, nil) // too small to reach a stored level
			}
		}
		if subtree.size == 1<<level {
			h.read[position] = subtree.roots[0]
		}
	}
	return err
}

func leavesAt(ctx context.Context, q database.Querier, seqs []int64) (map[int64]tlog.Hash, error) {
	records, err := recordsAt(ctx, q, seqs)
	if err != nil {
		return nil, err
	}
	leaves := make(map[int64]tlog.Hash, len(records))
	for i := range records {
		content, err := records[i].content()
		if err != nil {
			return nil, err
		}
		leaves[records[i].Seq] = records[i].leafHash(content)
	}
	return leaves, nil
}
