package e2e

import (
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestADiskThatTakesNoWriteIsTold(t *testing.T) {
	t.Parallel()
	in := newInbox(t)
	i := start(t, in.settings(settings{}))
	limit := func(bytes uint64) {
		OK(t, unix.Prlimit(i.process.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	limit(1)
	i.sign(event).want(503)
	Contains(t, in.expect("problem.began"), "cannot be used")
	limit(unix.RLIM_INFINITY)
	in.expect("problem.ended")
}
