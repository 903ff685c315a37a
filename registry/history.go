package registry

import (
	"cmp"
	"context"
	"database/sql"
	"net/http"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// KeyStanding is whether a domain still stands behind a key.
type KeyStanding string

// The standings. Unknown is for a key that the registry never saw published.
const (
	Published KeyStanding = "published"
	Expired   KeyStanding = "expired"
	Withdrawn KeyStanding = "withdrawn"
	Unknown   KeyStanding = "unknown"
)

// SeenKey is what the registry remembers of one key.
type SeenKey struct {
	Domain      string           `json:"domain"`
	Fingerprint string           `json:"fingerprint"`
	Public      claim.PublicKey  `json:"pub"`
	Standing    KeyStanding      `json:"standing"`
	Channel     verifier.Channel `json:"channel"`
	Created     *time.Time       `json:"created"`
	Expires     *time.Time       `json:"expires"`
	FirstSeen   time.Time        `json:"firstSeen"`
	LastSeen    time.Time        `json:"lastSeen"`
	// WithdrawnAt is when the registry first found the key gone.
	WithdrawnAt *time.Time `json:"withdrawnAt"`
}

// History is what the registry remembers of one domain.
type History struct {
	Domain string    `json:"domain"`
	Keys   []SeenKey `json:"keys"`
	// CheckedAt is when the domain last answered.
	CheckedAt time.Time `json:"checkedAt"`
	Reachable bool      `json:"reachable"`
	// AllKeysChanged is a sign of a new owner: every key changed at once, with no overlap.
	AllKeysChanged   bool       `json:"allKeysChanged"`
	AllKeysChangedAt *time.Time `json:"allKeysChangedAt"`
}

// seenKeys returns the keys with a value in one column, which is SQL and must be a constant.
func (l *Ledger) seenKeys(ctx context.Context, q database.Querier, column, value string) ([]SeenKey, error) {
	now := l.now()
	scan := func(rows *sql.Rows, k *SeenKey) error {
		var created, expires, withdrawn time.Time
		err := rows.Scan(&k.Domain, &k.Fingerprint, hashColumn{(*[32]byte)(&k.Public)}, &k.Channel,
			database.Time(&created), database.Time(&expires),
			database.Time(&k.FirstSeen), database.Time(&k.LastSeen), database.Time(&withdrawn))
		k.Created = httpapi.OrNull(created)
		k.Expires = httpapi.OrNull(expires)
		k.WithdrawnAt = httpapi.OrNull(withdrawn)

		// A key that is gone is withdrawn, whatever its dates say.
		switch {
		case k.WithdrawnAt != nil:
			k.Standing = Withdrawn
		case k.Expires != nil && !expires.After(now):
			k.Standing = Expired
		default:
			k.Standing = Published
		}
		return err
	}
	query := `SELECT domain, fingerprint, public, channel, created, expires, first_seen, last_seen, withdrawn
		FROM seen_keys WHERE ` + column + " = ? ORDER BY first_seen, created, fingerprint, domain LIMIT ?"
	return database.All(ctx, q, scan, query, value, maxHistory)
}

// maxHistory bounds the keys remembered for one domain, which a stranger may own.
const maxHistory = 5 * claim.MaxDocumentKeys

// History returns a domain's key history.
func (s *Service) History(ctx context.Context, domain string) (History, error) {
	h := History{Domain: domain}
	if err := s.NoteOwn(ctx, domain); err != nil {
		return h, err
	}

	const query = "SELECT tried, reached, all_change FROM seen_domains WHERE name = ?"
	var tried, allChanged time.Time
	found, err := database.Row(ctx, s.Ledger.db, query, domain)(
		database.Time(&tried), database.Time(&h.CheckedAt), database.Time(&allChanged))
	if !found {
		return h, cmp.Or[error](err, httpapi.NotFound("this registry has seen no key of %s", domain))
	}
	h.Reachable = !tried.After(h.CheckedAt)
	h.AllKeysChanged = !allChanged.IsZero()
	h.AllKeysChangedAt = httpapi.OrNull(allChanged)

	h.Keys, err = s.Ledger.seenKeys(ctx, s.Ledger.db, "domain", domain)
	return h, err
}

func (s *Service) getDomain(w http.ResponseWriter, r *http.Request) error {
	domain, err := httpapi.Parse("domain", r.PathValue("domain"), typed.Domain)
	if err != nil {
		return err
	}
	history, err := s.History(r.Context(), domain)
	if err != nil {
		return err
	}
	return httpapi.SendCacheable(w, r, revalidate, httpapi.Marshal(history))
}

// KeyOwners returns every domain that was seen to publish a key. There may be
// several: anyone can publish a public key.
func (s *Service) KeyOwners(ctx context.Context, fingerprint string) ([]SeenKey, error) {
	return s.Ledger.seenKeys(ctx, s.Ledger.db, "fingerprint", fingerprint)
}

func (s *Service) getKey(w http.ResponseWriter, r *http.Request) error {
	fingerprint, err := httpapi.Parse("fingerprint", r.PathValue("fingerprint"), typed.Hash)
	if err != nil {
		return err
	}
	owners, err := s.KeyOwners(r.Context(), fingerprint)
	if len(owners) == 0 || err != nil {
		return cmp.Or[error](err, httpapi.NotFound("this registry has seen no domain publish that key"))
	}
	return httpapi.SendCacheable(w, r, revalidate, httpapi.Marshal(struct {
		Fingerprint string    `json:"fingerprint"`
		Domains     []SeenKey `json:"domains"`
	}{fingerprint, owners}))
}
