package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Lookup finds claims at several registries, and trusts none of them.
type Lookup struct {
	Registries []*Client
	// Verifier checks each claim. Nil means one that discovers keys.
	Verifier *verifier.Verifier
	// Known holds each registry's [Report.Log] from earlier lookups, by address.
	// Each must prove that its log has only grown since.
	Known map[string]Log
	// Limit bounds the claims read for one subject from one registry. Zero means 10,000.
	Limit int
}

// Search says what to look for. It needs a subject, a domain, a type or a key.
type Search struct {
	// Subjects are alternatives, since a person has one for each domain.
	Subjects      []string
	Domain, Type  string
	After, Before time.Time
	// Key is a fingerprint whose domains are to be found.
	Key string
}

// queries returns one query for each subject, in the spelling that claims use.
func (s *Search) queries() (queries []Query, err error) {
	normalise := func(name string, text *string, parse func(string) (string, error)) {
		if *text == "" || err != nil {
			return
		}
		*text, err = parse(*text)
		if err != nil {
			err = fmt.Errorf("the %s %w", name, err)
		}
	}
	normalise("domain", &s.Domain, typed.Domain)
	normalise("type", &s.Type, typed.Type)
	normalise("key's fingerprint, which a claim has as keyFingerprint,", &s.Key, typed.Hash)
	if !s.Before.IsZero() && !s.After.Before(s.Before) {
		return nil, errors.New("the time range is empty; after must be earlier than before")
	}

	if slices.Contains(s.Subjects, "") { // or an unset variable would list other people's claims
		return nil, errors.New("a subject is empty; give its 64 hex digits, or leave it out")
	}

	subjects := slices.Clone(s.Subjects)
	if len(subjects) == 0 {
		subjects = []string{""}
	}
	for _, subject := range subjects {
		normalise("subject", &subject, typed.Hash)
		q := Query{Subject: subject, Domain: s.Domain, Type: s.Type, After: s.After, Before: s.Before}
		if len(q.filter()) > 0 && !slices.Contains(queries, q) {
			queries = append(queries, q)
		}
	}
	if err == nil && len(queries) == 0 && s.Key == "" {
		err = errors.New("give a subject, a domain, a type or a key to look for")
	}
	return queries, err
}

const parallelVisits = 8

func inParallel[T any](items []T, do func(T)) {
	var group errgroup.Group
	group.SetLimit(parallelVisits)
	for _, item := range items {
		group.Go(func() error {
			do(item)
			return nil
		})
	}
	_ = group.Wait() // none fails
}

// Run asks every registry, merges their claims by signature, and verifies each one
// locally. It finds their retractions and copies too, whatever the search leaves out.
// It fails only for a search that is malformed; see [Findings.Trustworthy].
func (l Lookup) Run(ctx context.Context, search Search) (Findings, error) {
	queries, err := search.queries()
	if err != nil {
		return Findings{}, err
	}
	m := merger{verifier: l.Verifier, keys: map[keyName]DomainKey{}}
	if m.verifier == nil {
		m.verifier = verifier.New(verifier.Options{})
	}
	for _, registry := range l.Registries {
		m.visits = append(m.visits, &visit{
			Report:      Report{Registry: registry.address, Answered: true},
			client:      registry,
			vouched:     map[keyName]bool{},
			given:       map[string]bool{},
			cutSubjects: map[string]bool{},
		})
	}

	inParallel(m.visits, func(v *visit) { v.askHints(ctx, queries) })
	slices.SortStableFunc(m.visits, func(a, b *visit) int { return b.freshness().Compare(a.freshness()) })
	inParallel(m.visits, func(v *visit) {
		if v.Answered {
			v.run(ctx, l.Known, queries, cmp.Or(l.Limit, 10_000))
		}
	})

	if len(queries) > 0 {
		m.fetchRelated(ctx, queries)
	}

	var findings Findings
	if search.Key != "" {
		m.resolveKey(ctx, search.Key)
	}
	findings.Records, findings.Related = fold(m.merge(ctx, queries))
	findings.Keys = slices.SortedFunc(maps.Values(m.keys), func(a, b DomainKey) int {
		return cmp.Or(strings.Compare(a.Domain, b.Domain), strings.Compare(a.Public.String(), b.Public.String()))
	})
	for _, v := range m.visits {
		findings.Registries = append(findings.Registries, v.Report)
	}
	return findings, nil
}
