package amend

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// Askers names every token that there has been, and the askers that are no token.
type Askers map[trail.Asker]token.Used

// Askers reads them.
func (c Claims) Askers(ctx context.Context) (Askers, error) {
	tokens, err := c.Signer.Tokens.History(ctx)
	askers := Askers{}
	for _, t := range tokens {
		askers[t.Asker] = t
	}
	for asker, name := range trail.BuiltIn {
		askers[asker] = token.Used{Token: token.Token{Name: name, ID: name + "#0"}}
	}
	return askers, err
}

// Find returns the asker with a name or ID. A name that several have had is refused: to guess could retract the
// claims of the honest token that replaced a stolen one.
func (a Askers) Find(name string) (trail.Asker, error) {
	found := a.named(name)
	switch len(found) {
	case 0:
		return 0, fmt.Errorf(`no token has been named %q; see "mir-keyd token list --all"`, name)
	case 1:
		return found[0], nil
	}
	choices := make([]string, len(found))
	for n, asker := range found {
		t := a[asker]
		switch {
		case asker <= trail.LastBuiltIn:
			choices[n] = t.ID + " (no token)"
		case t.Revoked:
			choices[n] = t.ID + " (created " + t.Created.Format(time.RFC3339) + ", revoked)"
		default:
			choices[n] = t.ID + " (created " + t.Created.Format(time.RFC3339) + ", in force)"
		}
	}
	return 0, fmt.Errorf("%d tokens have been named %s; say which: %s", len(found), name, strings.Join(choices, ", "))
}

func (a Askers) named(name string) (found []trail.Asker) {
	for asker, t := range a {
		if t.Name == name || t.ID == name {
			found = append(found, asker)
		}
	}
	slices.Sort(found)
	return found
}

// Labels returns the shortest text by which [Askers.Find] knows each asker.
func (a Askers) Labels() map[trail.Asker]string {
	uses := map[string]int{}
	for _, t := range a {
		uses[t.Name]++
	}
	labels := make(map[trail.Asker]string, len(a))
	for asker, t := range a {
		labels[asker] = t.Name
		if uses[t.Name] > 1 {
			labels[asker] = t.ID
		}
	}
	return labels
}
