// Package doctor checks a domain's publication as a verifier sees it, and names
// the fix for each fault. It judges the same look as the gate on signing does.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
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

// add says each thing once, though several servers may show it.
func (r *Report) add(level Level, check, fix, format string, args ...any) {
	finding := Finding{Level: level, Check: check, Message: fmt.Sprintf(format, args...), Fix: fix}
	if !slices.Contains(r.Findings, finding) {
		r.Findings = append(r.Findings, finding)
	}
}

func (r *Report) addNotes(notes []sight.Note) {
	for _, note := range notes {
		r.add(Warning, note.Check, note.Fix, "%s", note.Message)
	}
}

// Examination is the checking of one domain.
type Examination struct {
	*sight.Observer
	// Ring, if set, tells the domain's own keys from unknown ones. Status is as its last step left it.
	Ring   *keystore.Ring
	Status publisher.Status

	// settings is nil for another's domain.
	settings *config.Domain
}

// New prepares to check a domain. settings may be nil.
func New(domain string, discovery *verifier.Discovery, settings *config.Domain) Examination {
	return Examination{Observer: config.Observer(domain, settings, discovery), settings: settings}
}

func (e Examination) expectsHTTPS() bool {
	return e.settings != nil && e.settings.WellKnown != config.Off
}
func (e Examination) expectsDNS() bool { return e.settings != nil && e.settings.DNS != nil }
func (e Examination) txtName() string  { return claim.TXTLabel + "." + e.Domain }

// served is the keys at one address of the site, one name server or a resolver.
type served struct {
	where string
	keys  []claim.Key
	// cached is set for a resolver's older answer.
	cached bool
}

func (s served) has(public claim.PublicKey) bool { return holds(s.keys, public) }

func holds(keys []claim.Key, public claim.PublicKey) bool {
	return slices.ContainsFunc(keys, func(k claim.Key) bool { return k.Public == public })
}

func isLive(key claim.Key) bool { return key.Expires.IsZero() || key.Expires.After(time.Now()) }

// union returns each key once, leaving out what only a cache still has.
func union(all []served) (keys []claim.Key) {
	seen := map[claim.PublicKey]bool{}
	for _, one := range all {
		for _, key := range one.keys {
			if !one.cached && !seen[key.Public] {
				seen[key.Public] = true
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// Run makes every check.
func (e Examination) Run(ctx context.Context) Report {
	chain, unlocated := e.Locate(ctx, e.txtName())
	look := e.Look(ctx, chain, sight.Full)

	var https, dns Report
	documents := e.checkSite(&https, look.Site)
	records := e.checkDNS(ctx, &dns, chain, unlocated, look)
	inDocument := union(documents)
	inDNS := union(records)
	if len(documents) == 0 && len(inDNS) > 0 && !e.expectsHTTPS() {
		e.excuseAbsence(&https)
	}

	r := Report{Domain: e.Domain, Findings: slices.Concat(https.Findings, dns.Findings)}
	if len(documents) > 0 && len(inDNS) > 0 {
		compareChannels(&r, inDocument, inDNS)
	}
	if len(documents) == 0 && len(inDNS) == 0 {
		r.add(Problem, "keys", "publish a mir.json, TXT records, or both", "verifiers find no key for %s", e.Domain)
	}
	e.checkRoom(&r, len(inDocument), look.Records)
	if e.Ring != nil {
		e.checkOwnKeys(&r, slices.Concat(documents, records))
	}
	r.OK = !slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Level == Problem })
	return r
}

// excuseAbsence allows publishing in DNS alone. Of another's domain, a site that
// fails in some odd way may be meant to have a mir.json; of ours, the settings say not.
func (e Examination) excuseAbsence(https *Report) {
	for i := range https.Findings {
		finding := &https.Findings[i]
		isAbsence := finding.Check == "https" || finding.Check == "html"
		if finding.Level == Problem && (isAbsence || e.settings != nil) {
			finding.Level = Warning
		}
	}
}

func compareChannels(r *Report, document, inDNS []claim.Key) {
	before := len(r.Findings)
	for _, key := range document {
		if isLive(key) && !holds(inDNS, key.Public) {
			r.add(Problem, "agreement", fmt.Sprintf("add the TXT value %q", key.Public.TXT()),
				"key %.8s is in mir.json but not in DNS, so its claims fail whenever HTTPS is down",
				key.Public.Fingerprint())
		}
	}
	for _, key := range inDNS {
		if !holds(document, key.Public) {
			r.add(Problem, "agreement",
				"add it to mir.json if it is yours; otherwise remove the record, and find out who added it",
				"key %.8s is in DNS but not in mir.json, so it is accepted only while HTTPS is down",
				key.Public.Fingerprint())
		}
	}
	if len(r.Findings) == before {
		r.add(OK, "agreement", "", "mir.json and DNS agree")
	}
}
