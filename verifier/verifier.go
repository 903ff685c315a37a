// Package verifier decides whether a MIR claim was signed by its domain.
//
// Make one [Verifier] with [New] and share it: it discovers each domain's keys
// over HTTPS, falls back to DNS, and caches them for as long as the domain
// allows, an hour at most. To stay offline, set [Options.Pinned] and
// [Options.Offline].
//
// [Verifier.Verify] returns a [Verdict], never an error. Act on
// [Verdict.Accepted]; a rejection with [Verdict.Unavailable] set only means that
// the keys could not be looked up, and is worth another try.
package verifier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/fastverify"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Options are a verifier's keys and policy. The zero value discovers keys and
// applies only the checks that every verifier does.
type Options struct {
	// Source looks up keys. Nil means a zero [Discovery].
	Source Source
	// Pinned maps a domain to its only keys; such a domain is never looked up.
	Pinned map[string][]claim.Key
	// Offline forbids every lookup.
	Offline bool

	// Domain, if set, rejects claims of any other domain.
	Domain string
	// MaxAge, if set, rejects older claims.
	MaxAge time.Duration
	// RejectExpiredKeys rejects a claim once its key has expired, even if the
	// claim is dated earlier.
	RejectExpiredKeys bool
	// AcceptObserved lets [Verifier.VerifyObserved] accept.
	AcceptObserved bool

	// Now replaces the clock.
	Now func() time.Time
}

// Verifier checks claims. It is safe for concurrent use.
type Verifier struct {
	options Options
	pinned  map[string]keyIndex
	cache   *cache
	hot     *fastverify.Keys
}

// New returns a verifier with an empty cache.
func New(options Options) *Verifier {
	if options.Source == nil {
		options.Source = &Discovery{}
	}
	if options.Now == nil {
		options.Now = time.Now
	}
	options.Domain = cmp.Or(typed.Name(options.Domain), options.Domain) // a blank must not come to mean "any"
	v := &Verifier{
		options: options,
		pinned:  map[string]keyIndex{},
		cache:   newCache(options.Source, options.Now),
		hot:     fastverify.NewKeys(),
	}
	for domain, keys := range options.Pinned {
		v.pinned[typed.Name(domain)] = indexKeys(keys)
	}
	return v
}

// Verify parses and checks one claim.
func (v *Verifier) Verify(ctx context.Context, data []byte) Verdict {
	c, err := claim.Parse(data)
	if err != nil {
		return Rejection(err)
	}
	return v.VerifyClaim(ctx, c)
}

// VerifyClaim checks a parsed claim: expected domain, key, key expiry,
// signature and freshness, in that order.
func (v *Verifier) VerifyClaim(ctx context.Context, c *claim.Claim) Verdict {
	domain := strings.ToLower(c.Domain())
	fingerprint := c.KeyFingerprint()
	if want := v.options.Domain; want != "" && !strings.EqualFold(want, domain) {
		return reject(claim.DomainMismatch, "the claim is from %s, not %s", domain, want)
	}
	key, trust, err := v.FindKey(ctx, domain, fingerprint)
	if err != nil {
		verdict := reject(claim.KeyNotFound, "%v", err)
		_, definite := errors.AsType[*claim.Error](err)
		verdict.Unavailable = !definite
		return verdict
	}
	return v.VerifyWithKey(c, key, trust)
}

// FindKey returns a domain's key, pinned or discovered. The error is a
// [*claim.Error] if there is no such key, and any other if that is not known.
func (v *Verifier) FindKey(ctx context.Context, domain, fingerprint string) (claim.Key, Trust, error) {
	domain = typed.Name(domain)
	notFound := func(format string, args ...any) (claim.Key, Trust, error) {
		return claim.Key{}, "", &claim.Error{Code: claim.KeyNotFound, Message: fmt.Sprintf(format, args...)}
	}
	if keys, pinned := v.pinned[domain]; pinned || v.options.Offline {
		if key, found := keys[fingerprint]; found {
			return key, Pinned, nil
		}
		return notFound("key %.8s is not pinned for %s, and is not looked up", fingerprint, domain)
	}

	entry, err := v.cache.get(ctx, domain, fingerprint)
	if err != nil {
		return claim.Key{}, "", fmt.Errorf("the keys of %s could not be looked up: %w", domain, err)
	}
	if key, found := entry.keys[fingerprint]; found {
		return key, Discovered, nil
	}
	if entry.partial {
		const format = "the keys of %s could not all be looked up: its site is unavailable, and DNS lacks key %.8s"
		return claim.Key{}, "", fmt.Errorf(format, domain, fingerprint)
	}
	return notFound("%s does not publish key %.8s (checked over %s)", domain, fingerprint, entry.channel)
}

// VerifyObserved is [Verifier.VerifyClaim] with a last resort: a key that a
// registry says the domain once had. A claim that rests on it is rejected
// unless [Options.AcceptObserved] is set. It never overrides pinned keys.
func (v *Verifier) VerifyObserved(ctx context.Context, c *claim.Claim, observed claim.Key) Verdict {
	verdict := v.VerifyClaim(ctx, c)
	_, pinned := v.pinned[strings.ToLower(c.Domain())]
	if verdict.Code != claim.KeyNotFound || pinned || observed.Public.Fingerprint() != c.KeyFingerprint() {
		return verdict
	}

	fallback := v.VerifyWithKey(c, observed, Observed)
	if !fallback.Accepted() {
		return fallback
	}
	if v.options.AcceptObserved {
		fallback.Warnings = append(fallback.Warnings, "only a registry vouches for this key: "+verdict.Message)
		return fallback
	}
	verdict.Trust = Observed
	verdict.Message = "the signature matches a key that only a registry vouches for: " + verdict.Message
	return verdict
}

// VerifyWithKey runs the checks that follow discovery, for a caller who found
// the claim's key itself.
func (v *Verifier) VerifyWithKey(c *claim.Claim, key claim.Key, trust Trust) Verdict {
	verdict := v.check(c, key)
	verdict.Trust = trust
	return verdict
}

// check keeps the order of key expiry, signature and freshness, since the first
// failure gives the code. Every comparison of times allows [claim.ClockSkew].
func (v *Verifier) check(c *claim.Claim, key claim.Key) Verdict {
	now := v.options.Now()
	when := c.Time()

	keyExpiredBy := func(t time.Time) bool { return !key.Expires.IsZero() && t.After(key.Expires.Add(claim.ClockSkew)) }
	if keyExpiredBy(when) {
		return reject(claim.KeyExpired, "the claim is dated %s, after its key expired on %s",
			utc(when), utc(key.Expires))
	}
	if keyExpiredBy(now) && v.options.RejectExpiredKeys {
		return reject(claim.KeyExpired, "the key expired on %s, and expired keys are rejected", utc(key.Expires))
	}

	valid := func(message, sig []byte) bool { return v.hot.Verify(key.Public, message, sig) }
	if err := c.VerifyFunc(valid); err != nil {
		return Rejection(err)
	}

	if when.After(now.Add(claim.ClockSkew)) {
		return reject(claim.ClaimExpired, "the claim is dated %s, over 5 minutes in the future", utc(when))
	}
	if limit := v.options.MaxAge; limit > 0 && when.Before(now.Add(-limit).Add(-claim.ClockSkew)) {
		return reject(claim.ClaimExpired, "the claim is dated %s, older than the maximum age", utc(when))
	}

	verdict := Verdict{Result: Accept, Message: "signed by " + c.Domain() + " with key " + c.KeyFingerprint()[:8]}
	if !key.Created.IsZero() && when.Before(key.Created.Add(-claim.ClockSkew)) {
		warning := fmt.Sprintf("the claim is dated before its key was created on %s", utc(key.Created))
		verdict.Warnings = []string{warning}
	}
	return verdict
}

func utc(t time.Time) string { return t.UTC().Format(time.RFC3339) }
