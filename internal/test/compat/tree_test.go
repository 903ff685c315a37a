//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const (
	module     = "github.com/mir-keyd/mir-keyd"
	migrations = "internal/database/migrations/"
)

// scratch holds what is built, for the whole run.
var scratch string

func TestMain(m *testing.M) {
	var err error
	scratch, err = os.MkdirTemp("", "compat")
	if err != nil {
		panic(err)
	}
	code := Run(m)
	_ = os.RemoveAll(scratch)
	os.Exit(code)
}

// tree is one version of the source.
type tree struct {
	name string
	dir  string
	// changes replaces or adds files, by their path in the tree, without touching the disk.
	changes map[string]string
}

var today = tree{name: "today", dir: need.Root()}

// memo computes each value once a run, however many tests ask for it at a time.
type memo[T any] struct{ entries sync.Map }

func (m *memo[T]) get(t *testing.T, key string, compute func() T) T {
	t.Helper()
	type entry struct {
		sync.Mutex
		value *T
	}
	stored, _ := m.entries.LoadOrStore(key, new(entry))
	e := stored.(*entry)
	e.Lock()
	defer e.Unlock()
	if e.value == nil {
		e.value = new(compute())
	}
	return *e.value
}

// output runs a tool that must succeed.
func output(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	r := run(command)
	if r.code != 0 {
		t.Fatalf("%s: exit %d\n%.2000s%.2000s", command, r.code, r.stdout, r.stderr)
	}
	return r.stdout
}

// files returns the text of each file under dir that ends in suffix, by its path in the tree. Tests are left out.
func (tr tree) files(t *testing.T, dir, suffix string) map[string]string {
	found := map[string]string{}
	wanted := func(path string) bool {
		isTest := strings.HasSuffix(path, "_test.go") || strings.HasPrefix(path, "internal/test/")
		return strings.HasPrefix(path, dir) && strings.HasSuffix(path, suffix) && !isTest
	}
	OK(t, fs.WalkDir(os.DirFS(tr.dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && wanted(path) {
			found[path] = string(Must(os.ReadFile(filepath.Join(tr.dir, path)))(t))
		}
		return err
	}))
	for path, text := range tr.changes {
		if wanted(path) {
			found[path] = text
		}
	}
	return found
}

// scripts returns the migrations in order.
func (tr tree) scripts(t *testing.T) (scripts []string) {
	files := tr.files(t, migrations, ".sql")
	for _, path := range slices.Sorted(maps.Keys(files)) {
		scripts = append(scripts, files[path])
	}
	return scripts
}

// tool returns a command that sees the tree with its changes.
func (tr tree) tool(t *testing.T, name string, args ...string) *exec.Cmd {
	dir := t.TempDir()
	replace := map[string]string{}
	for path, text := range tr.changes {
		replace[filepath.Join(tr.dir, path)] = WriteFile(t, dir, path, text)
	}
	overlay := Must(json.Marshal(map[string]map[string]string{"Replace": replace}))(t)
	command := exec.Command(name, args...)
	command.Dir = tr.dir
	flags := "GOFLAGS=-buildvcs=false -overlay=" + WriteFile(t, dir, "overlay.json", overlay)
	command.Env = append(command.Environ(), flags, "GOWORK=off")
	return command
}

var built memo[string]

func (tr tree) build(t *testing.T, pkg string) string {
	return built.get(t, tr.name+pkg, func() string {
		path := filepath.Join(scratch, tr.name, filepath.Base(pkg))
		output(t, tr.tool(t, "go", "build", "-ldflags=-s -w", "-o", path, pkg))
		return path
	})
}

// program returns the tree's mir-keyd.
func (tr tree) program(t *testing.T) string { return tr.build(t, "./cmd/mir-keyd") }

// helper builds a program from testdata against the tree's packages.
func (tr tree) helper(t *testing.T, name string) string {
	pkg := "./internal/test/" + name
	changes := map[string]string{pkg + "/main.go": readTestdata(t, name+"/main.go")}
	maps.Copy(changes, tr.changes)
	return tree{tr.name, tr.dir, changes}.build(t, pkg)
}

func readTestdata(t *testing.T, name string) string {
	return string(Must(os.ReadFile(filepath.Join("testdata", name)))(t))
}

// trial is today's tree with a slow migration that changes data, so that the drills have work whatever the schema.
func trial(t *testing.T) tree {
	return tree{"trial", today.dir, map[string]string{migrations + "001_trial.sql": readTestdata(t, "trial.sql")}}
}

// carelessTrial is trial as it would be if no migration stopped older writers.
func carelessTrial(t *testing.T) tree {
	scripts := trial(t).files(t, migrations, ".sql")
	for path, script := range scripts {
		scripts[path] = strings.ReplaceAll(script, "-- mir-keyd: stop older writers", "--")
	}
	return tree{"careless", today.dir, scripts}
}

// renamed returns the tree with names replaced throughout the program. Each must occur.
func (tr tree) renamed(t *testing.T, names map[string]string) tree {
	sources := tr.files(t, "", ".go")
	maps.Copy(sources, tr.files(t, migrations, ".sql"))
	changes := map[string]string{}
	for old, name := range names {
		found := false
		for path, text := range sources {
			if strings.Contains(text, old) {
				sources[path] = strings.ReplaceAll(text, old, name)
				changes[path] = sources[path]
				found = true
			}
		}
		Equal(t, fmt.Sprintf("the source has %s", old), found, true)
	}
	return tree{"renamed", tr.dir, changes}
}
