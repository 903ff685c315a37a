//go:build compat

package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"testing"
)

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return value
}

// flatten returns every value of a JSON text by its path. An array stands for its length.
func flatten(t *testing.T, text string) map[string]string {
	values := map[string]string{}
	var walk func(path string, value json.RawMessage)
	walk = func(path string, value json.RawMessage) {
		switch {
		case bytes.HasPrefix(value, []byte("{")):
			values[path] = "an object"
			for name, member := range decode[map[string]json.RawMessage](t, string(value)) {
				walk(path+step(name), member)
			}
		case bytes.HasPrefix(value, []byte("[")):
			items := decode[[]json.RawMessage](t, string(value))
			values[path] = fmt.Sprint(len(items), " items")
			for n, item := range items {
				walk(fmt.Sprintf("%s[%d]", path, n), item)
			}
		default:
			values[path] = string(value)
		}
	}
	walk("", decode[json.RawMessage](t, text))
	return values
}

var (
	memberName = regexp.MustCompile(`^[A-Za-z_]\w*$`)
	subscript  = regexp.MustCompile(`\[(\d+|"[^"]*")\]`)
)

// step writes a name that is data, such as a domain or a date, as a subscript.
func step(name string) string {
	if memberName.MatchString(name) {
		return "." + name
	}
	return "[" + strconv.Quote(name) + "]"
}

// members returns the paths of a JSON text without their subscripts.
func members(t *testing.T, text string) (paths []string) {
	for path := range flatten(t, text) {
		if path != "" {
			paths = append(paths, subscript.ReplaceAllString(path, "[]"))
		}
	}
	return paths
}

// mayChange matches what an upgrade or the clock may change. A cursor may get a new version, if the old one works.
var mayChange = regexp.MustCompile(`\.(cursor|checkedAt|lastSeen|lastUsed|message)$`)

// stillSays fails the test unless a later answer has every value of an earlier one. It may have more members.
func stillSays(t *testing.T, what, later, earlier string) {
	t.Helper()
	got := flatten(t, later)
	want := flatten(t, earlier)
	for _, path := range slices.Sorted(maps.Keys(want)) {
		if got[path] != want[path] && !mayChange.MatchString(path) {
			t.Fatalf("%s: %s is %q, but was %q", what, path, got[path], want[path])
		}
	}
}
