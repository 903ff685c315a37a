//go:build compat

package compat

import (
	"fmt"
	"maps"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// surface is all that a user can rely on, as a set of lines such as "flag mir-keyd rotate --wait (bool)".
type surface map[string]bool

func (s surface) add(format string, args ...any) { s[fmt.Sprintf(format, args...)] = true }

var surfaces memo[surface]

// surface asks the tree's own programs and source, so that there is no list to keep.
func (tr tree) surface(t *testing.T) surface {
	return surfaces.get(t, tr.name, func() surface {
		s := surface{}
		for line := range strings.Lines(output(t, exec.Command(tr.helper(t, "describe")))) {
			s[strings.TrimSpace(line)] = true
		}
		s.addNamesInSource(t, tr)
		s.addSchema(t, tr)
		s.addTour(t, tr)
		s.addCertificateMetrics(t, tr)
		return s
	})
}

var (
	jsonTag  = regexp.MustCompile(`json:"(\w+)`)
	variable = regexp.MustCompile(`"(MIR_KEYD_\w+)"`)
)

// addNamesInSource covers the members that no answer of the tour happens to have, and those of stored JSON.
func (s surface) addNamesInSource(t *testing.T, tr tree) {
	inProgram := strings.Fields(output(t, tr.tool(t, "go", "list", "-deps", "./cmd/...")))
	for file, text := range tr.files(t, "", ".go") {
		if !slices.Contains(inProgram, path.Join(module, path.Dir(file))) {
			continue
		}
		for _, match := range jsonTag.FindAllStringSubmatch(text, -1) {
			s.add("member %s in the source", match[1])
		}
		for _, match := range variable.FindAllStringSubmatch(text, -1) {
			s.add("variable %s", match[1])
		}
	}
}

// gone returns what an earlier surface has and a later one lacks.
func gone(earlier, later surface) (lines []string) {
	for _, line := range slices.Sorted(maps.Keys(earlier)) {
		if !later[line] && !later.movesSince(earlier, line) {
			lines = append(lines, line)
		}
	}
	return lines
}

func TestNothingHasGone(t *testing.T) {
	eachRelease(t, func(t *testing.T, released tree) {
		if lines := gone(released.surface(t), today.surface(t)); len(lines) > 0 {
			t.Errorf("gone since %s:\n%s", released.name, strings.Join(lines, "\n"))
		}
	})
}

// A rename is a removal that still compiles.
func TestTheGateNoticesWhatIsRemoved(t *testing.T) {
	t.Parallel()
	released := releases(t)[0]
	broken := today.renamed(t, map[string]string{
		"SubjectHMAC":       "SubjectKeyed",
		`"drop-tokens"`:     `"no-tokens"`,
		`toml:"log_format"`: `toml:"log_style"`,
		`"GET /healthz"`:    `"GET /alive"`,
		`"platform"`:        `"system"`,
		`json:"logSize"`:    `json:"size"`,
		`"ledger_claims"`:   `"claims"`,
		"all_change":        "every_change",
	})
	Contains(t, incompatible(t, released, broken), "claim.SubjectHMAC: removed")
	Contains(t, strings.Join(gone(released.surface(t), broken.surface(t)), "\n"),
		"flag mir-keyd restore --drop-tokens (bool)",
		"setting log_format (string)",
		"route GET /healthz answers 200 on the local listener",
		"member .platform of mir-keyd version",
		"member .logSize of GET /v1/hints",
		"metric mir_ledger_claims",
		"column seen_domains.all_change (BIGINT) on SQLite",
		"column seen_domains.all_change (bigint) on PostgreSQL",
		"migration 1 as released",
	)
}
