package registry

import (
	"context"
	"database/sql"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// A claim from outside is verified against keys that were read a moment ago, or an hour ago if
// this process has no settings for the domain. So the commit reads the keystore's revocations again.

// keyName identifies a key. Two domains may publish the same one.
type keyName struct{ domain, fingerprint string }

// revocation is how one of this installation's keys was ended.
type revocation struct {
	expires time.Time
	purged  bool
}

func readRevocations(ctx context.Context, q database.Querier, domains []string) (map[keyName]revocation, error) {
	revocations := map[keyName]revocation{}
	scan := func(rows *sql.Rows) error {
		var key keyName
		var r revocation
		err := rows.Scan(&key.domain, &key.fingerprint, database.Time(&r.expires), &r.purged)
		revocations[key] = r
		return err
	}
	const query = "SELECT domain, fingerprint, expires, purged FROM keys WHERE state = 'revoked' AND domain IN"
	return revocations, database.EachIn(ctx, q, scan, query, domains)
}

// checkNotRevoked refuses an entry as a verifier will once the revocation has reached it.
func (c *commit) checkNotRevoked(entry *Entry, domain string) error {
	fingerprint := entry.Claim.KeyFingerprint()
	r, revoked := c.revocations[keyName{domain: domain, fingerprint: fingerprint}]
	switch {
	case !revoked:
		return nil
	case r.purged || entry.dnsOnly: // DNS has no dates, so there a revoked key is taken away
		return refusal(notPublished(domain, fingerprint))
	case entry.Claim.Time().After(r.expires.Add(claim.ClockSkew)):
		return refusal(verifier.Verdict{
			Result:  verifier.Reject,
			Code:    claim.KeyExpired,
			Message: "the claim is dated after its key was revoked on " + r.expires.Format(time.RFC3339),
		})
	}
	return nil
}

func notPublished(domain, fingerprint string) verifier.Verdict {
	return verifier.Verdict{
		Result:  verifier.Reject,
		Code:    claim.KeyNotFound,
		Message: domain + " does not publish key " + fingerprint[:8],
	}
}
