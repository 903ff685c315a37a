// Package sheet reads the rows of a CSV file in bounded memory, as spreadsheets and exports write them.
//
// encoding/csv would not do: it has no bound on a row, does not say which cells were quoted, and takes ="007" only
// in a mode that also reads past a quote that is never closed.
package sheet

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
)

// MaxRow bounds a row, in bytes.
const MaxRow = 64 << 10

// Separators are the characters that may stand between cells.
const Separators = ",;\t|"

// Cell is one value.
type Cell struct {
	Text string
	// Padded is set if spaces were dropped from around a value without quotes.
	Padded bool
}

// Row is one record, which may span lines.
type Row struct {
	// Line is where the row starts.
	Line  int
	Cells []Cell
	// Err is a fault that spoils this row and no other.
	Err error
}

// Reader reads rows.
type Reader struct {
	text      *bufio.Reader
	separator byte
	decoder   decoder
	line      int // the last one read
}

// NewReader reads text whose lines end in \n, and which starts after line number skipped of its file.
func NewReader(text io.Reader, skipped int, separator byte, page CodePage) *Reader {
	return &Reader{
		text:      bufio.NewReaderSize(text, MaxRow),
		separator: separator,
		decoder:   decoder{page: page},
		line:      skipped,
	}
}

// Drained reports whether the next row would have to wait for input.
func (r *Reader) Drained() bool { return r.text.Buffered() == 0 }

var (
	errTooLong   = fmt.Errorf("the row is over the limit of %d KiB; shorten its cells", MaxRow>>10)
	errOpenQuote = errors.New(`a quote opens a cell and is never closed; close it, and write "" for a quote in a cell`)
	errAfterCell = errors.New(`text follows a cell's closing quote; write "" for a quote in a cell`)
)

// Next returns the next row, or [io.EOF]. After any other error, nobody can tell what the rest of the text means.
func (r *Reader) Next() (Row, error) {
	row := Row{Line: r.line + 1}
	parser := parser{separator: r.separator}
	for size := 0; ; {
		line, err := r.readLine()
		size += len(line) + 1
		switch continued := parser.inQuotes; {
		case continued && (errors.Is(err, io.EOF) || errors.Is(err, errTooLong) || size > MaxRow):
			return row, fmt.Errorf("line %d: %w", row.Line, errOpenQuote)
		case errors.Is(err, errTooLong):
			row.Err = err
			return row, r.skipLine()
		case err != nil:
			return row, err
		case !continued:
			line = strings.TrimPrefix(line, "\uFEFF") // files joined by cat bring theirs along
		}

		row.Err = parser.add(line)
		if row.Err != nil && r.line > row.Line { // the quote that seemed to close the cell opens another row's
			return row, fmt.Errorf("line %d: %w", row.Line, errOpenQuote)
		}
		if !parser.inQuotes {
			row.Cells = parser.cells
			return row, nil
		}
	}
}

// readLine leaves a line that is too long unread.
func (r *Reader) readLine() (string, error) {
	for searched := 0; ; {
		_, err := r.text.Peek(searched + 1)
		buffered, _ := r.text.Peek(r.text.Buffered())
		end := bytes.IndexByte(buffered[searched:], '\n')
		switch {
		case end >= 0:
			buffered = buffered[:searched+end+1]
		case errors.Is(err, bufio.ErrBufferFull):
			return "", errTooLong
		case err == nil:
			searched = len(buffered)
			continue
		case !errors.Is(err, io.EOF) || len(buffered) == 0:
			return "", err
		}

		r.line++
		line, err := r.decoder.decode(bytes.TrimSuffix(buffered, []byte("\n")))
		if err != nil {
			return "", fmt.Errorf("line %d: %w", r.line, err)
		}
		_, err = r.text.Discard(len(buffered))
		return line, err
	}
}

// maxSkipped bounds the search for the end of a line that is too long.
const maxSkipped = 32 << 20

// skipLine drops a line that is too long. It fails unless the row surely ends with that line.
func (r *Reader) skipLine() error {
	r.line++
	quotes := 0
	for skipped := 0; skipped < maxSkipped; {
		part, err := r.text.ReadSlice('\n')
		skipped += len(part)
		quotes += bytes.Count(part, []byte(`"`))
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if quotes%2 == 0 {
			return nil
		}
		break
	}
	return fmt.Errorf("line %d: %w", r.line, errTooLong)
}
