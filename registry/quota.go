package registry

import (
	"context"
	"net/http"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// A domain that is accepted only by "*" may be anyone's, so what it can store is limited.
// Subdomains cost their owner nothing, so each site (a registrable name and all below it) has limits too.
const (
	// siteShares is how many domains' quotas one site may use.
	siteShares = 10
	// maxNewDomains is how many domains of one site may enter the key history in a day.
	maxNewDomains = 1000
	// maxTypes bounds a domain's streams, all of which a listing has to merge.
	maxTypes = 1000
	// claimUnit is more than any claim needs that is not padded. Each one begun counts as a claim.
	claimUnit = 8 << 10

	oneDay = 24 * time.Hour
)

func siteOf(domain string) string {
	site, err := publicsuffix.EffectiveTLDPlusOne(domain)
	if err != nil { // it is a suffix itself
		return domain
	}
	return site
}

// allowance is a limit on what may be used under one name in a day.
type allowance struct {
	name  string
	limit int64
	// holder and unit are for the refusal.
	holder, unit string
}

func claimAllowances(domain string, quota int64) []allowance {
	site := siteOf(domain)
	return []allowance{
		{name: domain, limit: quota, holder: domain, unit: "claims"},
		{name: "*." + site, limit: siteShares * quota, holder: site + " with its subdomains", unit: "claims"},
	}
}

func newDomainAllowance(domain string) allowance {
	site := siteOf(domain)
	return allowance{name: "new *." + site, limit: maxNewDomains, holder: site, unit: "new subdomains"}
}

func overQuota(retryAfter time.Duration, format string, args ...any) *httpapi.Error {
	const advice = "; this registry's operator can lift that by listing the domain under registry.accept"
	refusal := httpapi.Errorf(http.StatusTooManyRequests, "QUOTA_EXCEEDED", format+advice, args...)
	refusal.RetryAfter = retryAfter
	return refusal
}

// usage is today's use of allowances, inside one write transaction. So it holds across processes.
type usage struct {
	tx   *database.Tx
	now  time.Time
	used map[string]int64
	// changed holds the names that save has to write.
	changed map[string]bool
}

func newUsage(tx *database.Tx, now time.Time) *usage {
	return &usage{tx: tx, now: now, used: map[string]int64{}, changed: map[string]bool{}}
}

func (u *usage) day() int64 { return u.now.Unix() / int64(oneDay.Seconds()) }

// spend charges all the allowances, or none and returns the refusal.
func (u *usage) spend(ctx context.Context, cost int64, allowances ...allowance) (refusal, err error) {
	for _, a := range allowances {
		if _, read := u.used[a.name]; !read {
			const query = "SELECT used FROM quotas WHERE name = ? AND day = ?"
			u.used[a.name], err = database.Value[int64](ctx, u.tx, query, a.name, u.day())
			if err != nil {
				return nil, err
			}
		}
		if u.used[a.name] >= a.limit {
			untilMidnight := u.now.Truncate(oneDay).Add(oneDay).Sub(u.now)
			const format = "%s has used its quota of %d %s a day, until midnight UTC"
			return overQuota(untilMidnight, format, a.holder, a.limit, a.unit), nil
		}
	}
	for _, a := range allowances {
		u.used[a.name] += cost
		u.changed[a.name] = true
	}
	return nil, nil
}

func (u *usage) save(ctx context.Context) error {
	const upsert = `INSERT INTO quotas (name, day, used) VALUES (?, ?, ?)
		ON CONFLICT (name) DO UPDATE SET day = excluded.day, used = excluded.used`
	for name := range u.changed {
		if err := u.tx.Exec(ctx, upsert, name, u.day(), u.used[name]); err != nil {
			return err
		}
	}
	return nil
}

// chargeQuota counts a new claim against its domain's quota, if it has one, or returns the refusal.
func (c *commit) chargeQuota(ctx context.Context, entry *Entry, domain string, newType bool) (refusal, err error) {
	if entry.quota == 0 {
		return nil, nil
	}
	if newType {
		types, err := database.Value[int](ctx, c.tx, "SELECT COUNT(*) FROM streams WHERE domain = ?", domain)
		if err != nil {
			return nil, err
		}
		if types >= maxTypes {
			return overQuota(oneDay, "%s has used its quota of %d claim types", domain, maxTypes), nil
		}
	}
	cost := int64(len(entry.Text)+claimUnit-1) / claimUnit
	return c.usage.spend(ctx, cost, claimAllowances(domain, entry.quota)...)
}
