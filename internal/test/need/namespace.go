package need

import "testing"

// Namespace takes the outcome of making a network namespace, which only root can do.
func Namespace(t testing.TB, failure error) {
	t.Helper()
	if failure != nil {
		Missing(t, "a network namespace ("+failure.Error()+")")
	}
}
