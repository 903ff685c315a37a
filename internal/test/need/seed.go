package need

import (
	"errors"
	"flag"
	"testing"
)

// FixedSeed makes property tests repeat exactly, unless -rapid.seed is given.
func FixedSeed(t testing.TB) {
	t.Helper()
	if flag.Lookup("rapid.seed").Value.String() != "0" {
		return
	}
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.nofailfile", "true")); err != nil {
		t.Fatal(err)
	}
}
