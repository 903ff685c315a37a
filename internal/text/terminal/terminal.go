// Package terminal keeps text from claims and remote servers from acting on the
// user's terminal, and shows progress where someone is watching.
package terminal

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// isControl reports whether r controls a terminal or reorders text, instead of showing.
func isControl(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxASCII && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// Line returns text as one harmless line, with control characters spelt out.
// Compact JSON keeps its meaning.
func Line(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, isControl) {
		return text
	}
	var out strings.Builder
	for _, r := range text {
		if isControl(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

// Excerpt is [Line] for a remote server's text that is to be stored: it is bounded,
// and free of the NUL bytes and invalid UTF-8 that PostgreSQL refuses.
func Excerpt(text string) string { return Line(fmt.Sprintf("%.500s", text)) }

// Is reports whether a stream is a terminal.
func Is(stream io.Writer) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Progress counts work on a terminal. Anywhere else it writes nothing.
type Progress struct{ bar *progressbar.ProgressBar }

// NewProgress returns a count of some unit, such as "claims".
func NewProgress(w io.Writer, unit string) Progress { return NewBar(w, unit, -1) }

// NewBar is [NewProgress] for work whose total is known.
func NewBar(w io.Writer, unit string, total int64) Progress {
	if !Is(w) || total == 0 {
		return Progress{}
	}
	return Progress{bar: progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(w),
		progressbar.OptionSetDescription(unit),
		progressbar.OptionShowCount(),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
		progressbar.OptionSpinnerType(14),
		progressbar.OptionSetSpinnerChangeInterval(0),
	)}
}

// Add counts n more.
func (p Progress) Add(n int) {
	if p.bar != nil {
		_ = p.bar.Add(n)
	}
}

// Clear makes room for a message; the next Add draws the count again.
func (p Progress) Clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
