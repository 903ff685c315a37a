package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/cli/eventfile"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/signer"
)

// answer is the output for one request, or why there is none.
type answer struct {
	text string
	// known is set if the claim was there already.
	known    bool
	warnings []httpapi.Warning
	err      error
}

// answerFunc answers each of some requests.
type answerFunc func(context.Context, []signer.Request) []answer

// fileRun prints an answer to each event of some files, in order. A refused event does not stop the others.
type fileRun struct {
	*app
	// noun is what the files hold.
	noun    string
	options eventfile.Options
	// defaults has the domain and type of an event that names none.
	defaults signer.Request
	answer   answerFunc
	// oneAtATime is set if answer cannot be called concurrently.
	oneAtATime bool
	progress   terminal.Progress

	fresh, known, refused int
	warnings              warningCounts
}

func (r *fileRun) files(ctx context.Context, paths []string) error {
	err := r.eachFile(paths, func(name string, input io.Reader) error { return r.file(ctx, name, input) })
	r.progress.Clear()
	for _, line := range r.warnings.leftOut() {
		r.sayf("warning: %s", line)
	}
	return err
}

// maxBatches keeps the batches that are under way well within the ledger's queue.
const maxBatches = 8

// file answers several batches at a time. Whatever stops it, it finishes and prints those that it has begun, so
// that no claim is stored without being shown and counted.
func (r *fileRun) file(ctx context.Context, name string, input io.Reader) error {
	reading, stopReading := context.WithCancel(ctx)
	defer stopReading()
	incoming := make(chan *batch)
	go r.read(reading, input, incoming)

	width := min(runtime.GOMAXPROCS(0)+1, maxBatches)
	if r.oneAtATime {
		width = 1
	}
	var begun []*batch
	var readErr, answerErr error
	empty := true
	finishOldest := func() {
		answerErr = cmp.Or(answerErr, r.print(name, begun[0]))
		begun = begun[1:]
	}
	for readErr == nil && answerErr == nil {
		var oldestDone chan struct{}
		if len(begun) > 0 {
			oldestDone = begun[0].done
		}
		select {
		case <-ctx.Done():
			readErr = ctx.Err()
		case <-oldestDone:
			finishOldest()
		case next := <-incoming:
			for _, note := range next.notes {
				r.progress.Clear()
				r.sayf("note: %s: %s", name, note)
			}
			// Of two events under one idempotency key, the earlier must reach the ledger first.
			for len(begun) == width || slices.ContainsFunc(begun, next.sharesKey) {
				finishOldest()
			}
			readErr = next.err
			if len(next.events) > 0 && answerErr == nil {
				empty = false
				begun = append(begun, next)
				go next.work(context.WithoutCancel(ctx), r.answer)
			}
		}
	}
	for len(begun) > 0 {
		finishOldest()
	}

	switch {
	case answerErr != nil:
		return answerErr
	case !errors.Is(readErr, io.EOF):
		return readErr
	case empty:
		return errors.New("it holds no " + r.noun)
	}
	return nil
}

// read sends batches, the last of which has an error. It may block on its input for ever.
func (r *fileRun) read(ctx context.Context, input io.Reader, batches chan<- *batch) {
	send := func(b *batch) bool {
		select {
		case batches <- b:
			return b.err == nil
		case <-ctx.Done():
			return false
		}
	}
	events, err := eventfile.Open(ctx, input, r.options)
	if err != nil {
		send(&batch{err: err})
		return
	}
	for more := send(&batch{notes: events.Notes}); more; {
		some, err := events.Next(httpapi.MaxBatch)
		more = send(newBatch(some, r.defaults, err))
	}
}

// print waits for a batch's answers, and prints and counts them. It fails if every later event would fail too.
func (r *fileRun) print(name string, b *batch) error {
	<-b.done
	var stop error
	for i, one := range b.answers {
		line := b.events[i].Line
		switch {
		case one.err == nil:
			r.accept(name, line, one)
		case httpapi.Public(one.err).Status != http.StatusServiceUnavailable:
			r.refused++
			r.progress.Clear()
			r.sayf("%s:%d: %v", name, line, one.err)
		case stop == nil:
			stop = fmt.Errorf("stopped at line %d: %w", line, one.err)
		}
	}
	r.progress.Add(len(b.answers))
	return cmp.Or(stop, r.stdout.Flush())
}

func (r *fileRun) accept(name string, line int, one answer) {
	if one.known {
		r.known++
	} else {
		r.fresh++
	}
	if one.text != "" {
		r.printf("%s", one.text)
	}
	for _, warning := range one.warnings {
		if r.warnings.add(warning) {
			r.progress.Clear()
			r.sayf("%s:%d: warning: %s", name, line, warning.Message)
		}
	}
}
