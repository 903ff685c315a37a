package cli

import (
	"bufio"
	"context"
	"errors"
	"io"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/signer"
)

func newTestRun(stdin io.Reader, answerAll answerFunc) (run *fileRun, stdout, stderr *strings.Builder) {
	stdout, stderr = new(strings.Builder), new(strings.Builder)
	a := &app{stdin: stdin, stdout: bufio.NewWriter(stdout), stderr: stderr}
	return &fileRun{app: a, answer: answerAll}, stdout, stderr
}

func TestAnInterruptedRunCountsAllThatItStored(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	idle, writer := io.Pipe()
	defer writer.Close()
	var stored atomic.Int64
	run, stdout, _ := newTestRun(io.MultiReader(strings.NewReader("userId\n"+strings.Repeat("u\n", 5000)), idle),
		func(ctx context.Context, requests []signer.Request) []answer {
			interrupt()
			stored.Add(int64(len(requests)))
			answers := make([]answer, len(requests))
			for i := range answers {
				answers[i] = answer{text: "claim", err: ctx.Err()}
			}
			return answers
		})
	err := run.files(ctx, nil)
	printed := strings.Count(stdout.String(), "\n")
	if !errors.Is(err, context.Canceled) || run.fresh != int(stored.Load()) || printed != run.fresh {
		t.Errorf("%v: stored %d, counted %d, printed %d", err, stored.Load(), run.fresh, printed)
	}
}

func TestBatchesUnderOneKeyAreAnsweredInTurn(t *testing.T) {
	var working atomic.Int64
	input := strings.NewReader("userId,idempotencyKey\n" + strings.Repeat("u,k\n", 6*httpapi.MaxBatch))
	run, _, _ := newTestRun(input, func(_ context.Context, requests []signer.Request) []answer {
		if working.Add(1) > 1 {
			t.Error("two batches under one key are answered at once")
		}
		defer working.Add(-1)
		for range 200_000 { // every chance for the next batch to begin
			runtime.Gosched()
		}
		return make([]answer, len(requests))
	})
	if err := run.files(t.Context(), nil); err != nil {
		t.Fatal(err)
	}
}

func TestRepeatedWarningsAreCountedButNotAllShown(t *testing.T) {
	run, _, stderr := newTestRun(strings.NewReader("userId\n"+strings.Repeat("u\n", 3000)+"v\n"),
		func(_ context.Context, requests []signer.Request) []answer {
			answers := make([]answer, len(requests))
			for i, request := range requests {
				answers[i].warnings = []httpapi.Warning{{Message: "about " + request.UserID}}
			}
			return answers
		})
	if err := run.files(t.Context(), nil); err != nil {
		t.Fatal(err)
	}
	const end = "stdin:101: warning: about u\nstdin:3002: warning: about v\nwarning: 2900 more, not shown: about u\n"
	if !strings.HasSuffix(stderr.String(), end) || run.warnings.total != 3001 {
		t.Errorf("%d warnings: %.6000s", run.warnings.total, stderr)
	}
}
