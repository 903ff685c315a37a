package cli

import (
	"runtime/debug"
	"syscall"
)

// prepareForCrash makes a panic or a fatal error end the process with SIGABRT. Go would exit with 2, which here
// means bad settings, and which systemd therefore does not restart.
func prepareForCrash() {
	// That signal asks for a core dump, which would hold private keys.
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // lowering a limit is always allowed
	forbidDumps()
	debug.SetTraceback("crash")
}
