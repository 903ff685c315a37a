package registry

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const killedSubjects = 12

// nthOfWriter is the same claim in every process.
func nthOfWriter(t testing.TB, writer, n int) *claim.Claim {
	return shop.Sign(t, claim.Event{
		Subject:  modelSubject(n % killedSubjects),
		Time:     epoch,
		Metadata: fmt.Appendf(nil, `{"n":%d,"writer":%d}`, n, writer),
	})
}

// writeUntilKilled prints how many of its claims have been acknowledged.
func writeUntilKilled(t *testing.T, task string) {
	var options database.Options
	var writer, n int
	Must(fmt.Sscanf(task, "%q %q %d %d", &options.Dir, &options.URL, &writer, &n))(t)
	l := newLedger(OpenDatabase(t, options), time.Now, tinyRuns)
	for {
		entries := make([]Entry, 1+rand.IntN(4))
		for i := range entries {
			entries[i] = entry(nthOfWriter(t, writer, n+i))
		}
		for _, outcome := range add(t, l, entries...) {
			OK(t, outcome.Err)
		}
		n += len(entries)
		fmt.Printf("acknowledged %d.\n", n)
	}
}

// A writer starts again at its first claim without an answer, which may have been stored.
func TestWritersKilledDuringMergesLoseNothing(t *testing.T) {
	const taskVariable = "KILLED_WRITER"
	if task := os.Getenv(taskVariable); task != "" {
		writeUntilKilled(t, task)
	}
	t.Parallel()
	arguments := []string{"-test.run=^" + t.Name() + "$", "-test.timeout=2m"}
	answers := regexp.MustCompile(`(?s).*acknowledged (\d+)\.`)
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := newLedger(OpenDatabase(t, options), time.Now, tinyRuns)
		merging := func() bool { return isMerging(t, l.db, "ids") || isMerging(t, l.db, "subjects") }
		var acknowledged [2]int
		for inMerge, rounds := 0, 0; inMerge < need.Size(2, 3, 20); rounds++ {
			Equal(t, "kills fall in merges", rounds < 100, true)
			var writers [2]*Process
			for i := range writers {
				command := exec.Command(Must(os.Executable())(t), arguments...)
				task := fmt.Sprintf("%s=%q %q %d %d", taskVariable, options.Dir, options.URL, i, acknowledged[i])
				command.Env = append(os.Environ(), task)
				writers[i] = StartProcess(t, command)
			}
			for _, p := range writers {
				p.Await(t, "it writes", func() bool { return strings.Contains(p.Output(), "acknowledged") })
			}
			writers[0].Await(t, "a merge is under way", merging)
			for _, i := range rand.Perm(len(writers)) {
				Equal(t, "exit code", writers[i].Stop(syscall.SIGKILL), -1)
				acknowledged[i] = Must(strconv.Atoi(answers.FindStringSubmatch(writers[i].Output())[1]))(t)
			}
			if merging() {
				inMerge++
			}
		}

		listed := map[string]int{}
		for n := range killedSubjects {
			seqs, _ := walk(t, l, "limit=200&subject="+modelSubject(n))
			Equal(t, "repeats in a listing", len(seqs), len(slices.Compact(slices.Sorted(slices.Values(seqs)))))
			for _, record := range Must(l.At(t.Context(), seqs))(t) {
				listed[record.ID()]++
			}
		}
		Equal(t, "different claims listed", int64(len(listed)), Must(l.Size(t.Context()))(t))
		for writer, count := range acknowledged {
			for n := range count {
				c := nthOfWriter(t, writer, n)
				Equal(t, "times listed", listed[c.ID()], 1)
				Equal(t, "by ID", string(Must(l.Get(t.Context(), c.ID()))(t).Claim), string(c.JSON()))
			}
		}
	})
}
