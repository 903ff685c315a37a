package e2e

import (
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// A limit on file size fails writes as a full disk does, and needs no privilege.
func TestAFullDiskGives503AndServiceResumes(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	limit := func(bytes uint64) {
		OK(t, unix.Prlimit(i.process.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	load := startLoad(t, i)
	load.more(50)
	limit(64 << 10)
	Eventually(t, "signing fails", func() bool { return i.sign(event).status == 503 })
	i.callLocal("GET", "/readyz", "").want(503)
	i.get("/v1/claims?domain=shop.test").want(200)
	limit(unix.RLIM_INFINITY)
	load.more(50)
	i.callLocal("GET", "/readyz", "").want(200)
	load.stop()
	for _, failure := range load.failures {
		failure.want(503, "STORAGE_UNAVAILABLE")
	}
	i.kill()
	load.allIn(i.serve())
	auditLog(t, i, load.acknowledged)
}
