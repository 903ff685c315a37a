package publisher

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// world stands in for the database, the DNS host, the web server and the network,
// and makes each of them fail. The code under test is the production publisher
// and the keystore's rules.
type world struct {
	random *rand.Rand
	// now is real time; the machine's clock is off by skew.
	now  time.Time
	skew time.Duration
	// faults is the chance that any one operation fails.
	faults float64
	// untilCrash counts operations; the process dies when it reaches zero.
	untilCrash int

	ring         *keystore.Ring
	latestClaims map[string]time.Time

	values        []libdns.TXT
	hostDownUntil time.Time
	file          []claim.Key
	// The site has two addresses, and the zone two servers; all but the primary lag.
	site, secondSite, primary, secondary source
	// formerHost is a server that only the parent lists; outerView is the copy of
	// the zone that only resolvers reach. Either may stop following the primary.
	formerHost, outerView source
	// caching is what the site tells caches.
	caching caching
	// blindTo hides one thing from the publisher, to show that the simulation notices.
	blindTo    string
	publicKeys map[string]claim.PublicKey
}

// version is what a source serves from some time on.
type version struct {
	from time.Time
	keys []claim.Key
	// ttl is how long the worst cache keeps it, and told what the publisher makes of the answer.
	ttl, told time.Duration
}

// caching is a site's headers, and how long the worst cache then keeps an answer.
type caching struct {
	header http.Header
	worst  time.Duration
}

var cachings = []caching{
	{http.Header{}, time.Hour},
	{http.Header{"Cache-Control": {"max-age=60, stale-while-revalidate=7200"}}, 2*time.Hour + 2*time.Minute},
	{http.Header{"Cache-Control": {"max-age=600, stale-if-error=36000"}}, 10*time.Hour + 20*time.Minute},
	{http.Header{"Cache-Control": {"no-cache"}, "Cdn-Cache-Control": {"max-age=86400"}}, day},
}

// source applies changes late, but in order.
type source struct {
	versions  []version
	lag       time.Duration
	downUntil time.Time
	// frozen takes no change. removed is when the record that leads here went, or zero.
	frozen  bool
	removed time.Time
	// lingers is that record's TTL.
	lingers time.Duration
}

// isReachable reports whether some verifier still comes here.
func (s *source) isReachable(now time.Time) bool {
	return s.removed.IsZero() || now.Before(s.removed.Add(s.lingers))
}

func (s *source) change(now time.Time, keys []claim.Key, ttl, told time.Duration) {
	if s.frozen {
		return
	}
	from := now.Add(s.lag)
	if last := s.versions[len(s.versions)-1].from; last.After(from) {
		from = last
	}
	s.versions = append(s.versions, version{from, keys, ttl, told})
}

func (s *source) at(t time.Time) version {
	i := len(s.versions) - 1
	for i > 0 && s.versions[i].from.After(t) {
		i--
	}
	return s.versions[i]
}

type crash struct{}

var errInjected = errors.New("injected fault")

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func (w *world) tick() {
	if w.untilCrash--; w.untilCrash == 0 {
		panic(crash{})
	}
}

// write fails in both ways: lost, and applied but reported as failed. The process
// may also die on either side of it.
func (w *world) write(apply func()) error {
	w.tick()
	if w.chance(w.faults) {
		return errInjected
	}
	apply()
	w.tick()
	if w.chance(w.faults) {
		return errInjected
	}
	return nil
}

func (w *world) moment() keystore.Moment {
	return keystore.Moment{Wall: w.now.Add(w.skew), Boot: "one", Uptime: w.now.UnixNano()}
}

func (w *world) Load(context.Context, string) (*keystore.Ring, error) { return w.ring.Clone(), nil }

func (w *world) Update(_ context.Context, _ string, change func(*keystore.Ring) error) (*keystore.Ring, error) {
	changed := w.ring.Clone()
	if err := change(changed); err != nil {
		return nil, err
	}
	return changed, w.write(func() { w.ring = changed.Clone() })
}

func (w *world) Lock(ctx context.Context, _ string) (context.Context, func(), error) {
	return ctx, func() {}, nil
}

func (w *world) SignedAfter(_ context.Context, _, fingerprint string, after time.Time) (int64, time.Time, error) {
	if latest := w.latestClaims[fingerprint]; latest.After(after) {
		return 1, latest, nil
	}
	return 0, time.Time{}, nil
}

func (w *world) GetTXT(context.Context, string, string) ([]libdns.TXT, error) {
	if w.tick(); w.now.Before(w.hostDownUntil) || w.chance(w.faults) {
		return nil, errInjected
	}
	return slices.Clone(w.values), nil
}

func (w *world) AppendRecords(_ context.Context, _ string, records []libdns.Record) ([]libdns.Record, error) {
	return w.changeRecords(records, true)
}

func (w *world) DeleteRecords(_ context.Context, _ string, records []libdns.Record) ([]libdns.Record, error) {
	return w.changeRecords(records, false)
}

// changeRecords writes one value at a time, so that a fault leaves the set half changed.
func (w *world) changeRecords(records []libdns.Record, add bool) ([]libdns.Record, error) {
	defer w.publishValues()
	for _, record := range records {
		value := record.(libdns.TXT)
		if err := w.write(func() {
			if w.values = slices.DeleteFunc(w.values, func(old libdns.TXT) bool { return old.Text == value.Text }); add {
				w.values = append(w.values, value)
			}
		}); err != nil {
			return nil, err
		}
	}
	return records, nil
}

const negativeTTL = 3 * time.Hour

func (w *world) publishValues() {
	keys, ttl := make([]claim.Key, 0, len(w.values)), time.Duration(0)
	for _, value := range w.values {
		if _, parsed := w.publicKeys[value.Text]; !parsed {
			w.publicKeys[value.Text], _ = claim.ParseTXT(value.Text)
		}
		keys, ttl = append(keys, claim.Key{Public: w.publicKeys[value.Text]}), max(ttl, value.TTL)
	}
	ttl = cmp.Or(ttl, negativeTTL)
	for _, server := range w.servers() {
		server.change(w.now, keys, ttl, ttl)
	}
}

func (w *world) sites() []*source { return []*source{&w.site, &w.secondSite} }

func (w *world) servers() []*source {
	return []*source{&w.primary, &w.secondary, &w.formerHost, &w.outerView}
}

// worldFile is the world's mir.json.
type worldFile struct{ *world }

func (f worldFile) String() string { return "mir.json" }

func (f worldFile) read() ([]claim.Key, int, error) { return f.file, 0, nil }

func (f worldFile) write(keys []claim.Key) error {
	return f.world.write(func() {
		f.file = keys
		told := keyfetch.Response{Header: f.caching.header}.Reach()
		if f.blindTo == "stale caches" {
			told = keyfetch.Response{Header: f.caching.header}.Lifetime()
		}
		for _, site := range f.sites() {
			site.change(f.now, keys, f.caching.worst, told)
		}
	})
}

func (w *world) see(all *channelViews, s *source, channel verifier.Channel, where string) {
	if !s.removed.IsZero() || w.blindTo == where {
		return
	}
	v := view{channel: channel, where: where, resolver: s == &w.outerView}
	if w.blindTo != "lingering records" {
		v.lingers = s.lingers
	}
	// Each source fails less often than a write, so that whole looks still succeed.
	if w.tick(); w.now.Before(s.downUntil) || w.chance(w.faults/2) {
		v.err = errInjected
	} else {
		v.keys, v.lifetime = s.at(w.now).keys, s.at(w.now).told
	}
	all.views = append(all.views, v)
}

func (w *world) look(ctx context.Context, chain []dnsquery.Place, depth sight.Depth) (site, records channelViews) {
	w.see(&site, &w.site, verifier.HTTPS, "site")
	w.see(&site, &w.secondSite, verifier.HTTPS, "second address")
	if len(chain) > 0 {
		records = w.dns(ctx, chain, depth)
	}
	return site, records
}

func (w *world) locate(context.Context, string) ([]dnsquery.Place, error) {
	return []dnsquery.Place{{Name: owner, Zone: shop + "."}}, nil
}

func (w *world) wildcardTargets(context.Context, dnsquery.Place) []dnsquery.WildcardTarget {
	return nil
}

func (w *world) dns(_ context.Context, _ []dnsquery.Place, depth sight.Depth) (records channelViews) {
	w.see(&records, &w.primary, verifier.DNS, "ns1")
	w.see(&records, &w.secondary, verifier.DNS, "ns2")
	w.see(&records, &w.formerHost, verifier.DNS, "former host")
	if depth == sight.Full {
		w.see(&records, &w.outerView, verifier.DNS, "resolver")
	}
	return records
}
