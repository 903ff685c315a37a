package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
)

// answer is the output for one line of input, or why there is none.
type answer struct {
	line int
	text string
	err  error
}

// answerLines prints an answer to each value in order. A refused line does not
// stop the others.
func (a *app) answerLines(
	ctx context.Context, paths []string, noun string, work func([]jsonstream.Value) []answer,
) error {
	progress := a.progress(noun + "s")
	refused := 0
	err := a.eachInput(paths, func(name string, values *jsonstream.Splitter) error {
		empty := true
		err := jsonstream.Process(ctx, values, httpapi.MaxBatch, work, func(answers []answer) error {
			empty = false
			for _, one := range answers {
				switch {
				case one.err == nil:
					a.printf("%s", one.text)
				case httpapi.Public(one.err).Status == http.StatusServiceUnavailable: // every later line would fail too
					return fmt.Errorf("stopped at line %d: %w", one.line, one.err)
				default:
					refused++
					progress.Clear()
					a.sayf("%s:%d: %v", name, one.line, one.err)
				}
			}
			progress.Add(len(answers))
			return a.stdout.Flush()
		})
		if err == nil && empty {
			err = errors.New("it holds no " + noun)
		}
		return err
	})
	progress.Clear()
	if err == nil && refused > 0 {
		err = fmt.Errorf("%s refused; the others are done", count(refused, noun))
	}
	return err
}
