package database_test

import (
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAnotherDriversParameterIsNamedAsTheCause(t *testing.T) {
	t.Parallel()
	address := PostgresURL(t)
	for _, name := range []string{"pgbouncer", "currentSchema"} {
		err := refusal(t, address+"&"+name+"=x")
		Fails(t, err, name, "database URL", "remove it")
		Equal(t, "blames the network", strings.Contains(err.Error(), "cannot reach"), false)
	}
}
