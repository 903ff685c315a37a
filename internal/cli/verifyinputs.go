package cli

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/mir-keyd/mir-keyd/internal/cli/claimfile"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// verifyInput is one argument of verify, which reads it for retractions before it verifies it.
type verifyInput struct {
	path, name string
	// start and whole are set for an input that cannot be opened again: see [claimfile.Preview].
	start func() io.Reader
	whole io.Reader
}

// eachInputAfterRetractions is [app.eachInput], once the retractions of all inputs are known.
func (a *app) eachInputAfterRetractions(
	ctx context.Context, paths []string, retractions *claimfile.Retractions,
	use func(name string, values *jsonstream.Splitter) error,
) error {
	if len(paths) == 0 {
		paths = []string{"-"}
	}
	inputs := make([]verifyInput, len(paths))
	for i, path := range paths {
		inputs[i] = verifyInput{path: path, name: path}
		if _, err := os.Stat(path); err != nil && path != "-" {
			return a.eachInput(paths, use) // which says what is wrong
		}
	}
	for i := range inputs {
		input := &inputs[i]
		if input.path == "-" && !terminal.Is(os.Stdin) {
			input.name = "stdin"
			input.start, input.whole = claimfile.Preview(ctx, os.Stdin)
		} else if info, err := os.Stat(input.path); err == nil && info.Mode()&os.ModeNamedPipe != 0 {
			file, err := os.Open(input.path)
			if err != nil {
				return err
			}
			defer file.Close()
			input.start, input.whole = claimfile.Preview(ctx, file)
		}
	}

	for _, input := range inputs {
		input.preview(ctx, retractions.Gather)
	}
	for _, input := range inputs {
		input.preview(ctx, retractions.Match)
	}
	for _, input := range inputs {
		if input.whole == nil {
			if err := a.eachInput([]string{input.path}, use); err != nil {
				return err
			}
		} else if err := use(input.name, jsonstream.New(input.whole)); err != nil {
			return fmt.Errorf("%s: %w", input.name, err)
		}
	}
	return nil
}

// preview passes over what it cannot read, which verifying reports.
func (input verifyInput) preview(ctx context.Context, read func(context.Context, *jsonstream.Splitter)) {
	if input.start != nil {
		read(ctx, jsonstream.New(input.start()))
		return
	}
	if info, err := os.Stat(input.path); err != nil || !info.Mode().IsRegular() {
		return
	}
	if file, err := os.Open(input.path); err == nil {
		defer file.Close()
		read(ctx, jsonstream.New(file))
	}
}
