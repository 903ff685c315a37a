package runs

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/bits-and-blooms/bloom/v3"
)

// A writer looks for keys that are nearly always new, and a Bloom filter says so without reading a page. Filters are
// not stored. A run gets one once it has been searched as often as it has pages, which is what making one costs.

const (
	bitsPerEntry = 12
	hashesPerKey = 6
	// maxFiltered is 48 MiB of filters. Runs beyond that cost a read for each key.
	maxFiltered = 32 << 20

	pagesPerRead  = 1024
	filterTimeout = time.Minute
)

type filters struct {
	mu    sync.Mutex
	byRun map[int64]*filtering
}

type filtering struct {
	searches int64
	// entries is set once a filter is being made.
	entries int64
	filter  *bloom.BloomFilter
}

// filterOf counts some searches of a run, and returns its filter or nil.
func (x *Index) filterOf(r *run, searches int) *bloom.BloomFilter {
	if x.source.Lists { // whose keys are mostly found, and seldom sought
		return nil
	}
	f := &x.filters
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.byRun == nil {
		f.byRun = map[int64]*filtering{}
	}
	state := f.byRun[r.id]
	if state == nil {
		state = new(filtering)
		f.byRun[r.id] = state
	}
	state.searches += int64(searches)
	if state.entries == 0 && state.searches > r.pages && f.total()+r.entries <= maxFiltered {
		state.entries = max(1, r.entries)
		x.db.InBackground(func(ctx context.Context) { x.makeFilter(ctx, *r, state) })
	}
	return state.filter
}

func (f *filters) total() (entries int64) {
	for _, state := range f.byRun {
		entries += state.entries
	}
	return entries
}

func (x *Index) makeFilter(ctx context.Context, r run, state *filtering) {
	ctx, cancel := context.WithTimeout(ctx, filterTimeout)
	defer cancel()
	filter := bloom.New(uint(r.entries*bitsPerEntry), hashesPerKey)
	add := func(entry []byte) { filter.Add(entry[:8]) }
	var err error
	for page := int64(0); page < r.pages && err == nil; page += pagesPerRead {
		err = x.eachEntry(ctx, x.db, &r, page, min(page+pagesPerRead, r.pages)-1, add)
	}

	x.filters.mu.Lock()
	defer x.filters.mu.Unlock()
	if err != nil { // searches go on without it, and report what is wrong
		*state = filtering{}
		return
	}
	state.filter = filter
}

func (f *filters) keepOnly(runs []run) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for id := range f.byRun {
		if !slices.ContainsFunc(runs, func(r run) bool { return r.id == id }) {
			delete(f.byRun, id)
		}
	}
}
