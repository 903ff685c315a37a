package config

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

// Where the file is looked for.
const (
	PathVariable = "MIR_KEYD_CONFIG"
	LocalPath    = "mir-keyd.toml"
	SystemPath   = "/etc/mir-keyd/mir-keyd.toml"
)

// Error is a fault in the configuration, which the operator must correct.
type Error struct{ Err error }

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an [*Error].
func Errorf(format string, args ...any) error { return &Error{fmt.Errorf(format, args...)} }

// Find returns the file that is named or, failing that, the first that exists.
// It returns "" if there is none.
func Find(named string) string {
	named = cmp.Or(named, os.Getenv(PathVariable))
	if named != "" {
		return named
	}
	for _, path := range []string{LocalPath, SystemPath} {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			return path
		}
	}
	return ""
}

// Load reads and checks a file. Every failure is an [*Error].
func Load(path string) (*Config, error) {
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, Errorf(`%s does not exist; write it with "mir-keyd init --domain example.com"`, path)
	}
	if err != nil {
		return nil, &Error{err}
	}
	return Parse(text, path)
}

// Parse is [Load] for text that is, or will be, at path.
func Parse(text []byte, path string) (*Config, error) {
	c := &Config{Registry: Registry{RateLimit: 60, PartnerRateLimit: 6000, Quota: 1_000_000}}
	if err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(c); err != nil {
		return nil, &Error{explainDecoding(path, text, err)}
	}
	var err error
	c.Path, err = filepath.Abs(path)
	if err != nil {
		return nil, &Error{err}
	}

	check := checker{Config: c, shownPath: path}
	check.all()
	if len(check.problems) > 0 {
		return nil, &Error{errors.Join(check.problems...)}
	}
	return c, nil
}

// explainDecoding gives positions but never quotes the file, which may hold a password.
func explainDecoding(path string, text []byte, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		var problems []error
		for _, one := range unknown.Errors {
			line, _ := one.Position()
			key := strings.Join(one.Key(), ".")
			problems = append(problems, fmt.Errorf("%s:%d: unknown key %q; %s", path, line, key, adviseOnKey(key)))
		}
		return errors.Join(problems...)
	}

	message := strings.TrimPrefix(err.Error(), "toml: ")
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", path, message)
	}
	line, column := syntax.Position()
	if fault := typo.InLine(text, line, column); fault != nil {
		return fmt.Errorf("%s:%d: column %d: %s", path, fault.Line, fault.Column, fault.Cause)
	}
	key := strings.ToLower(strings.Join(syntax.Key(), "."))
	if form, known := forms()[key]; known && strings.HasPrefix(message, "cannot ") {
		message = key + " must be " + form
	}
	if strings.Contains(message, "unexpected character") {
		message += "; is a text missing its quotes?"
	}
	return fmt.Errorf("%s:%d: %s", path, line, message)
}

// Keys returns every section and key, with dots between the levels.
func Keys() []string { return slices.Sorted(maps.Keys(forms())) }

// forms maps each key to how its value is written.
func forms() map[string]string {
	found := map[string]string{}
	var walk func(prefix string, section reflect.Type)
	walk = func(prefix string, section reflect.Type) {
		for field := range section.Fields() {
			name := field.Tag.Get("toml")
			if name == "" || name == "-" {
				continue
			}
			list := field.Type.Kind() == reflect.Slice
			inner := field.Type
			for inner.Kind() == reflect.Slice || inner.Kind() == reflect.Pointer {
				inner = inner.Elem()
			}
			key := prefix + name
			isText := reflect.PointerTo(inner).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
			isSection := inner.Kind() == reflect.Struct && !isText
			switch {
			case isSection && list:
				found[key] = "written as [[" + key + "]]"
			case isSection:
				found[key] = "written as [" + key + "]"
			case list:
				found[key] = `a list of strings, such as ["…"]`
			case inner.Kind() == reflect.Bool:
				found[key] = "true or false, without quotes"
			case inner.Kind() == reflect.Int:
				found[key] = "a whole number, without quotes"
			default:
				found[key] = "a string in quotes"
			}
			if isSection {
				walk(key+".", inner)
			}
		}
	}
	walk("", reflect.TypeFor[Config]())
	return found
}
