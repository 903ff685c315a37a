// Package eventfile reads the events in whatever a user has saved: JSON Lines, a JSON array, or CSV with a
// header row. A claim is for good, so what could mean two things is refused.
package eventfile

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/text/typo"
	"github.com/mir-keyd/mir-keyd/signer"
)

// Event is one row or JSON value.
type Event struct {
	Line    int
	Request signer.Request
	// Warnings are doubts about how it was written, which the signer cannot see.
	Warnings []httpapi.Warning
	// Err says why there is no request.
	Err error
}

// Options say how to read.
type Options struct {
	CodePage sheet.CodePage
	// UsersOnly spares a caller who wants only users the faults of a row's other cells.
	UsersOnly bool
}

// Reader reads one file.
type Reader struct {
	// Notes say what was made of the start of the file.
	Notes []string

	usersOnly bool
	// Only one of these is set.
	values *jsonstream.Splitter
	table  *table
}

// Open tells the format from the content. It reads CSV that is in a regular file to its end first, so that a fault
// which stops the reading costs no half-done run.
func Open(ctx context.Context, input io.Reader, options Options) (*Reader, error) {
	file, ok := input.(io.Seeker)
	if !ok {
		return open(input, options)
	}
	start, seekErr := file.Seek(0, io.SeekCurrent)
	r, err := open(input, options)
	if seekErr != nil || err != nil || r.table == nil {
		return r, err
	}

	for err == nil && ctx.Err() == nil {
		_, _, err = r.table.nextRow()
	}
	if !errors.Is(err, io.EOF) {
		return nil, errors.Join(err, ctx.Err())
	}
	if _, err := file.Seek(start, io.SeekStart); err != nil {
		return nil, err
	}
	return open(input, options)
}

func open(input io.Reader, options Options) (*Reader, error) {
	text := bufio.NewReaderSize(textfile.NewLineReader(input), sheet.MaxRow)
	found, err := detect(text)
	if err != nil {
		return nil, err
	}
	if found.isJSON {
		return &Reader{values: jsonstream.New(text), usersOnly: options.UsersOnly}, nil
	}

	_, _ = text.Discard(found.offset) // it has been peeked
	t := &table{
		rows:      sheet.NewReader(text, len(found.above), found.separator, options.CodePage),
		separator: found.separator,
		titles:    found.titles,
		usersOnly: options.UsersOnly,
	}
	first, err := t.rows.Next()
	if err != nil {
		return nil, err
	}
	t.header, err = parseHeader(first)
	if err != nil {
		return nil, err
	}

	for i, line := range found.above {
		if t.header.fits(sheet.Split(line, found.separator)) {
			return nil, fmt.Errorf("line %d: an event stands above the header, as after sorting; "+
				"move line %d to the top", i+1, first.Line)
		}
	}

	r := &Reader{table: t}
	if len(found.titles) > 0 {
		r.Notes = append(r.Notes, fmt.Sprintf("the header is on line %d; what is above it is not read", first.Line))
	}
	if t.header.recased && !options.UsersOnly {
		r.Notes = append(r.Notes, `the names after "metadata." are signed in the letter case of the header`)
	}
	return r, nil
}

// Next returns up to limit events, or fewer rather than wait for more input. At the end it returns [io.EOF].
func (r *Reader) Next(limit int) ([]Event, error) {
	if r.table != nil {
		return r.table.next(limit)
	}
	values, err := r.values.Next(limit)
	events := make([]Event, len(values))
	for i, value := range values {
		events[i].Line = value.Line
		events[i].Request, events[i].Err = signer.ParseRequest(value.Text)
		if events[i].Err != nil {
			events[i].Err = explainJSON(value, events[i].Err)
		}
		events[i].doubtAccents(r.usersOnly)
	}
	return events, err
}

// explainJSON prefers a fault in the syntax, with its place in the file, to what the signer made of it.
func explainJSON(value jsonstream.Value, refusal error) error {
	if len(value.Text) > httpapi.MaxBody {
		return refusal
	}
	fault := typo.InJSON(value.Text)
	if fault == nil {
		return refusal
	}
	if fault.Line == 1 {
		fault.Column += value.Column - 1
	}
	fault.Line += value.Line - 1

	more := bytes.Count(bytes.TrimSpace(value.Text), []byte("\n"))
	if more == 0 {
		return httpapi.Invalid("", "column %d: %s", fault.Column, fault.Cause)
	}
	return httpapi.Invalid("", "%v (lines %d to %d are refused as one)", fault, value.Line, value.Line+more)
}
