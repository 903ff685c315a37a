package registry

import (
	"context"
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

func (r *Record) leaf() []byte {
	return tlogfmt.Leaf(r.IngestedAt.Format(ingestedLayout), r.SigHash, r.contentHash)
}

func (r *Record) leafHash() tlog.Hash { return tlog.RecordHash(r.leaf()) }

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

// hashReader remembers what it has read, as the proofs of one request share most hashes.
func hashReader(ctx context.Context, q database.Querier) tlog.HashReader {
	read := map[int64]tlog.Hash{}
	return tlog.HashReaderFunc(func(positions []int64) ([]tlog.Hash, error) {
		hashes := make([]tlog.Hash, len(positions))
		for i, position := range positions {
			if _, known := read[position]; !known {
				hash, err := readHash(ctx, q, position)
				if err != nil {
					return nil, err
				}
				read[position] = hash
			}
			hashes[i] = read[position]
		}
		return hashes, nil
	})
}

func readHash(ctx context.Context, q database.Querier, position int64) (hash tlog.Hash, err error) {
	level, n := tlog.SplitStoredHashIndex(position)
	var found bool
	if level >= storedLevel {
		const query = "SELECT hash FROM log_hashes WHERE position = ?"
		found, err = database.Row(ctx, q, query, position)(hashColumn{(*[32]byte)(&hash)})
	} else {
		const query = "SELECT ingested, sig_hash, content_hash FROM claims WHERE seq > ? AND seq <= ? ORDER BY seq"
		var subtree frontier
		addLeaf := func(rows *sql.Rows) error {
			var r Record
			err := rows.Scan(database.Time(&r.IngestedAt), hashColumn{&r.SigHash}, hashColumn{&r.contentHash})
			subtree.push(r.leafHash(), nil) // too small to reach a stored level
			return err
		}
		err = database.Each(ctx, q, addLeaf, query, n<<level, (n+1)<<level)
		found = subtree.size == 1<<level
		if found {
			hash = subtree.roots[0]
		}
	}
	if err == nil && !found {
		err = fmt.Errorf("the ledger is damaged: log hash %d is missing", position)
	}
	return hash, err
}
