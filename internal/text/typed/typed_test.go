package typed

import (
	"fmt"
	"testing"
	"time"
)

// check holds parse against cases; a want of "" means an error.
func check[T any](t *testing.T, parse func(string) (T, error), cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		if got, err := parse(text); (err != nil) != (want == "") || err == nil && fmt.Sprint(got) != want {
			t.Errorf("%q: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestDomain(t *testing.T) {
	check(t, Domain, map[string]string{
		" Shop.Example. ": "shop.example", "BÜCHER.example": "xn--bcher-kva.example", "пример.рф": "xn--e1afmkfd.xn--p1ai",
		"https://shop.example": "", "*.example.com": "", "10.0.0.1": "", "": "",
	})
}

func TestType(t *testing.T) {
	check(t, Type, map[string]string{
		"Review.Submitted": "mir.review.submitted", "mir.a.b": "mir.a.b", "Bücher.example:a.b": "xn--bcher-kva.example:a.b", "review": "",
	})
}

func TestBound(t *testing.T) {
	const noon = "2026-03-01 12:00:00 +0000 UTC"
	check(t, Bound, map[string]string{
		"2026-03-01": "2026-03-01 00:00:00 +0000 UTC", "2026-03-01 13:00:00+01": noon, "2026-03-01T13:00:00 01:00": noon,
		"2026-03-01 13:00:00 +0100": noon, "2026-03-01 12:00:00 UTC": noon, "2026-03-01T07:00:00.000 -05:00": noon,
		"2026-03-01 12:00": "", "01/03/2026": "",
	})
}

func TestDuration(t *testing.T) {
	check(t, Duration, map[string]string{
		"90d": "2160h0m0s", "1D 12h": "36h0m0s", "0.5d": "12h0m0s", "30s": "30s", "90": "", "-1h": "", "999999d": "", "d": "",
	})
	if got := FormatDuration(36*time.Hour + time.Second); got != "1d12h1s" {
		t.Errorf("got %s", got)
	}
}
