package backup

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/registry"
)

// survey is what survives of one domain.
type survey struct {
	// own is what the web root and DNS hold, and given what the operator has named.
	own, given findings
	// remnants are registries that saw the domain publish nothing at last. They add
	// to what is known, but are too weak for a restore to rest on.
	remnants []keystore.Evidence
}

// findings are the sources that could be read, and why the others could not.
type findings struct {
	evidence []keystore.Evidence
	unread   []error
}

// A replica needs no other source, so those that may have died with the machine get little time, and share it.
const (
	briefPatience = 4 * time.Second
	briefParallel = 64
)

func (r Restoration) surveyAll(ctx context.Context, current bool) (map[string]survey, error) {
	settings := r.Config.Discovery
	if _, err := settings.Source(); err != nil && current {
		settings.CAFile = "" // it went with the machine; a registry that needs it is reported as unread
	}
	discovery, err := settings.Source()
	if err != nil {
		return nil, err
	}
	route, err := settings.Access().Open()
	if err != nil {
		return nil, err
	}
	own := r.readChannels(ctx, publisher.New(r.Config.Domains, discovery, nil, nil, keystore.Now), current)
	surveys := map[string]survey{}
	for i, d := range r.Config.Domains {
		s := survey{own: own[i]}
		if document, given := r.Documents[d.Name]; given {
			s.given.evidence = append(s.given.evidence, document)
		}
		for _, address := range r.Registries {
			s.askRegistry(ctx, route.Client(address, time.Minute, 2), d.Name)
		}
		surveys[d.Name] = s
	}
	return surveys, nil
}

// readChannels returns the findings of each domain, in the order of the settings.
func (r Restoration) readChannels(ctx context.Context, channels *publisher.Publisher, brief bool) []findings {
	found := make([]findings, len(r.Config.Domains))
	var group errgroup.Group
	group.SetLimit(1)
	if brief {
		group.SetLimit(briefParallel)
	}
	for i, d := range r.Config.Domains {
		group.Go(func() error {
			reading := ctx
			if brief {
				var cancel context.CancelFunc
				reading, cancel = context.WithTimeout(ctx, briefPatience)
				defer cancel()
			}
			found[i].evidence, found[i].unread = channels.Evidence(reading, d.Name)
			return nil
		})
	}
	_ = group.Wait() // none fails
	return found
}

func (s *survey) askRegistry(ctx context.Context, from *client.Client, domain string) {
	history, err := from.KeyHistory(ctx, domain)
	if err != nil {
		s.given.unread = append(s.given.unread, fmt.Errorf("%s: %w", from, err))
		return
	}
	source := fmt.Sprintf("%s, which last reached the domain at %s", from, history.CheckedAt.Format(time.RFC3339))
	inForce := func(k client.SeenKey) bool { return k.Standing == string(registry.Published) }
	if slices.ContainsFunc(history.Keys, inForce) {
		s.given.evidence = append(s.given.evidence, evidenceOf(source, history.Keys))
		return
	}
	s.given.unread = append(s.given.unread, fmt.Errorf("%s: it knows no published key", from))
	if len(history.Keys) > 0 {
		s.remnants = append(s.remnants, evidenceOf(source, beforeVanishing(history.Keys)))
	}
}

// beforeVanishing undoes the last withdrawals, by which a registry noted that the domain itself was gone.
func beforeVanishing(keys []client.SeenKey) []client.SeenKey {
	last := slices.MaxFunc(keys, func(a, b client.SeenKey) int { return a.WithdrawnAt.Compare(b.WithdrawnAt) })
	for i, key := range keys {
		if !key.WithdrawnAt.IsZero() && key.WithdrawnAt.Equal(last.WithdrawnAt) {
			keys[i].Standing = string(registry.Published)
		}
	}
	return keys
}

func evidenceOf(source string, history []client.SeenKey) keystore.Evidence {
	e := keystore.Evidence{Source: source, Kind: keystore.FromRegistry}
	for _, seen := range history {
		key := claim.Key{Public: seen.Public, Created: seen.Created, Expires: seen.Expires}
		switch {
		case seen.Standing != string(registry.Withdrawn):
			e.Keys = append(e.Keys, key)
		case key.Expires.IsZero():
			e.Withdrawn = append(e.Withdrawn, key.Public)
		default:
			e.Lapsed = append(e.Lapsed, key)
		}
	}
	return e
}

// dropUnfitDocuments drops each document that cannot be this domain's latest, and notes why.
func (f *findings) dropUnfitDocuments(ring *keystore.Ring, force bool) {
	var kept []keystore.Evidence
	for _, e := range f.evidence {
		if flaw := documentFlaw(e, ring, force); flaw != "" {
			f.unread = append(f.unread, fmt.Errorf("%s: %s", e.Source, flaw))
		} else {
			kept = append(kept, e)
		}
	}
	f.evidence = kept
}

// documentFlaw returns "" for evidence that may be used. A document must share a key with the backup, unless forced,
// and must never be older than a key that the backup has published.
func documentFlaw(e keystore.Evidence, ring *keystore.Ring, force bool) string {
	inBackup := func(k claim.Key) bool { return ring.Find(k.Public) != nil }
	publishedLater := func(k keystore.Key) bool { return k.WasPublished() && !k.Purged && e.Predates(&k) }
	switch {
	case e.Kind != keystore.FromDocument || len(ring.Keys) == 0:
		return ""
	case !force && !slices.ContainsFunc(e.Keys, inBackup):
		return "it shares no key with the backup, so it may be another domain's"
	case slices.ContainsFunc(ring.Keys, publishedLater):
		return "it is older than the backup"
	}
	return ""
}
