//go:build !linux

package cli

// forbidDumps has nothing to add to the size limit here.
func forbidDumps() {}
