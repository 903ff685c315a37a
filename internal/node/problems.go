package node

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/feature/notify"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/signer"
)

// How long some things are the usual wait, and not yet worth a notification.
const (
	firstKeyPatience = 15 * time.Minute
	briefPatience    = time.Minute
)

// CertificateScope holds the problems that only a daemon can see.
const CertificateScope = "certificates"

func domainScope(name string) string  { return "domain " + name }
func unknownScope(name string) string { return "unknown keys of " + name }

// look lists all that keeps a status from being OK, but for the domains that skip holds.
func (s Status) look(skip map[string]bool) notify.Look {
	look := notify.Look{Well: s.OK, Unseen: map[string]bool{}}
	add := func(problems ...notify.Problem) { look.Problems = append(look.Problems, problems...) }
	for _, d := range s.Domains {
		look.Unseen[domainScope(d.Domain)] = skip[d.Domain]
		look.Unseen[unknownScope(d.Domain)] = skip[d.Domain] || slices.ContainsFunc(d.Channels, isUnread)
		if !skip[d.Domain] {
			add(domainProblems(d)...)
			add(unknownKeys(d)...)
		}
	}
	for _, f := range s.Forwards {
		add(forwardProblems(f)...)
	}
	for _, m := range s.Mirrors {
		if m.Failure != "" { // one that is overdue is among the warnings
			scope := fmt.Sprintf("mirror of %s from %s", m.Domain, m.Registry)
			add(notify.Problem{Scope: scope, Text: scope + ": " + m.Failure, Domain: m.Domain})
		}
	}
	for _, r := range s.Replicas {
		if !r.NeedsAttention() {
			continue
		}
		scope := "replica " + r.URL
		p := notify.Problem{Scope: scope, Text: scope + ": " + strings.Join(r.Problems, "; ")}
		if strings.HasPrefix(r.Problems[0], "nothing is in it yet") {
			p.Patience = briefPatience
		}
		add(p)
	}
	for _, line := range s.Warnings {
		add(notify.Problem{Scope: "warnings", Gist: gist(line), Text: line})
	}
	for _, line := range s.Problems {
		p := notify.Problem{Scope: "problems", Gist: gist(line), Text: line}
		if slices.Contains(s.failingTargets, line) {
			p.Patience = briefPatience
		}
		add(p)
	}

	// A reason that none of the above knows must not pass in silence.
	skipped := slices.ContainsFunc(s.Domains, func(d publisher.Status) bool { return skip[d.Domain] })
	if !s.OK && !skipped && len(look.Problems) == 0 {
		add(notify.Problem{Scope: "status", Text: `something needs attention; run "mir-keyd status"`})
	}
	look.Unseen["status"] = !s.OK
	return look
}

func domainProblems(d publisher.Status) (problems []notify.Problem) {
	add := func(gist, text string, patience time.Duration) {
		problems = append(problems, notify.Problem{
			Scope:    domainScope(d.Domain),
			Gist:     gist,
			Text:     d.Domain + ": " + text,
			Domain:   d.Domain,
			Patience: patience,
		})
	}
	for _, line := range d.Problems {
		add("problem "+gist(line), line, 0)
	}
	for _, line := range d.Warnings {
		if !strings.Contains(line, " serves the unknown key ") {
			add("warning "+gist(line), line, 0)
		}
	}
	if len(d.Manual) > 0 {
		add("by hand", "DNS needs a change by hand: "+strings.Join(d.Manual, "; "), 0)
	}
	if !d.CanSign {
		patience := firstKeyPatience
		if slices.ContainsFunc(d.Keys, func(k publisher.KeyInfo) bool { return k.Activated != nil }) {
			patience = briefPatience
		}
		add("cannot sign", "it cannot sign: "+strings.Join(d.Waiting, "; "), patience)
	}
	return problems
}

// unknownKeys returns a problem for each key and channel. Those of one key count as one.
func unknownKeys(d publisher.Status) (problems []notify.Problem) {
	for _, channel := range d.Channels {
		for _, value := range channel.Unknown {
			public, isKey := claim.ParseTXT(value)
			if !isKey {
				continue
			}
			problems = append(problems, notify.Problem{
				Scope: unknownScope(d.Domain),
				Gist:  public.Fingerprint(),
				Text: fmt.Sprintf(`%s: %s serves the unknown key %.8s, which can sign as this domain; `+
					`if it is yours, add it with "mir-keyd keys import", and if not, remove it at once`,
					d.Domain, channel.Where, public.Fingerprint()),
				Domain:      d.Domain,
				Fingerprint: public.Fingerprint(),
			})
		}
	}
	return problems
}

func isUnread(channel keystore.Channel) bool { return channel.Problem != "" }

func forwardProblems(f signer.ForwardStatus) (problems []notify.Problem) {
	scope := "forward to " + f.Registry
	add := func(gist, text string) {
		problems = append(problems, notify.Problem{Scope: scope, Gist: gist, Text: scope + ": " + text})
	}
	if f.Refused > 0 {
		text := fmt.Sprintf(`%d refused for good; see "mir-keyd forward list"`, f.Refused)
		if len(f.Examples) > 0 {
			text += fmt.Sprintf("; the first: %s: %s", f.Examples[0].Code, f.Examples[0].Message)
		}
		add("refused", text)
	}
	// A failure and the backlog that it leaves are one problem.
	f.Refused = 0
	switch {
	case f.Failure != "":
		add("stuck", f.Failure)
	case f.NeedsAttention():
		add("stuck", "claims have waited since "+f.Oldest.UTC().Format(time.RFC3339))
	}
	return problems
}

var (
	clauseEnd = regexp.MustCompile(`[:;,] `)
	// detail matches a word that is a count, a time, an address or a key.
	detail = regexp.MustCompile(`^[(\[]*(\d[^a-z]*|(\d+[a-z]+)+|[0-9a-f]{8}|[0-9a-f]*:[0-9a-f:.\]]*)\)?$`)
)

// gist returns what stays the same in a line of the status while its problem lasts. Such a line starts with
// what is wrong, and goes on to causes, which come from outside and change.
func gist(line string) string {
	var words []string
	for word := range strings.FieldsSeq(clauseEnd.Split(line, 2)[0]) {
		if !detail.MatchString(word) {
			words = append(words, strings.TrimSuffix(word, "s")) // a count changes plurals too
		}
	}
	return strings.Join(words, " ")
}
