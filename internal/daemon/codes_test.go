package daemon

import (
	"encoding/json"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// codesInSource finds the codes that errors are made with, and those of verdicts, which ingestion passes on.
func codesInSource(t *testing.T) (codes []string) {
	code := regexp.MustCompile(`(?:\bErrorf\(\s*(?:http\.Status\w+|\d+),|\bUnavailable\(|\w +Code =|` +
		`httpapi\.Error\{[^}]*Code:)\s*"([A-Z_]+)"`)
	source := os.DirFS(need.Root())
	OK(t, fs.WalkDir(source, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := fs.ReadFile(source, path)
		for _, match := range code.FindAllSubmatch(text, -1) {
			codes = append(codes, string(match[1]))
		}
		return err
	}))
	slices.Sort(codes)
	return slices.Compact(codes)
}

func TestOpenAPIListsExactlyTheErrorCodesInTheSource(t *testing.T) {
	var description struct {
		Servers    []struct{ URL string }
		Components struct {
			Schemas struct {
				Error struct {
					Properties struct{ Code struct{ Enum []string } }
				}
			}
		}
	}
	OK(t, json.Unmarshal(openAPI, &description))
	Equal(t, "it has servers", len(description.Servers) > 0, true)

	listed := description.Components.Schemas.Error.Properties.Code.Enum
	used := codesInSource(t)
	for _, code := range slices.Concat(listed, used) {
		if !slices.Contains(listed, code) {
			t.Errorf("openapi.json lacks the code %s", code)
		}
		if !slices.Contains(used, code) {
			t.Errorf("openapi.json lists %s, which no error has", code)
		}
	}
}
