package store

import (
	"errors"

	"golang.org/x/sys/unix"
)

// renameNoReplace fails if to exists. It may leave the old name in place.
func renameNoReplace(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if err == nil || errors.Is(err, unix.EEXIST) {
		return err
	}
	return linkNoReplace(from, to) // NFS, FUSE and old kernels each refuse the flag in their own way
}
