package runs

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Find returns the entries with some keys, in no order, and the last row that there is or has been.
// In a write transaction, it must come before any change to the table.
func (x *Index) Find(ctx context.Context, q database.Querier, keys []uint64) (found []Entry, last int64, err error) {
	const tries = 5
	for range tries {
		var v *view
		v, err = x.refresh(ctx, q)
		if err != nil {
			return nil, 0, err
		}
		found, err = x.search(ctx, q, v, keys)
		last = v.last()
		if !errors.Is(err, errGone) {
			break
		}
	}
	return found, last, err
}

// FindUpTo is [Index.Find] for a writer that stored the table's last row itself. It mostly needs no query.
func (x *Index) FindUpTo(ctx context.Context, tx *database.Tx, last int64, keys []uint64) ([]Entry, error) {
	if v := x.ownView(last); v != nil {
		if found, err := x.search(ctx, tx, v, keys); !errors.Is(err, errGone) {
			return found, err
		}
	}
	found, _, err := x.Find(ctx, tx, keys)
	return found, err
}

// keySet rules out nearly all other keys by one bit, since every entry of the tail is held against it.
type keySet struct {
	bits [1 << 10]uint64
	keys map[uint64]bool
}

func newKeySet(keys []uint64) *keySet {
	s := &keySet{keys: make(map[uint64]bool, len(keys))}
	for _, key := range keys {
		s.bits[uint16(key)>>6] |= 1 << (key & 63)
		s.keys[key] = true
	}
	return s
}

func (s *keySet) mayHave(key uint64) bool { return s.bits[uint16(key)>>6]>>(key&63)&1 == 1 }

func (x *Index) search(ctx context.Context, q database.Querier, v *view, keys []uint64) (found []Entry, err error) {
	if v.behind {
		return nil, ErrBehind
	}
	wanted := newKeySet(keys)
	for i := range v.tail {
		if key := v.tail[i].Key; wanted.mayHave(key) && wanted.keys[key] {
			found = append(found, v.tail[i])
		}
	}

	var stored [8]byte
	unread := map[int64]bool{}
	for i := range v.runs {
		r := &v.runs[i]
		filter := x.filterOf(r, len(keys))
		for _, key := range keys {
			binary.LittleEndian.PutUint64(stored[:], key)
			if filter == nil || filter.Test(stored[:]) {
				unread[r.pageID(r.pageOf(key))] = true
			}
		}
	}
	size := x.entrySize()
	err = database.EachIn(ctx, q, x.scanPages(func(id int64, page []byte) {
		delete(unread, id)
		for ; len(page) > 0; page = page[size:] {
			if key := keyAt(page); wanted.mayHave(key) && wanted.keys[key] {
				found = append(found, x.entryAt(page))
			}
		}
	}), "SELECT id, entries FROM index_pages WHERE id IN", slices.Sorted(maps.Keys(unread)))
	if err == nil && len(unread) > 0 {
		err = errGone
	}
	return found, err
}
