package keyfetch

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// DefaultLifetime is how long verifiers keep a document that names no
	// lifetime, and the longest that they keep any.
	DefaultLifetime = time.Hour

	// MaxSharedLifetime is the most that is counted for a CDN. Without a bound,
	// a site that lets them cache for a year could never rotate.
	MaxSharedLifetime = 24 * time.Hour
)

// Lifetime returns how long a verifier may keep the response.
func (r Response) Lifetime() time.Duration {
	control := parseDirectives(r.Header.Values("Cache-Control"))
	switch {
	case control.has("no-cache") || control.has("no-store"):
		return 0
	case control.has("max-age"):
		return min(seconds(control["max-age"]), DefaultLifetime)
	}
	return DefaultLifetime
}

// Age returns how long caches have held the response already.
func (r Response) Age() time.Duration { return seconds(r.Header.Get("Age")) }

// Reach returns how long after a change some verifier may still hold the response from before it.
func (r Response) Reach() time.Duration {
	shared, meantForCDN := r.SharedLifetime()
	shared = min(shared, MaxSharedLifetime)
	if meantForCDN {
		// A verifier may ask the CDN at the last moment, and not every CDN tells it the age.
		return shared + r.Lifetime()
	}
	return max(shared, r.Lifetime())
}

// SharedLifetime returns the longest that any CDN may serve the response, fresh or stale.
// meantForCDN is set if the headers show that there is one, or address one.
func (r Response) SharedLifetime() (longest time.Duration, meantForCDN bool) {
	common := parseDirectives(r.Header.Values("Cache-Control"))
	fresh := r.sharedFreshness(common)
	stale := common.staleness()
	meantForCDN = common.has("s-maxage") || stale > 0 || r.Age() > 0

	// Each of these speaks to some CDNs only, so the others still follow Cache-Control.
	for name, values := range r.Header {
		if strings.HasSuffix(name, "-Cache-Control") || name == "Surrogate-Control" {
			targeted := parseDirectives(values)
			fresh = max(fresh, seconds(targeted["max-age"]), seconds(targeted["s-maxage"]))
			stale = max(stale, targeted.staleness())
			meantForCDN = true
		}
	}
	// A greater age shows a cache with rules of its own.
	return max(fresh+stale, r.Age()), meantForCDN
}

func (r Response) sharedFreshness(control directives) time.Duration {
	switch {
	case control.has("s-maxage"):
		return seconds(control["s-maxage"])
	case control.has("max-age"):
		return seconds(control["max-age"])
	}
	expires, err := http.ParseTime(r.Header.Get("Expires"))
	if err != nil {
		return 0
	}
	sent, err := http.ParseTime(r.Header.Get("Date"))
	if err != nil {
		sent = time.Now()
	}
	return min(max(0, expires.Sub(sent)), longestDirective)
}

// directives are the parts of a cache header, by lower-case name.
type directives map[string]string

// parseDirectives keeps the greater of two values, as when a site and its proxy each add a header.
func parseDirectives(headers []string) directives {
	found := directives{}
	isSeparator := func(r rune) bool { return r == ',' || r == ';' }
	for _, part := range strings.FieldsFunc(strings.Join(headers, ","), isSeparator) {
		name, value, _ := strings.Cut(part, "=")
		name = strings.ToLower(strings.TrimSpace(name))
		value = strings.Trim(value, `" `)
		if !found.has(name) || seconds(value) > seconds(found[name]) {
			found[name] = value
		}
	}
	return found
}

func (d directives) has(name string) bool {
	_, found := d[name]
	return found
}

// staleness returns how long a copy may be served after it has stopped being fresh.
func (d directives) staleness() (longest time.Duration) {
	for _, name := range []string{"stale-while-revalidate", "stale-if-error"} {
		if value, found := d[name]; found && value == "" { // some CDNs take this for "without end"
			return longestDirective
		}
		longest = max(longest, seconds(d[name]))
	}
	return longest
}

const longestDirective = (1<<31 - 1) * time.Second

func seconds(text string) time.Duration {
	n, _ := strconv.ParseUint(text, 10, 31) // saturates when too large, else 0
	return time.Duration(n) * time.Second
}
