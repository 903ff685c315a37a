// Package ratelimit limits requests by client address, in bounded memory.
package ratelimit

import (
	"math"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// maxClients bounds memory. A client that is pushed out starts afresh.
const maxClients = 50_000

// Options are the limits, in requests a minute; 0 means none.
type Options struct {
	PerAddress, PerPartner int
	// TrustedProxies are believed when they send X-Forwarded-For.
	TrustedProxies []netip.Prefix
	// Partner returns the name of the request's partner token, or "".
	Partner func(*http.Request) string
	Now     func() time.Time
}

// client is an address range or a partner.
type client struct {
	network netip.Prefix
	partner string
}

// Limiter gives each client a minute's allowance, which refills steadily.
type Limiter struct {
	options Options
	mu      sync.Mutex
	buckets *simplelru.LRU[client, *rate.Limiter]
}

// New returns a limiter that has seen no client.
func New(options Options) *Limiter {
	buckets, _ := simplelru.NewLRU[client, *rate.Limiter](maxClients, nil) // fails only for a size of 0
	return &Limiter{options: options, buckets: buckets}
}

// Limit puts the limiter in front of a handler.
func (l *Limiter) Limit(next httpapi.Handler) httpapi.Handler {
	if l.options.PerAddress == 0 {
		return next
	}
	return func(w http.ResponseWriter, r *http.Request) error {
		who := client{network: l.network(r)}
		limit := l.options.PerAddress
		if partner := l.options.Partner(r); partner != "" {
			if l.options.PerPartner == 0 {
				return next(w, r)
			}
			who = client{partner: partner}
			limit = max(limit, l.options.PerPartner)
		}

		allowed, left := l.take(who, limit)
		timeFor := func(requests float64) time.Duration {
			return time.Duration(requests / float64(limit) * float64(time.Minute))
		}
		untilFull := timeFor(float64(limit) - left)
		w.Header().Set("X-RateLimit-Limit", strconv.Itoa(limit))
		w.Header().Set("X-RateLimit-Remaining", strconv.Itoa(int(left)))
		w.Header().Set("X-RateLimit-Reset", strconv.Itoa(int(math.Ceil(untilFull.Seconds()))))
		if allowed {
			return next(w, r)
		}

		refusal := httpapi.Errorf(http.StatusTooManyRequests, "RATE_LIMITED",
			"over %d requests a minute; wait, use the batch routes, or ask for a partner token", limit)
		refusal.RetryAfter = max(timeFor(1-left), time.Second)
		return refusal
	}
}

func (l *Limiter) take(who client, limit int) (allowed bool, left float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket, known := l.buckets.Get(who)
	if !known {
		bucket = rate.NewLimiter(rate.Limit(float64(limit)/60), limit)
		l.buckets.Add(who, bucket)
	}
	now := l.options.Now()
	allowed = bucket.AllowN(now, 1)
	return allowed, max(bucket.TokensAt(now), 0)
}

// network returns the client's IPv4 address or IPv6 /64. X-Forwarded-For is read
// from the right, as only the hops that trusted proxies added can be believed.
func (l *Limiter) network(r *http.Request) netip.Prefix {
	addr := parseHop(r.RemoteAddr)
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		earlier := parseHop(hop)
		if !earlier.IsValid() || !l.isTrustedProxy(addr) {
			break
		}
		addr = earlier
	}
	network, _ := addr.Prefix(min(addr.BitLen(), 64))
	return network
}

func (l *Limiter) isTrustedProxy(addr netip.Addr) bool {
	return slices.ContainsFunc(l.options.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// parseHop reads an address with or without a port. For anything else the result is not valid.
func parseHop(text string) netip.Addr {
	addr, err := netip.ParseAddr(strings.Trim(text, " \t[]"))
	if err != nil {
		withPort, _ := netip.ParseAddrPort(strings.TrimSpace(text))
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone("")
}
