package datadir

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// Disk is the state of the file system under a folder.
type Disk struct {
	// Free is the bytes that an ordinary user may still write, of Size.
	Free, Size uint64

	dir                string
	freeInodes, inodes uint64
	readOnly           bool
}

const (
	// leastBytes is about one commit. Some file systems refuse writes while they still show a few blocks.
	leastBytes = 128 << 10

	// A disk is low only when both its share and its amount are small. By share alone a large disk would be
	// low with years of claims to go, and by amount alone a small volume would be low while empty.
	lowShare  = 5 // a fifth
	lowBytes  = 1 << 30
	lowInodes = 1000
)

// Measure looks at the file system under dir. It returns nil where that cannot be done.
func Measure(dir string) *Disk {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return nil
	}
	return &Disk{
		Free:       uint64(stat.Bavail) * blockSize(&stat), //nolint:unconvert // signed on FreeBSD
		Size:       stat.Blocks * blockSize(&stat),
		dir:        dir,
		freeInodes: uint64(stat.Ffree), //nolint:unconvert // signed on FreeBSD
		inodes:     stat.Files,
		readOnly:   errors.Is(unix.Access(dir, unix.W_OK), unix.EROFS),
	}
}

// Problem says why nothing can be stored, or is "". A total of zero means that there is no limit.
func (d *Disk) Problem() string {
	switch {
	case d == nil:
		return ""
	case d.readOnly:
		return d.dir + " is on a read-only file system, so nothing can be stored; " +
			"mount it read-write (the kernel's log says if a fault made it read-only), or change data_dir"
	case d.Size > 0 && d.Free < leastBytes:
		return "the disk under " + d.dir + " is full, so nothing can be stored; free some space, or enlarge it"
	case d.inodes > 0 && d.freeInodes == 0:
		return "the disk under " + d.dir + " is full: it has no inodes left, so no file can be created; " +
			"delete files that are not needed"
	}
	return ""
}

// Warning says what will soon run out, or is "". A disk with a problem has no warning.
func (d *Disk) Warning() string {
	switch {
	case d == nil || d.Problem() != "":
		return ""
	case d.Free < min(d.Size/lowShare, lowBytes):
		return fmt.Sprintf("the disk under %s is nearly full, with %.1f MiB left; "+
			"free some space or enlarge it before signing stops", d.dir, float64(d.Free)/(1<<20))
	case d.freeInodes < min(d.inodes/lowShare, lowInodes):
		return fmt.Sprintf("the disk under %s is nearly full, with %d inodes left; delete files that are not needed",
			d.dir, d.freeInodes)
	}
	return ""
}

// Blame puts the disk's problem, if it has one, before an error from using dir. On its own, such an error
// often says no more than "I/O error" or "unable to open".
func Blame(dir string, err error) error {
	if err == nil {
		return nil
	}
	problem := Measure(dir).Problem()
	if problem == "" || strings.Contains(err.Error(), problem) {
		return err
	}
	return fmt.Errorf("%s (%w)", problem, err)
}
