package registry

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAListingByArrivalStopsEarlyOnPostgres(t *testing.T) {
	t.Parallel()
	db := OpenDatabase(t, database.Options{URL: PostgresURL(t)})
	Must(db.Exec(t.Context(), `INSERT INTO streams (id, domain, type)
		SELECT i, 'd' || i, 'a' FROM generate_series(1, 10) AS i`))(t)
	Must(db.Exec(t.Context(), `INSERT INTO claims (seq, id, sig_hash, content_hash, ingested, stream, ts, subject_key,
		signer_key) SELECT i, '', '', '', i, 1 + i % 10, i, i, 1 FROM generate_series(1, 30000) AS i`))(t)
	Must(db.Exec(t.Context(), "ANALYZE claims"))(t)

	q := Query{claimType: "a", order: firstArrival, after: 3000, before: 27000, last: 30000}
	selection, args := q.selection(true, defaultLimit+1)
	plan := Must(database.All(t.Context(), db, database.Column[string], "EXPLAIN ANALYZE "+selection, args...))(t)
	for _, step := range plan {
		if strings.Contains(step, " on claims ") {
			Contains(t, step, "using claims_by_arrival", "rows=51")
			return
		}
	}
	t.Fatalf("no step reads claims: %q", plan)
}
