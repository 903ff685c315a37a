package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestTempFiles(t *testing.T) {
	dir := t.TempDir()
	s := prepared(t, config.Replica{URL: dir})
	OK(t, s.Create(t.Context(), "a", nil))
	Equal(t, "again", s.Create(t.Context(), "a", nil), ErrExists)
	OK(t, os.WriteFile(filepath.Join(dir, tempPrefix+"fresh"), nil, 0o600))
	OK(t, os.WriteFile(filepath.Join(dir, tempPrefix+"stale"), nil, 0o600))
	for _, name := range []string{"a", tempPrefix + "stale"} {
		OK(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Now().Add(-2*staleAfter)))
	}
	Equal(t, "listing", listing(t, s), "[{a 0}]")
	left := Must(os.ReadDir(dir))(t)
	Equal(t, "files", len(left), 2)
	Equal(t, "kept", left[0].Name(), tempPrefix+"fresh")
}

func TestFilesArePrivateToTheOwner(t *testing.T) {
	parent := t.TempDir()
	owner := os.Geteuid()
	if owner == 0 && os.Chown(parent, 4321, 4321) == nil {
		owner = 4321
	}
	OK(t, prepared(t, config.Replica{URL: parent + "/copy"}).Create(t.Context(), "a", nil))
	for name, mode := range map[string]fs.FileMode{"copy": 0o700, "copy/a": 0o600} {
		info := Must(os.Stat(filepath.Join(parent, name)))(t)
		Equal(t, "mode", info.Mode().Perm(), mode)
		Equal(t, "owner", int(info.Sys().(*syscall.Stat_t).Uid), owner)
	}
}

func TestLinkReplacesNothing(t *testing.T) {
	t.Chdir(t.TempDir())
	OK(t, os.WriteFile("first", []byte("1"), 0o600))
	OK(t, os.WriteFile("second", []byte("2"), 0o600))
	OK(t, linkNoReplace("first", "a"))
	OK(t, linkNoReplace("first", "a")) // as NFS repeats it
	Equal(t, "taken", errors.Is(linkNoReplace("second", "a"), fs.ErrExist), true)
	Equal(t, "content", string(Must(os.ReadFile("a"))(t)), "1")
}

func TestHungDisk(t *testing.T) {
	dir := t.TempDir()
	pipe := filepath.Join(dir, "a")
	OK(t, syscall.Mkfifo(pipe, 0o600))
	s := prepared(t, config.Replica{URL: dir})
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	go func() {
		_, err := s.Get(ctx, "a")
		result <- err
	}()
	writer := Must(os.OpenFile(pipe, os.O_WRONLY, 0))(t) // returns once Get is reading
	defer writer.Close()
	cancel()
	Equal(t, "error", <-result, context.Canceled)
}
