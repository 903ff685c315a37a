//go:build compat

package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var fullHash = regexp.MustCompile(`^[0-9a-f]{40}$`)

// releases returns the released trees, oldest first.
func releases(t *testing.T) (trees []tree) {
	for line := range strings.Lines(string(Must(os.ReadFile("releases"))(t))) {
		commit, _, _ := strings.Cut(line, "#")
		commit = strings.TrimSpace(commit)
		if commit == "" {
			continue
		}
		Equal(t, commit+" is a full hash", fullHash.MatchString(commit), true)
		trees = append(trees, tree{name: commit[:7], dir: checkOut(t, commit)})
	}
	Equal(t, "there is a release", len(trees) > 0, true)
	return trees
}

var checkouts memo[string]

// checkOut unpacks a commit from git. The folder is the same in every run, because Go's build cache goes by path.
func checkOut(t *testing.T, commit string) string {
	return checkouts.get(t, commit, func() string {
		archive := filepath.Join(t.TempDir(), "source.tar")
		r := run(exec.Command(need.Program(t, "git"), "-C", need.Root(), "archive", "--output", archive, commit))
		if r.code != 0 {
			t.Log(r.stderr)
			need.Missing(t, "the git history of "+commit)
		}
		cache := filepath.Join(Must(os.UserCacheDir())(t), "mir-keyd-releases")
		OK(t, os.MkdirAll(cache, 0o755))
		fresh := Must(os.MkdirTemp(cache, "unpacking"))(t)
		defer os.RemoveAll(fresh)
		output(t, exec.Command("tar", "-x", "-f", archive, "-C", fresh))
		dir := filepath.Join(cache, commit)
		if os.Rename(fresh, dir) == nil {
			return dir
		}
		// An earlier run left it, and another may be reading it.
		if r := run(exec.Command("diff", "-rq", fresh, dir)); r.code != 0 {
			t.Fatalf("%s differs from git; delete it\n%s%s", dir, r.stdout, r.stderr)
		}
		return dir
	})
}

func eachRelease(t *testing.T, test func(t *testing.T, released tree)) {
	t.Parallel()
	for _, released := range releases(t) {
		t.Run(released.name, func(t *testing.T) { test(t, released) })
	}
}

// upgrade is a step from a release to a later tree, on one engine.
type upgrade struct {
	from, to tree
	postgres bool
}

// newDatabase returns the setting for an empty database.
func (u upgrade) newDatabase(t *testing.T) string {
	if u.postgres {
		return PostgresURL(t)
	}
	return ""
}

// migrates reports whether the step changes the schema.
func (u upgrade) migrates(t *testing.T) bool { return len(u.to.scripts(t)) > len(u.from.scripts(t)) }

func onEachEngine(t *testing.T, from, to tree, test func(*testing.T, upgrade)) {
	t.Run(from.name+" to "+to.name, func(t *testing.T) {
		t.Parallel()
		EachEngine(t, func(t *testing.T, options database.Options) {
			t.Parallel()
			test(t, upgrade{from, to, options.URL != ""})
		})
	})
}

// eachUpgrade goes from every release to today, and from the first, whose schema it is written for, to the trial.
func eachUpgrade(t *testing.T, test func(*testing.T, upgrade)) {
	t.Parallel()
	all := releases(t)
	for _, released := range all {
		onEachEngine(t, released, today, test)
	}
	onEachEngine(t, all[0], trial(t), test)
}
