package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/feature/amend"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/signer"
)

// selectionFlags are a SELECTION as it was typed.
type selectionFlags struct {
	domains, subjects, userIDs, types, keys, tokens, except []string
	dated, arrived                                          trail.Period
}

func (f *selectionFlags) define(command *cobra.Command) {
	flags := command.Flags()
	flags.SetNormalizeFunc(spellUserID)
	values := func(target *[]string, name, usage string) {
		flags.Func(name, usage+"; may be repeated", func(text string) error {
			if strings.TrimSpace(text) == "" { // or an unset variable would widen the selection
				return errors.New("it is empty; give a value, or leave the flag out")
			}
			*target = append(*target, text)
			return nil
		})
	}
	values(&f.domains, "domain", "claims of the domain `D`")
	values(&f.subjects, "subject", "claims about the subject `HASH`")
	values(&f.userIDs, "user-id", "claims about the user with your own `ID`")
	values(&f.types, "type", "claims of the `TYPE`")
	values(&f.keys, "key", "claims under the key whose `FINGERPRINT` starts so")
	values(&f.tokens, "token", "claims that the token `NAME` asked for, or those that are ingested or unknown")
	values(&f.except, "except-token", "claims that the token `NAME` did not ask for")

	bound := func(target **time.Time, name, usage string) {
		flags.Func(name, usage, func(text string) error {
			t, err := typed.Bound(text)
			*target = &t
			return err
		})
	}
	bound(&f.dated.Since, "since", "claims dated `TIME` or later")
	bound(&f.dated.Before, "before", "claims dated before `TIME`")
	bound(&f.arrived.Since, "arrived-since", "claims stored here at `TIME` or later, whatever their date")
	bound(&f.arrived.Before, "arrived-before", "claims stored here before `TIME`")
}

// selected is a selection in an installation.
type selected struct {
	*trail.Selection
	claims amend.Claims
	askers amend.Askers
	labels map[trail.Asker]string
}

func (f *selectionFlags) resolve(ctx context.Context, n *node.Node, ids []string) (s selected, err error) {
	s.claims = n.Claims()
	s.askers, err = s.claims.Askers(ctx)
	if err != nil {
		return s, err
	}
	s.labels = s.askers.Labels()
	s.Selection = &trail.Selection{Dated: f.dated, Arrived: f.arrived}
	key := func(prefix string) (string, error) { return wholeFingerprint(ctx, n, prefix) }
	err = cmp.Or(
		addIDs(s.Selection, ids),
		parseEach(&s.Domains, "--domain ", f.domains, typed.Domain),
		parseEach(&s.Subjects, "--subject ", f.subjects, typed.Hash),
		parseEach(&s.Types, "--type ", f.types, typed.Type),
		parseEach(&s.Keys, "--key ", f.keys, key),
		parseEach(&s.Askers, "--token: ", f.tokens, s.askers.Find),
		parseEach(&s.Except, "--except-token: ", f.except, s.askers.Find),
		checkPeriod(f.dated, "--since", "--before"),
		checkPeriod(f.arrived, "--arrived-since", "--arrived-before"),
	)
	if err == nil {
		err = f.addUsers(ctx, n, s.Selection)
	}
	if err != nil {
		return s, err
	}
	if s.IsEmpty() {
		return s, usagef("say which claims: by their IDs, or with --domain, --subject, --user-id, --type, --key, " +
			"--token, --except-token, --since or --before")
	}

	s.Last, err = n.Ledger.Size(ctx)
	return s, err
}

// parseEach leaves the values sorted, and none twice.
func parseEach[V cmp.Ordered](target *[]V, flag string, texts []string, parse func(string) (V, error)) error {
	for _, text := range texts {
		value, err := parse(strings.TrimSpace(text))
		if err != nil {
			return usagef("%s%w", flag, err)
		}
		*target = append(*target, value)
	}
	slices.Sort(*target)
	*target = slices.Compact(*target)
	return nil
}

var claimIDForm = regexp.MustCompile(`^claim_[0-9a-f]{32}$`)

func addIDs(s *trail.Selection, texts []string) error {
	for n, text := range texts {
		id := strings.ToLower(strings.TrimSpace(text))
		if !claimIDForm.MatchString(id) {
			return fmt.Errorf("argument %d: no claim has this ID, which must be claim_ and 32 hex digits; "+
				"put a reason of several words in quotes", n+1)
		}
		s.IDs = append(s.IDs, id)
	}
	slices.Sort(s.IDs)
	s.IDs = slices.Compact(s.IDs)
	return nil
}

func checkPeriod(p trail.Period, since, before string) error {
	if p.Since != nil && p.Before != nil && !p.Since.Before(*p.Before) {
		return usagef("no time is both %s and %s; the first must be the earlier", since, before)
	}
	return nil
}

// wholeFingerprint completes the start of one of our own.
func wholeFingerprint(ctx context.Context, n *node.Node, prefix string) (string, error) {
	if whole, err := typed.Hash(prefix); err == nil {
		return whole, nil
	}
	_, fingerprint, err := findKey(ctx, n.Storage, n.Config, "", prefix)
	if err != nil {
		return "", fmt.Errorf("needs all 64 hex digits, or the start of one key of ours: %w", err)
	}
	return fingerprint, nil
}

func (f *selectionFlags) addUsers(ctx context.Context, n *node.Node, s *trail.Selection) error {
	domains := s.Domains
	if len(domains) == 0 {
		domains = []string{""} // the signer never guesses between several
	}
	for _, userID := range f.userIDs {
		for _, domain := range domains {
			subject, err := n.Signer.Subject(ctx, nil, signer.Request{Domain: domain, UserID: userID})
			if err != nil {
				return asUsage(err)
			}
			if !slices.Contains(s.Subjects, subject) {
				s.Subjects = append(s.Subjects, subject)
			}
		}
	}
	return nil
}

// checkNamesNoUser keeps a reason from storing what --user-id is there to hide.
func (f *selectionFlags) checkNamesNoUser(reason string) error {
	for _, userID := range f.userIDs {
		const edge = `[^\pL\pN]`
		asWord, err := regexp.Compile(`(^|` + edge + `)` + regexp.QuoteMeta(userID) + `($|` + edge + `)`)
		if err == nil && len(userID) > 2 && asWord.MatchString(reason) {
			return usagef("--reason holds the user's ID, but it is kept; write a ticket number or the like instead")
		}
	}
	return nil
}

// describe is for the audit trail, and so names no subject.
func (s selected) describe() string {
	var parts []string
	add := func(flag string, values []string) {
		for _, value := range values {
			parts = append(parts, flag+value)
		}
	}
	const maxIDs = 5
	add("", s.IDs[:min(len(s.IDs), maxIDs)])
	if len(s.IDs) > maxIDs {
		parts = append(parts, fmt.Sprintf("and %d more", len(s.IDs)-maxIDs))
	}
	if len(s.Subjects) > 0 {
		parts = append(parts, count(len(s.Subjects), "subject"))
	}
	add("--domain ", s.Domains)
	add("--type ", s.Types)
	add("--key ", s.Keys)
	for _, asker := range s.Askers {
		parts = append(parts, "--token "+shellWord(s.askers[asker].ID))
	}
	for _, asker := range s.Except {
		parts = append(parts, "--except-token "+shellWord(s.askers[asker].ID))
	}
	addTime := func(flag string, t *time.Time) {
		if t != nil {
			parts = append(parts, flag+when(t))
		}
	}
	addTime("--since ", s.Dated.Since)
	addTime("--before ", s.Dated.Before)
	addTime("--arrived-since ", s.Arrived.Since)
	addTime("--arrived-before ", s.Arrived.Before)
	return strings.Join(parts, " ")
}
