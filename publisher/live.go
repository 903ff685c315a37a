package publisher

import (
	"cmp"
	"context"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsserver"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// Live is what this process's own listeners serve. It answers from memory, so
// keys stay published while the database is busy or down.
type Live struct {
	config *config.Config
	keys   *keystore.Store
	now    func() time.Time

	refreshing sync.Mutex
	revision   int64
	domains    atomic.Pointer[map[string]*served]
}

// served is one domain's answers, ready to send.
type served struct {
	ring     *keystore.Ring
	document *httpapi.Cacheable
	zone     dnsserver.Zone
	// until is when time alone outdates the answers, or zero.
	until time.Time
}

// NewLive returns the answers for a configuration's domains, empty until refreshed.
func NewLive(c *config.Config, keys *keystore.Store, now func() time.Time) *Live {
	l := &Live{config: c, keys: keys, now: now}
	l.domains.Store(&map[string]*served{})
	return l
}

// Refresh takes in what any process has changed.
func (l *Live) Refresh(ctx context.Context) error {
	l.refreshing.Lock()
	defer l.refreshing.Unlock()
	changed, revision, err := l.keys.LoadChanged(ctx, l.revision)
	if err != nil {
		return err
	}
	now := l.now()
	current := *l.domains.Load()
	var outdated []*keystore.Ring
	for _, s := range current {
		if !s.until.IsZero() && !now.Before(s.until) {
			outdated = append(outdated, s.ring)
		}
	}
	l.revision = revision
	if len(outdated)+len(changed) == 0 {
		return nil
	}
	next := maps.Clone(current)
	for _, ring := range append(outdated, changed...) {
		if settings := l.config.Domain(ring.Domain); settings != nil {
			next[ring.Domain] = serve(ring, keystore.PolicyOf(settings), now)
		}
	}
	l.domains.Store(&next)
	return nil
}

func serve(ring *keystore.Ring, policy keystore.Policy, now time.Time) *served {
	want := ring.Publication(now, policy)
	s := &served{
		ring:     ring,
		until:    ring.NextChange(now, policy),
		zone:     dnsserver.Zone{TTL: want.TTL},
		document: httpapi.NewCacheable("application/json", claim.Document{Keys: want.Document}.JSON(), want.TTL),
	}
	for _, public := range want.DNS {
		s.zone.Texts = append(s.zone.Texts, public.TXT())
	}
	// Keys only ever enter and leave, so this rises with each change, alike on every daemon.
	s.zone.Serial = uint32(2*len(ring.Keys) - len(want.DNS))
	return s
}

// Ring returns a configured domain's keys as last refreshed, or nil. The pointer
// changes whenever the keys do. Do not modify it.
func (l *Live) Ring(domain string) *keystore.Ring {
	if s := (*l.domains.Load())[domain]; s != nil {
		return s.ring
	}
	return nil
}

// Zone returns the built-in DNS server's zone at name.
func (l *Live) Zone(name string) (dnsserver.Zone, bool) {
	domain, found := strings.CutPrefix(strings.TrimSuffix(name, "."), claim.TXTLabel+".")
	if s := (*l.domains.Load())[domain]; found && s != nil && l.config.Domain(domain).Provider() == config.Builtin {
		return s.zone, true
	}
	return dnsserver.Zone{}, false
}

// ServeDocument answers a request for mir.json.
func (l *Live) ServeDocument(w http.ResponseWriter, r *http.Request) error {
	if d := l.domainFor(r.Host); d != nil && d.WellKnown != config.Off {
		return (*l.domains.Load())[d.Name].document.Serve(w, r)
	}
	return httpapi.NotFound("no keys are published for this host; the Host header must name a configured domain")
}

func (l *Live) domainFor(host string) *config.Domain {
	if len(l.config.Domains) == 1 {
		return l.config.Domains[0]
	}
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = typed.Name(host)
	// Verifiers follow a redirect to the www host.
	return cmp.Or(l.config.Domain(host), l.config.Domain(strings.TrimPrefix(host, "www.")))
}
