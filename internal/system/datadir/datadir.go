// Package datadir creates the private files of an installation.
//
// Whatever root creates is handed to the folder's owner, so that a command run
// with sudo never locks the daemon out.
package datadir

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/google/renameio/v2"
)

// The packaged service's folder and user.
const (
	SystemDir  = "/var/lib/mir-keyd"
	systemUser = "mir-keyd"
)

// Make creates dir with mode 0700. An existing empty folder is made private too;
// one with other content may be shared, and is left as it is. So is a volume that
// belongs to someone else: each file in it is private anyway.
func Make(dir string) error {
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return explain(err)
	}
	err := os.Mkdir(dir, 0o700)
	if errors.Is(err, fs.ErrExist) {
		return makePrivateIfEmpty(dir)
	}
	if err != nil || os.Geteuid() != 0 {
		return explain(err)
	}
	if service, err := user.Lookup(systemUser); err == nil && dir == SystemDir {
		uid, _ := strconv.Atoi(service.Uid)
		gid, _ := strconv.Atoi(service.Gid)
		return os.Lchown(dir, uid, gid)
	}
	return offer(filepath.Dir(dir), func(uid, gid int) error { return os.Lchown(dir, uid, gid) })
}

func makePrivateIfEmpty(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return explain(err)
	}
	isContent := func(entry fs.DirEntry) bool { return entry.Name() != "lost+found" }
	if slices.ContainsFunc(entries, isContent) {
		return nil
	}
	return explain(unlessForbidden(os.Chmod(dir, 0o700)))
}

// unlessForbidden drops the error of a change of owner or mode that this process may not make. Root in a
// container often may not, and some network file systems let nobody.
func unlessForbidden(err error) error {
	for _, forbidden := range []error{syscall.EPERM, syscall.EINVAL, syscall.ENOTSUP} {
		if errors.Is(err, forbidden) {
			return nil
		}
	}
	return err
}

// Touch creates an empty private file unless it exists. It never opens an
// existing one: closing it would drop this process's SQLite locks.
func Touch(path string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return explain(err)
	}
	return errors.Join(offer(filepath.Dir(path), file.Chown), file.Close())
}

// WriteFile replaces a file atomically and durably.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	return Write(path, mode, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// Write is [WriteFile] for content that is streamed.
func Write(path string, mode fs.FileMode, fill func(io.Writer) error) error {
	dir := filepath.Dir(path)
	pending, err := renameio.NewPendingFile(path, renameio.WithTempDir(dir), renameio.WithStaticPermissions(mode))
	if err != nil {
		return fmt.Errorf("cannot write in %s: %w", dir, cmp.Or(errors.Unwrap(err), err))
	}
	defer pending.Cleanup() //nolint:errcheck // does nothing after the rename
	if err := errors.Join(offer(dir, pending.Chown), fill(pending)); err != nil {
		return err
	}
	if err := pending.CloseAtomicallyReplace(); err != nil {
		return err
	}
	return Sync(dir)
}

// Sync makes the names in dir durable.
func Sync(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// adopt gives what root has made the owner of another file or folder.
func adopt(model string, chown func(uid, gid int) error) error {
	if os.Geteuid() != 0 {
		return nil
	}
	info, err := os.Stat(model)
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && owner.Uid|owner.Gid != 0 {
		return chown(int(owner.Uid), int(owner.Gid))
	}
	return nil
}

// offer is adopt for a new file, which root may keep where it cannot give it away.
func offer(model string, chown func(uid, gid int) error) error {
	return unlessForbidden(adopt(model, chown))
}

func explain(err error) error {
	if errors.Is(err, syscall.EROFS) {
		return fmt.Errorf("%w; data_dir must be on a writable volume", err)
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this as the owner of data_dir or as root", err)
	}
	return err
}

// MakePublic creates, in an existing folder, one that anyone can read whatever
// the umask is.
func MakePublic(dir string) error {
	if err := os.Mkdir(dir, 0o755); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	made, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	return errors.Join(made.Chmod(0o755), offer(filepath.Dir(dir), made.Chown), made.Close())
}

// MatchAccess gives a file the owner and mode of the one that it is to replace.
func MatchAccess(path, model string) error {
	info, err := os.Stat(model)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	return errors.Join(adopt(model, file.Chown), file.Chmod(info.Mode().Perm()), file.Close())
}
