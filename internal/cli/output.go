package cli

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// report prints value under --json, and otherwise calls plain.
func report[T any](a *app, value T, plain func()) {
	if a.json {
		a.printf("%s", httpapi.Marshal(value))
	} else {
		plain()
	}
}

// table prints rows in aligned columns.
func (a *app) table(indent string, rows [][]string) {
	aligned := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = terminal.Line(cell)
		}
		fmt.Fprintln(aligned, indent+strings.Join(row, "\t"))
	}
	_ = aligned.Flush() // into stdout's buffer, whose Flush reports a failure
}

// list prints each line behind a label.
func (a *app) list(label string, lines []string) {
	for _, line := range lines {
		a.printf("%s%s", label, line)
	}
}

// when formats a time that may be absent.
func when(t *time.Time) string {
	if t == nil {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}

// count returns "1 claim" or "2 claims".
func count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// failIf turns a result that has been printed into exit code 1.
func failIf(failed bool) error {
	if failed {
		return errReported
	}
	return nil
}

// printf prints one line of the result. Its arguments cannot act on the terminal.
func (a *app) printf(format string, args ...any) {
	_, _ = a.stdout.WriteString(terminal.Line(fmt.Sprintf(format, args...)) + "\n") // Flush reports a failure
}

// sayf prints one line that is no part of the result.
func (a *app) sayf(format string, args ...any) {
	_ = a.stdout.Flush()
	fmt.Fprintln(a.stderr, terminal.Line(fmt.Sprintf(format, args...)))
}
