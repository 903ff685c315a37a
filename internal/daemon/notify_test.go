package daemon

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
)

func TestOnlyMissingAndOverdueCertificatesAreProblems(t *testing.T) {
	now := time.Now()
	lasting := func(days, left time.Duration) certs.Validity {
		until := now.Add(left * 24 * time.Hour)
		return certs.Validity{From: until.Add(-days * 24 * time.Hour), Until: until}
	}
	patient := map[string]bool{}
	for _, p := range certificateProblems(map[string]certs.Validity{
		"due":     lasting(90, 10),
		"short":   lasting(6, 2),
		"overdue": lasting(90, 6),
		"missing": {},
	}, now) {
		patient[p.Domain] = p.Patience > 0
	}
	if waits, found := patient["overdue"]; len(patient) != 2 || !found || waits || !patient["missing"] {
		t.Fatalf("got %v", patient)
	}
}
