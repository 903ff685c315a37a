package vault_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gofrs/flock"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

var keyA, keyB = strings.Repeat("a1", 32), strings.Repeat("b2", 32)

func command(dir string, args ...string) vault.Source {
	return vault.Source{Command: &vault.Command{Setting: "master_key_command", Args: args, Dir: dir}}
}

func TestAFailingCommandIsExplainedAndNeverQuoted(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := OpenDatabase(t, database.Options{Dir: dir})
	WriteFile(t, dir, "plain", keyA)
	for cause, args := range map[string][]string{
		"was not found; install":     {"no-such-program", keyA},
		"(./absent) was not found":   {"./absent"},
		"permission denied":          {"./plain"},
		"exit status 3":              {"sh", "-c", "cat plain; cat plain >&2; exit 3"},
		"signal: killed":             {"sh", "-c", "cat plain; kill -9 $$"},
		"printed nothing":            {"sh", "-c", "cat plain >&2"},
		"bytes that are not a key":   {"echo", keyA, "$(no shell)"},
		"printed over 4096 bytes":    {"yes", keyA},
		"prints another key each ti": {"sh", "-c", "printf %064d $$"},
	} {
		_, err := vault.Open(t.Context(), db, command(dir, args...))
		Fails(t, err, "master_key_command", cause)
		Equal(t, cause+": quoted", strings.Contains(err.Error(), "a1a1"), false)
		Equal(t, cause+": passes for a key that is yet to be made", errors.Is(err, fs.ErrNotExist), false)
		OK(t, database.CheckEmpty(t.Context(), db))
	}
}

func TestACommandsOutputReadsLikeAKeyFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := OpenDatabase(t, database.Options{Dir: dir})
	Must(vault.Open(t.Context(), db, vault.Source{Text: keyA}))(t)
	for _, text := range []string{
		"\uFEFF" + strings.ToUpper(keyA) + "\r\n",
		strings.Repeat("oaGh", 10) + "oaE=\n",
		"\xff\xfe" + strings.Repeat("a\x001\x00", 32),
	} {
		WriteFile(t, dir, "key", text)
		Must(vault.Open(t.Context(), db, command(dir, "cat", "key")))(t)
	}
}

func TestAChildThatKeepsThePipeOpenIsEnded(t *testing.T) {
	t.Parallel()
	// The child's end shows in the lock that it inherits.
	const child = "exec 9>lock; flock 9; echo $0; sleep 20 & "
	for name, script := range map[string]string{"hangs": child + "wait", "exits": child + "exit"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			source := command(dir, "sh", "-c", script, keyA)
			if name == "hangs" {
				source.Command.Timeout = 500 * time.Millisecond
			}
			started := time.Now()
			err := source.Check(t.Context())
			if name == "hangs" {
				Fails(t, err, "timed out after 500ms")
			} else {
				OK(t, err)
			}
			lock := flock.New(filepath.Join(dir, "lock"))
			defer lock.Close()
			Eventually(t, "the child has ended", func() bool { return Must(lock.TryLock())(t) })
			Equal(t, "the child ran its course", time.Since(started) > 15*time.Second, false)
		})
	}
}

// follower is a process whose command prints the file "key", after another has rotated to keyB.
type follower struct {
	*vault.Vault
	db     *database.DB
	dir    string
	source vault.Source
}

func newFollower(t *testing.T) follower {
	f := follower{dir: t.TempDir()}
	f.db = OpenDatabase(t, database.Options{Dir: f.dir})
	other := Must(vault.Open(t.Context(), f.db, vault.Source{Text: keyA}))(t)
	Must(other.Ensure(t.Context(), "a", vault.RandomSecret))(t)

	WriteFile(t, f.dir, "key", keyA)
	f.source = command(f.dir, "sh", "-c", "printf x >>runs; cat key")
	f.Vault = Must(vault.Open(t.Context(), f.db, f.source))(t)
	Must(f.Get(t.Context(), f.db, "a"))(t)
	OK(t, f.Try(t.Context(), f.source))
	Equal(t, "runs before the rotation", f.runs(t), 1)
	OK(t, other.RotateTo(t.Context(), Must(vault.Given(keyB, ""))(t)))
	return f
}

func (f follower) runs(t *testing.T) int {
	return len(Must(os.ReadFile(filepath.Join(f.dir, "runs")))(t))
}

func TestCallersShareOneRunAfterARotation(t *testing.T) {
	t.Parallel()
	for _, printed := range []string{keyA, keyB} {
		f := newFollower(t)
		WriteFile(t, f.dir, "key", printed)
		var callers sync.WaitGroup
		for range 8 {
			callers.Go(func() {
				for range 3 {
					_, err := f.Get(t.Context(), f.db, "a")
					if errors.Is(err, vault.ErrWrongKey) != (printed == keyA) || err != nil && printed == keyB {
						t.Errorf("with the key %.2s: %v", printed, err)
					}
				}
			})
		}
		callers.Wait()
		Equal(t, "at most one more run, or two on a slow machine", f.runs(t) <= 3, true)

		WriteFile(t, f.dir, "key", keyB)
		OK(t, f.Try(t.Context(), f.source)) // a reload does not wait for the rest to end
		Must(f.Get(t.Context(), f.db, "a"))(t)
	}
}

func TestNoWriteTransactionWaitsForTheCommand(t *testing.T) {
	t.Parallel()
	f := newFollower(t)
	WriteFile(t, f.dir, "key", keyB)
	OK(t, f.Write(t.Context(), func(tx *database.Tx) error {
		before := f.runs(t)
		err := f.Put(t.Context(), tx, "b", []byte("secret b"))
		Equal(t, "runs inside the transaction", f.runs(t), before)
		return err
	}))
	Equal(t, "runs", f.runs(t), 2)
	reopened := Must(vault.Open(t.Context(), f.db, vault.Source{Text: keyB}))(t)
	Equal(t, "the secret", string(Must(reopened.Get(t.Context(), f.db, "b"))(t)), "secret b")
}
