package publisher

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	"github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// simulation lives through ten years of one domain, and holds every claim against
// the worst verifier: one that asked any source at any time within its TTL.
type simulation struct {
	*world
	publisher *Publisher
	domain    *domain

	// hurried keys were activated with no other key signing, so caches may lack them.
	hurried          map[claim.PublicKey]bool
	complainedOf     map[*source]bool
	rotations        int
	lastActive       claim.PublicKey
	mayLackActiveKey bool
}

func newSimulation(seed uint64) *simulation {
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	empty := func(ttl time.Duration) source {
		return source{versions: []version{{start.Add(-999 * day), nil, ttl, ttl}}}
	}
	w := &world{
		random: rand.New(rand.NewPCG(seed, 0)), now: start, ring: &keystore.Ring{Domain: shop},
		latestClaims: map[string]time.Time{}, publicKeys: map[string]claim.PublicKey{},
		site: empty(time.Hour), secondSite: empty(time.Hour), caching: cachings[0],
		primary: empty(negativeTTL), secondary: empty(negativeTTL),
		formerHost: empty(negativeTTL), outerView: empty(negativeTTL),
	}
	w.secondSite.lingers = 5 * time.Hour
	w.formerHost.lingers = 2 * day
	d := &domain{
		name: shop, outside: w, wellKnown: config.WellKnownFile, webroot: worldFile{w},
		provider: config.RFC2136, host: func(context.Context) (dnsprovider.Provider, error) { return w, nil },
		policy: keystore.Policy{Lifetime: 90 * day, Overlap: time.Duration(seed%8) * day, DNSRetention: 400 * day, TTL: time.Hour},
	}
	switch seed % 3 {
	case 1:
		d.provider, d.host = "", nil
	case 2:
		d.wellKnown, d.webroot, d.policy.DNSOnly, w.site.downUntil = config.Off, nil, true, start.Add(9999*day)
		w.secondSite.downUntil = w.site.downUntil
	}
	if isCrowded(seed) {
		crowd(w.ring, start)
		d.policy.DNSRetention = 9999 * day
	}
	w.ring.Advance(start, d.policy, nil)
	return &simulation{
		world: w, domain: d, publisher: &Publisher{keys: w, ledger: w, now: w.moment, domains: map[string]*domain{shop: d}},
		hurried: map[claim.PublicKey]bool{}, complainedOf: map[*source]bool{}, mayLackActiveKey: true,
	}
}

// isCrowded picks the seeds, with and without a mir.json, that start near the ceiling of DNS.
func isCrowded(seed uint64) bool { return seed%24 == 0 || seed%24 == 2 }

func crowd(ring *keystore.Ring, now time.Time) {
	var old keystore.Import
	for i := range 80 {
		key := testbed.NewIssuer(shop, fmt.Sprint(i)).Key
		key.Expires = now.Add(-time.Duration(1+i) * day)
		old.Public = append(old.Public, key)
	}
	if err := ring.Import(now, old); err != nil {
		panic(err)
	}
}

func (s *simulation) upTo(limit time.Duration) time.Duration {
	return time.Duration(s.random.Int64N(int64(limit))).Truncate(time.Second)
}

// mishap lets one thing go wrong, or nothing.
func (s *simulation) mishap() {
	switch s.random.IntN(48) {
	case 0, 1:
		s.secondary.lag = s.upTo(6 * time.Hour)
	case 2:
		s.secondary.lag = s.upTo(120 * day)
	case 3, 4, 5, 6:
		s.secondary.lag, s.site.lag = s.upTo(time.Minute), s.upTo(2*time.Hour)
	case 7:
		s.hostDownUntil = s.now.Add(s.upTo(20 * day))
	case 8:
		s.secondary.downUntil = s.now.Add(s.upTo(2 * day))
	case 9:
		s.skew = s.upTo(240*day) - 120*day
	case 10, 11, 12:
		s.skew = 0
	case 13: // the operator edits the TTL
		s.domain.policy.TTL = []time.Duration{time.Minute, time.Hour, day}[s.random.IntN(3)]
	case 14:
		s.caching = cachings[s.random.IntN(len(cachings))]
	case 15:
		s.secondSite.lag = s.upTo(6 * time.Hour)
	case 16: // from now on, nothing updates one of them
		if s.ring.Active() != nil {
			s.strayed()[s.random.IntN(3)].frozen = true
		}
	case 17, 18, 19, 20, 21:
		s.mendStrayed()
	}
	s.faults, s.untilCrash = []float64{0, 0, 0.1}[s.random.IntN(3)], 0
	if s.chance(0.2) {
		s.untilCrash = 1 + s.random.IntN(30)
	}
}

func (s *simulation) strayed() []*source {
	return []*source{&s.secondSite, &s.formerHost, &s.outerView}
}

// mendStrayed does as status says: it has each frozen source follow again, or removes its record.
func (s *simulation) mendStrayed() {
	for _, source := range s.strayed() {
		if !source.frozen || !source.removed.IsZero() {
			continue
		}
		model := s.primary
		if source == &s.secondSite {
			model = s.site
		}
		latest := model.versions[len(model.versions)-1]
		source.frozen = false
		if source != &s.outerView && s.complainedOf[source] && s.chance(0.3) {
			source.frozen, source.removed = true, s.now
		}
		source.change(s.now, latest.keys, latest.ttl, latest.told)
	}
}

// heed prunes when the status asks for that, and notes the sources that it names.
func (s *simulation) heed(status Status) {
	for source, where := range map[*source]string{&s.secondSite: "second address", &s.formerHost: "former host"} {
		s.complainedOf[source] = slices.ContainsFunc(status.Channels, func(c keystore.Channel) bool {
			return c.Where == where && len(c.Missing) > 0
		})
	}
	if s.blindTo == "the ceiling" || !strings.Contains(fmt.Sprint(status.Problems), "keys prune") {
		return
	}
	var expiries []time.Time
	for _, key := range s.ring.Keys {
		if key.State == keystore.Retired && !key.Purged {
			expiries = append(expiries, key.Expires)
		}
	}
	slices.SortFunc(expiries, time.Time.Compare)
	s.ring.Prune(s.moment().Wall, expiries[len(expiries)/4])
}

// act runs what an operator or cron would, in a process that may die.
func (s *simulation) act(ctx context.Context) {
	defer func() {
		if cause := recover(); cause != nil && cause != (crash{}) {
			panic(cause)
		}
	}()
	goal := Goal{IfDue: true}
	if active := s.ring.Active(); active != nil && s.chance(0.01) {
		revocation := Revocation{Fingerprint: []string{"", active.Fingerprint}[s.random.IntN(2)]}
		s.mayLackActiveKey = true
		_, _ = revocation.Apply(ctx, s.world, s.world, s.moment, shop)
	} else if active != nil && s.chance(0.08) {
		goal.Replace = active.Fingerprint
	}
	if status, err := s.publisher.Reconcile(ctx, shop, goal); err == nil { // failures are the point
		s.heed(status)
	}
}

func (s *simulation) run(ctx context.Context) error {
	for end := s.now.AddDate(10, 0, 0); s.now.Before(end); {
		s.mishap()
		s.act(ctx)
		if err := s.sign(); err != nil {
			return fmt.Errorf("%s: %w", s.now.Format(time.DateTime), err)
		}
		// Short steps probe the time around a switch; long ones cover the years.
		s.now = s.now.Add(s.upTo([]time.Duration{10 * time.Minute, 3 * time.Hour, 70 * day}[s.random.IntN(3)]))
	}
	s.faults, s.untilCrash, s.skew, s.secondary.lag, s.site.lag = 0, 0, 0, 0, 0
	s.mendStrayed()
	var status Status
	for range 4 { // once the faults end, everything settles
		s.now = s.now.Add(121 * day)
		status, _ = s.publisher.Reconcile(ctx, shop, Goal{})
		s.heed(status)
	}
	if !status.CanSign || status.Behind || len(status.Problems) > 0 || s.rotations < 15 {
		return fmt.Errorf("after %d rotations it ends as %+v", s.rotations, status)
	}
	return s.checkOldClaims()
}

func (s *simulation) sign() error {
	active := s.ring.Active()
	if active == nil {
		if !s.mayLackActiveKey {
			return errors.New("signing stopped without a revocation")
		}
		return s.checkOldClaims()
	}
	stamp := s.moment().Wall
	if stamp.After(s.latestClaims[active.Fingerprint]) {
		s.latestClaims[active.Fingerprint] = stamp
	}
	if active.Public != s.lastActive {
		s.lastActive, s.hurried[active.Public] = active.Public, s.mayLackActiveKey
		s.rotations++
		if err := s.checkNewKey(active); err != nil {
			return err
		}
	}
	s.mayLackActiveKey = false
	return s.checkOldClaims()
}

func (s *simulation) sources() (first, others []*source) {
	reachable := func(all []*source) []*source {
		return slices.DeleteFunc(all, func(one *source) bool { return !one.isReachable(s.now) })
	}
	servers, sites := reachable(s.servers()), reachable(s.sites())
	switch {
	case s.domain.webroot == nil:
		return servers, nil
	case s.domain.host == nil:
		return sites, nil
	}
	return sites, servers
}

func find(keys []claim.Key, public claim.PublicKey) int {
	return slices.IndexFunc(keys, func(k claim.Key) bool { return k.Public == public })
}

// checkNewKey demands the key in every answer that a cache can still hold. A first
// key or an emergency replacement need only be served now, on the first channel.
func (s *simulation) checkNewKey(key *keystore.Key) error {
	first, others := s.sources()
	if s.hurried[key.Public] {
		others = nil
	}
	for _, source := range append(first, others...) {
		if s.hurried[key.Public] && !source.removed.IsZero() { // only a cache leads there
			continue
		}
		for i, v := range source.versions {
			replaced := s.now.Add(time.Nanosecond)
			if i+1 < len(source.versions) && !source.versions[i+1].from.After(s.now) {
				replaced = source.versions[i+1].from
			}
			cachedUntil := replaced.Add(v.ttl)
			if s.hurried[key.Public] {
				cachedUntil = replaced
			}
			if v.from.Before(replaced) && cachedUntil.After(s.now) && find(v.keys, key.Public) < 0 {
				return fmt.Errorf("key %s signs, but a verifier may lack it until %s", key.ShortID(), cachedUntil.Format(time.DateTime))
			}
		}
	}
	return nil
}

// checkOldClaims demands that every key that has signed and was not revoked or pruned is still
// on the first channel, with no expiry before its latest claim, and that resolvers can read DNS at all.
func (s *simulation) checkOldClaims() error {
	const resolverLimit = 100
	for _, server := range s.servers() {
		if count := len(server.at(s.now).keys); count > resolverLimit {
			return fmt.Errorf("with %d values, a resolver with a limit finds no key", count)
		}
	}
	first, _ := s.sources()
	for _, source := range first {
		served := source.at(s.now).keys
		for i := range s.ring.Keys {
			key := &s.ring.Keys[i]
			latest, signed := s.latestClaims[key.Fingerprint]
			behindOnlyACache := s.hurried[key.Public] && !source.removed.IsZero()
			if !signed || key.State == keystore.Revoked || key.Purged || behindOnlyACache {
				continue
			}
			at := find(served, key.Public)
			if at < 0 || !served[at].Expires.IsZero() && latest.After(served[at].Expires.Add(claim.ClockSkew)) {
				return fmt.Errorf("a claim under the %s key %s no longer verifies", key.State, key.ShortID())
			}
		}
	}
	return nil
}

func TestTenYearsOfMishapsBreakNoClaim(t *testing.T) {
	seeds := need.Size[uint64](12, 50, 1000)
	for half := range uint64(2) {
		t.Run(fmt.Sprint(half), func(t *testing.T) {
			t.Parallel()
			for seed := half; seed < seeds; seed += 2 {
				if err := newSimulation(seed).run(t.Context()); err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
			}
		})
	}
}

// The simulation proves nothing unless it can fail.
func TestTheSimulationFailsWithoutTheSightingGate(t *testing.T) {
	caught := 0
	for seed := range uint64(12) {
		s := newSimulation(seed)
		s.domain.skipSighting = true
		if err := s.run(t.Context()); err != nil && strings.Contains(err.Error(), "a verifier may lack it") {
			caught++
		}
	}
	if caught < 6 {
		t.Errorf("only %d of 12 seeds noticed", caught)
	}
}

func TestTheSimulationFailsWhereThePublisherIsBlind(t *testing.T) {
	for _, blindTo := range []string{"second address", "former host", "resolver", "stale caches", "lingering records"} {
		t.Run(blindTo, func(t *testing.T) {
			for seed := range uint64(1000) {
				s := newSimulation(seed)
				s.blindTo = blindTo
				if err := s.run(t.Context()); err != nil && strings.Contains(err.Error(), "a verifier may lack it") {
					t.Log("seed", seed)
					return
				}
			}
			t.Error("no seed noticed")
		})
	}
}

func TestWithoutPruningRotationStopsShortOfTheCeiling(t *testing.T) {
	s := newSimulation(2)
	s.blindTo = "the ceiling"
	testbed.Fails(t, s.run(t.Context()), "rotation has stopped", "keys prune")
	testbed.Equal(t, "values in DNS", len(s.values), 96)
}
