package need

import (
	"os"
	"testing"
)

// Size returns how much a long test does: short with -short, full with FULL_TESTS=true, and otherwise usual.
func Size[T any](short, usual, full T) T {
	switch {
	case testing.Short():
		return short
	case os.Getenv("FULL_TESTS") == "true":
		return full
	}
	return usual
}

// Full skips a test unless FULL_TESTS=true, as it is in the gate.
func Full(t testing.TB) {
	t.Helper()
	if !Size(false, false, true) {
		t.Skip("skipped without FULL_TESTS=true")
	}
}
