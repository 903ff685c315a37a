package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// eachInput is [app.eachFile] for files of JSON values.
func (a *app) eachInput(paths []string, use func(name string, values *jsonstream.Splitter) error) error {
	return a.eachFile(paths, func(name string, input io.Reader) error { return use(name, jsonstream.New(input)) })
}

// eachFile opens each file in turn; "-" or no file at all is standard input.
func (a *app) eachFile(paths []string, use func(name string, input io.Reader) error) error {
	if len(paths) == 0 {
		paths = []string{"-"}
	}
	for _, path := range paths { // first, so that a typo costs no half-done run
		if _, err := os.Stat(path); err != nil && path != "-" {
			return usagef("cannot read %s: %v", path, errors.Unwrap(err))
		}
	}
	for _, path := range paths {
		name := path
		input := a.stdin
		closeInput := func() error { return nil }
		switch {
		case path != "-":
			file, err := os.Open(path)
			if err != nil {
				return err
			}
			input, closeInput = file, file.Close
		case terminal.Is(os.Stdin):
			name = "stdin"
			input = io.NopCloser(input) // some systems let a terminal seek, to no effect
			a.sayf("Reading from the terminal; end with Ctrl-D.")
		default:
			name = "stdin"
		}
		if err := errors.Join(use(name, input), closeInput()); err != nil {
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
