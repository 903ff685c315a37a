package cli

import "golang.org/x/sys/unix"

// forbidDumps also stops dumps that are piped to a collector, to which Linux does not apply the size limit.
func forbidDumps() { _ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
