// Package doctor checks a domain's publication as a verifier sees it, and names
// the fix for each fault.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Level is how bad a finding is.
type Level string

// A problem makes some verifier reject honest claims, or accept forged ones.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// Finding is the outcome of one check.
type Finding struct {
	Level   Level  `json:"level"`
	Check   string `json:"check"`
	Message string `json:"message"`
	Fix     string `json:"fix"`
}

// Report is all findings about a domain.
type Report struct {
	Domain   string    `json:"domain"`
	OK       bool      `json:"ok"`
	Findings []Finding `json:"findings"`
}

func (r *Report) add(level Level, check, fix, format string, args ...any) {
	r.Findings = append(r.Findings, Finding{level, check, fmt.Sprintf(format, args...), fix})
}

// Examination is the checking of one domain.
type Examination struct {
	Locator dnsquery.Locator
	// Ring, if set, tells the domain's own keys from unknown ones.
	Ring *keystore.Ring

	domain, url string
	fetcher     *keyfetch.Fetcher
	// What the settings say is published, where there are settings.
	expectHTTPS, expectDNS, builtin bool
}

// New prepares to check a domain. settings may be nil.
func New(domain string, discovery *verifier.Discovery, settings *config.Domain) Examination {
	e := Examination{Locator: publisher.Locator(settings, discovery.Resolvers), domain: domain, fetcher: &keyfetch.Fetcher{
		Resolver: discovery.Resolvers, RootCAs: discovery.RootCAs, AllowNetworks: discovery.AllowNetworks,
		Proxy: discovery.Proxy, Dial: discovery.Dial, AnyAddress: settings != nil,
	}}
	if settings != nil {
		e.url = settings.CheckURL
		e.expectHTTPS, e.expectDNS, e.builtin = settings.WellKnown != config.Off, settings.DNS != nil, settings.Provider() == config.Builtin
	}
	return e
}

// Run makes every check.
func (e Examination) Run(ctx context.Context) Report {
	https, dns := Report{}, Report{}
	document, served := e.checkHTTPS(ctx, &https)
	inDNS := e.checkDNS(ctx, &dns)
	if !served && len(inDNS) > 0 && !e.expectHTTPS && https.absent() {
		https.Findings[0].Level = Warning // publishing in DNS alone is allowed
	}
	r := Report{Domain: e.domain, Findings: slices.Concat(https.Findings, dns.Findings)}
	if served && len(inDNS) > 0 {
		compareChannels(&r, document, inDNS)
	}
	if !served && len(inDNS) == 0 {
		r.add(Problem, "keys", "publish a mir.json, TXT records, or both", "verifiers find no key for %s", e.domain)
	}
	if e.Ring != nil {
		published := document
		for _, public := range inDNS {
			published = append(published, claim.Key{Public: public})
		}
		e.checkOwnership(&r, published)
	}
	r.OK = !slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Level == Problem })
	return r
}

// absent reports whether the only finding is that there is no mir.json.
func (r *Report) absent() bool {
	return len(r.Findings) == 1 && slices.Contains([]string{"https", "html"}, r.Findings[0].Check)
}

func compareChannels(r *Report, document []claim.Key, inDNS []claim.PublicKey) {
	before := len(r.Findings)
	for _, key := range document {
		if live := key.Expires.IsZero() || key.Expires.After(time.Now()); live && !slices.Contains(inDNS, key.Public) {
			r.add(Problem, "agreement", fmt.Sprintf("add the TXT value %q", key.Public.TXT()),
				"key %.8s is in mir.json but not in DNS, so its claims fail whenever HTTPS is down", key.Public.Fingerprint())
		}
	}
	for _, public := range inDNS {
		if !slices.ContainsFunc(document, func(k claim.Key) bool { return k.Public == public }) {
			r.add(Problem, "agreement", "add it to mir.json if it is yours; otherwise remove the record, and find out who added it",
				"key %.8s is in DNS but not in mir.json, so it is accepted only while HTTPS is down", public.Fingerprint())
		}
	}
	if len(r.Findings) == before {
		r.add(OK, "agreement", "", "mir.json and DNS agree")
	}
}

func (e Examination) checkOwnership(r *Report, published []claim.Key) {
	reported := map[claim.PublicKey]bool{}
	for _, shown := range published {
		switch ours := e.Ring.Find(shown.Public); {
		case reported[shown.Public]:
			continue
		case ours == nil:
			r.add(Problem, "unknown-key", `if it is yours, add it with "mir-keyd keys import"; if not, remove it and replace the credentials that could add it`,
				"the unknown key %.8s is published, and can sign as %s", shown.Public.Fingerprint(), e.domain)
		case ours.State == keystore.Revoked && (ours.Purged || !shown.Expires.Equal(ours.Expires)):
			r.add(Problem, "revoked-key", `run "mir-keyd sync"`, "the revoked key %s is still published as it was before", ours.ShortID())
		default:
			continue
		}
		reported[shown.Public] = true
	}
	active := e.Ring.Active()
	if active != nil && len(published) > 0 && !slices.ContainsFunc(published, func(k claim.Key) bool { return k.Public == active.Public }) {
		r.add(Problem, "active-key", `run "mir-keyd sync"`, "the active key %s is published nowhere", active.ShortID())
	}
}
