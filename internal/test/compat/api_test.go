//go:build compat

package compat

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
)

var exports memo[string]

// exported returns a file with the tree's Go API.
func (tr tree) exported(t *testing.T) string {
	return exports.get(t, tr.name, func() string {
		path := filepath.Join(scratch, tr.name+".api")
		output(t, tr.tool(t, need.Program(t, "apidiff"), "-m", "-w", path, module))
		return path
	})
}

// incompatible returns apidiff's findings. Its exit code is 0 whether or not there are any.
func incompatible(t *testing.T, from, to tree) string {
	compare := to.tool(t, need.Program(t, "apidiff"), "-m", "-incompatible", from.exported(t), to.exported(t))
	return strings.TrimSpace(output(t, compare))
}

func TestNoExportedNameHasChanged(t *testing.T) {
	eachRelease(t, func(t *testing.T, released tree) {
		if changes := incompatible(t, released, today); changes != "" {
			t.Errorf("incompatible with %s:\n%s", released.name, changes)
		}
	})
}
