package ceiling_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestOtherValuesTakePlacesByNumberAndByLength(t *testing.T) {
	values := func(count, length int) []string { return slices.Repeat([]string{strings.Repeat("x", length)}, count) }
	for name, c := range map[string]struct {
		provider string
		others   []string
		want     int
	}{
		"none":                 {"cloudflare", nil, 0},
		"short ones":           {"cloudflare", values(3, 20), 3},
		"Cloudflare's length":  {"cloudflare", values(2, 2000), 21},
		"the same at Route 53": {"route53", values(2, 2000), 2},
		"Route 53's length":    {"route53", values(4, 3000), 25},
		"a message's length":   {"rfc2136", values(15, 4000), 57},
		"more than there is":   {"manual", values(120, 1), 100},
	} {
		Equal(t, name, ceiling.TakenInDNS(c.provider, c.others), c.want)
	}
}

func TestAForecastDoesNotOverflow(t *testing.T) {
	_, soon := ceiling.Within(1898, 90*24*time.Hour)
	Equal(t, "467 years are soon", soon, false)
	remaining, soon := ceiling.Within(94, 7*24*time.Hour)
	Equal(t, "94 weeks are soon", soon && remaining == 658*24*time.Hour, true)
}
