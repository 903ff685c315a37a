package token

import (
	"context"
	"database/sql"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// Used is a token, in force or not, with what it has done.
type Used struct {
	Token
	// Revoked is also set for a token that a restore left out, which has no RevokedAt.
	Revoked   bool       `json:"revoked"`
	RevokedAt *time.Time `json:"revokedAt"`
	// LastUsed is exact for a claim that was stored, and good to a minute for any other request.
	LastUsed *time.Time `json:"lastUsed"`
	Claims   int64      `json:"claims"`
}

// History returns every token that there has been, by name and age.
func (s *Store) History(ctx context.Context) ([]Used, error) {
	const query = `SELECT hash, old.asker, old.name, ordinal, old.partner, retract, old.domains, old.types,
			old.created, old.expires, revoked, used, COALESCE(claims, 0), COALESCE(latest, 0)
		FROM token_history AS old
		LEFT JOIN tokens ON tokens.asker = old.asker LEFT JOIN asked ON asked.asker = old.asker
		UNION ALL SELECT hash, 0, name, 0, partner, 0, domains, types, created, expires, 0, 0, 0, 0
		FROM tokens WHERE asker = 0
		ORDER BY name, ordinal`
	return database.All(ctx, s.db, func(rows *sql.Rows, u *Used) error {
		var revoked, used, signed time.Time
		err := scanWith(rows, &u.Token,
			database.Time(&revoked), database.Time(&used), &u.Claims, database.Time(&signed))
		if signed.After(used) {
			used = signed
		}
		u.Revoked = u.hash == Token{}.hash
		u.RevokedAt = httpapi.OrNull(revoked)
		u.LastUsed = httpapi.OrNull(used)
		return err
	}, query)
}

// SaveUses writes when this process last saw each token, unless it wrote nearly the same before.
func (s *Store) SaveUses(ctx context.Context) error {
	for _, value := range s.recent.Range {
		seen := value.(remembered)
		asker := seen.token.Asker
		if before, found := s.saved.Load(asker); found && seen.at.Sub(before.(time.Time)).Abs() < time.Minute {
			continue
		}
		const update = "UPDATE token_history SET used = ? WHERE asker = ? AND used < ?"
		at := database.Micros(seen.at)
		if _, err := s.db.Exec(ctx, update, at, int64(asker), at); err != nil {
			return err
		}
		s.saved.Store(asker, seen.at)
	}
	return nil
}
