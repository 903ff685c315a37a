package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/registry"
)

// survey is what survives of one domain.
type survey struct {
	evidence []keystore.Evidence
	unread   []error
}

func (r Restoration) surveyAll(ctx context.Context) (map[string]survey, error) {
	discovery, err := r.Config.Discovery.Source()
	if err != nil {
		return nil, err
	}
	route, err := r.Config.Discovery.Access().Open()
	if err != nil {
		return nil, err
	}
	channels := publisher.New(r.Config.Domains, discovery, nil, nil, keystore.Now)
	surveys := map[string]survey{}
	for _, d := range r.Config.Domains {
		var s survey
		s.evidence, s.unread = channels.Evidence(ctx, d.Name)
		if document, given := r.Documents[d.Name]; given {
			s.evidence = append(s.evidence, document)
		}
		for _, address := range r.Registries {
			if history, err := keyHistory(ctx, route.Client(address, time.Minute, 2), d.Name); err != nil {
				s.unread = append(s.unread, fmt.Errorf("%s: %w", address, err))
			} else {
				s.evidence = append(s.evidence, history)
			}
		}
		surveys[d.Name] = s
	}
	return surveys, nil
}

func keyHistory(ctx context.Context, from *client.Client, domain string) (keystore.Evidence, error) {
	history, err := from.KeyHistory(ctx, domain)
	e := keystore.Evidence{
		Source: fmt.Sprintf("%s, which last reached the domain at %s", from, history.CheckedAt.Format(time.RFC3339)),
		Kind:   keystore.FromRegistry,
	}
	for _, key := range history.Keys {
		if key.Standing == string(registry.Withdrawn) {
			e.Withdrawn = append(e.Withdrawn, key.Public)
		} else {
			e.Keys = append(e.Keys, claim.Key{Public: key.Public, Created: key.Created, Expires: key.Expires})
		}
	}
	if err == nil && len(e.Keys) == 0 {
		err = errors.New("it knows no published key")
	}
	return e, err
}

// dropUnfitDocuments drops each document that cannot be this domain's latest, and notes why.
func (s *survey) dropUnfitDocuments(ring *keystore.Ring, force bool) {
	var kept []keystore.Evidence
	for _, e := range s.evidence {
		if flaw := documentFlaw(e, ring, force); flaw != "" {
			s.unread = append(s.unread, fmt.Errorf("%s: %s", e.Source, flaw))
		} else {
			kept = append(kept, e)
		}
	}
	s.evidence = kept
}

// documentFlaw returns "" for evidence that may be used. A document must share a key with the backup, unless forced,
// and must never be older than a key that the backup has published.
func documentFlaw(e keystore.Evidence, ring *keystore.Ring, force bool) string {
	inBackup := func(k claim.Key) bool { return ring.Find(k.Public) != nil }
	publishedLater := func(k keystore.Key) bool { return k.WasPublished() && !k.Purged && e.Predates(&k) }
	switch {
	case e.Kind != keystore.FromDocument:
		return ""
	case !force && !slices.ContainsFunc(e.Keys, inBackup):
		return "it shares no key with the backup, so it may be another domain's"
	case slices.ContainsFunc(ring.Keys, publishedLater):
		return "it is older than the backup"
	}
	return ""
}
