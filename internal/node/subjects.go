package node

import (
	"context"
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// intent is what a caller may do to the way in which subjects are derived.
type intent int

const (
	keepSubjects intent = iota
	applySubjects
)

// ensureDomains creates new domains, and returns a warning for each subject setting that is not in force.
//
// A domain's subjects never change once it has claims. Where the settings differ from what is stored:
//   - Without claims, they are applied, unless the caller only reads.
//   - A secret that was named before the first claim, which a daemon then signed without having reloaded, is
//     passed over: the operator made no mistake that should keep that daemon from starting again.
//   - Anything else is refused.
func (s *Storage) ensureDomains(ctx context.Context, c *config.Config, intent intent) (warnings []string, err error) {
	changed, err := s.Keys.SubjectChanges(ctx, c.Domains)
	if err != nil {
		return nil, err
	}
	domains := slices.Clone(c.Domains)
	leave := func(d *config.Domain, why string) {
		domains = slices.DeleteFunc(domains, func(other *config.Domain) bool { return other == d })
		warnings = append(warnings, d.Name+": "+why)
	}
	for _, d := range changed {
		stored, err := s.Keys.Subjects(ctx, d.Name, registry.HasClaims)
		if err != nil {
			return nil, err
		}
		firstClaim, err := s.firstArrival(ctx, d.Name)
		if err != nil {
			return nil, err
		}
		onlySecretDiffers := stored.Mode == d.Subject
		switch {
		case !stored.Final && intent == keepSubjects:
			leave(d, "the subject setting or secret is not in force yet, and cannot be after the first claim; "+
				`reload the daemon or run "mir-keyd sync" before anything is signed`)
		case onlySecretDiffers && writtenBefore(firstClaim, c.Path, d.SubjectSecretFile):
			leave(d, "subject_secret_file is not in force, since claims were signed with the earlier secret before "+
				"it was loaded; remove the setting, or start again with an empty data_dir or database")
		}
	}
	return warnings, s.Keys.Ensure(ctx, keystore.Now().Wall, domains, registry.HasClaims)
}

// firstArrival returns when the first claim of a domain was stored, or the zero time.
func (s *Storage) firstArrival(ctx context.Context, domain string) (time.Time, error) {
	query, err := registry.ParseQuery(url.Values{"domain": {domain}, "order": {"ingested:asc"}, "limit": {"1"}})
	if err != nil {
		return time.Time{}, err
	}
	page, err := s.Ledger.Find(ctx, query)
	if err != nil || len(page.Records) == 0 {
		return time.Time{}, err
	}
	return page.Records[0].IngestedAt, nil
}

func writtenBefore(t time.Time, paths ...string) bool {
	return !slices.ContainsFunc(paths, func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || !info.ModTime().Before(t)
	})
}
