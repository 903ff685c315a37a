package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// eachInput opens each file in turn; "-" or no file at all is standard input.
func (a *app) eachInput(paths []string, use func(name string, values *jsonstream.Splitter) error) error {
	if len(paths) == 0 {
		paths = []string{"-"}
	}
	for _, path := range paths { // first, so that a typo costs no half-done run
		if _, err := os.Stat(path); err != nil && path != "-" {
			return usagef("cannot read %s: %v", path, errors.Unwrap(err))
		}
	}
	for _, path := range paths {
		name := "stdin"
		input := io.NopCloser(a.stdin)
		if path != "-" {
			file, err := os.Open(path)
			if err != nil {
				return err
			}
			name, input = path, file
		} else if terminal.Is(os.Stdin) {
			a.sayf("Reading JSON from the terminal; end with Ctrl-D.")
		}
		if err := errors.Join(use(name, jsonstream.New(input)), input.Close()); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// progress counts lines of a result, unless these scroll by on the terminal anyway.
func (a *app) progress(unit string) terminal.Progress {
	if terminal.Is(os.Stdout) {
		return terminal.Progress{}
	}
	return terminal.NewProgress(a.stderr, unit)
}
