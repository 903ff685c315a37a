package verifier

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
)

const (
	maxCachedDomains = 10_000
	maxCachedKeys    = 100_000
	maxLookups       = 512
	lookupTimeout    = 12 * time.Second

	// refetchInterval spaces the lookups of one domain, so that a flood of
	// unknown fingerprints does not become a flood of requests.
	refetchInterval = 3 * time.Second
)

// keyIndex holds keys by fingerprint.
type keyIndex map[string]claim.Key

func indexKeys(keys []claim.Key) keyIndex {
	index := make(keyIndex, len(keys))
	for _, key := range keys {
		index[key.Public.Fingerprint()] = key
	}
	return index
}

// cached is the outcome of a lookup. It is never changed once stored.
type cached struct {
	keys     keyIndex
	channel  Channel
	expires  time.Time
	lookedUp time.Time
	// partial is set if DNS stood in for a site that is down. DNS may rightly lack an older key.
	partial bool
	failure error // of the last lookup; keys are then those from before
}

// pendingLookup is under way, and several callers may wait for it.
type pendingLookup struct {
	done   chan struct{}
	result cached
}

type cache struct {
	source Source
	now    func() time.Time

	mu       sync.Mutex
	domains  *simplelru.LRU[string, cached]
	keyCount int
	pending  map[string]*pendingLookup
}

func newCache(source Source, now func() time.Time) *cache {
	c := &cache{source: source, now: now, pending: map[string]*pendingLookup{}}
	c.domains, _ = simplelru.NewLRU(maxCachedDomains, func(_ string, old cached) { c.keyCount -= len(old.keys) })
	return c
}

var errTooManyLookups = errors.New("too many key lookups are under way")

// get returns keys fresh enough to say whether fingerprint is published. A domain
// has one lookup under way at most, which its callers share.
func (c *cache) get(ctx context.Context, domain, fingerprint string) (cached, error) {
	now := c.now()
	c.mu.Lock()
	entry, found := c.domains.Get(domain)
	if _, known := entry.keys[fingerprint]; known && now.Before(entry.expires) {
		c.mu.Unlock()
		return entry, nil
	}
	if found && now.Sub(entry.lookedUp).Abs() < refetchInterval {
		c.mu.Unlock()
		return entry, entry.failure
	}

	shared := c.pending[domain]
	room := maxLookups
	if len(entry.keys) == 0 { // domains that have never answered cannot crowd out those that have
		room /= 2
	}
	if shared == nil && len(c.pending) < room && ctx.Err() == nil {
		shared = &pendingLookup{done: make(chan struct{})}
		c.pending[domain] = shared
		// The lookup outlives its first caller, as others may be waiting for it.
		go c.lookUp(context.WithoutCancel(ctx), domain, entry, shared)
	}
	c.mu.Unlock()

	if shared == nil {
		return cached{}, cmp.Or(ctx.Err(), errTooManyLookups)
	}
	select {
	case <-shared.done:
		return shared.result, shared.result.failure
	case <-ctx.Done():
		return cached{}, ctx.Err()
	}
}

// lookUp refreshes a domain's entry, stores it, and wakes those who wait for it.
func (c *cache) lookUp(ctx context.Context, domain string, entry cached, shared *pendingLookup) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	started := c.now()
	set, err := c.source.Lookup(ctx, domain)
	entry.lookedUp = c.now()
	entry.failure = err
	if err == nil {
		entry.keys = indexKeys(set.Keys)
		entry.channel = set.Channel
		entry.partial = set.Channel == DNS && !set.NoDocument && len(set.Keys) > 0
		entry.expires = started.Add(min(set.TTL, keyfetch.DefaultLifetime))
	}
	shared.result = entry

	c.mu.Lock()
	defer c.mu.Unlock()
	c.domains.Remove(domain) // Add alone would not take the old keys off keyCount
	c.domains.Add(domain, entry)
	c.keyCount += len(entry.keys)
	for c.keyCount > maxCachedKeys {
		c.domains.RemoveOldest()
	}
	delete(c.pending, domain)
	close(shared.done)
}
