// Package jsonstream splits input into JSON values in bounded memory. It takes one
// value, several in a row (JSON Lines), or an array of them, and carries on after
// a damaged one, which a JSON decoder cannot.
package jsonstream

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// maxValue bounds one value. An array is no value here: it streams.
const maxValue = 32 << 20

// Value is the text of one value, which may be malformed.
type Value struct {
	Text []byte
	// Line and Column are where it starts, counted from 1.
	Line, Column int
}

// Splitter reads values from a stream.
type Splitter struct {
	scanner *bufio.Scanner
	// line and column are where the scanner stands, and last is where the last value started.
	line, column int
	last         Value
	inArray      bool
	// drained is set while no further value is buffered.
	drained bool
}

// New returns a splitter for text in any encoding that [textfile] reads.
func New(r io.Reader) *Splitter {
	s := &Splitter{scanner: bufio.NewScanner(textfile.NewReader(r)), line: 1, column: 1}
	s.scanner.Buffer(make([]byte, 256<<10), maxValue)
	s.scanner.Split(s.split)
	return s
}

// Next returns up to limit values, or fewer rather than wait for more input. At the
// end it returns [io.EOF].
func (s *Splitter) Next(limit int) (values []Value, err error) {
	const maxBytes = 1 << 20
	for size := 0; len(values) < limit && size < maxBytes && s.scanner.Scan(); {
		values = append(values, Value{Text: bytes.Clone(s.scanner.Bytes()), Line: s.last.Line, Column: s.last.Column})
		size += len(s.scanner.Bytes())
		if s.drained {
			break
		}
	}
	switch err := s.scanner.Err(); {
	case len(values) > 0:
		return values, nil
	case errors.Is(err, bufio.ErrTooLong):
		return nil, fmt.Errorf("line %d: a JSON value is over the limit of %d MiB; use JSON Lines or an array",
			s.line, maxValue>>20)
	case err != nil:
		return nil, err
	case s.inArray:
		return nil, errors.New("the array is cut short: its closing bracket is missing")
	}
	return nil, io.EOF
}

var byteOrderMark = []byte("\uFEFF") // files joined by cat bring theirs along

func (s *Splitter) split(data []byte, atEOF bool) (advance int, value []byte, err error) {
	for ; advance < len(data); advance++ {
		switch c := data[advance]; {
		case c == '\n':
			s.line++
			s.column = 1
		case c == ' ', c == '\t', c == '\r', c == ',' && s.inArray:
			s.column++
		case c == '[' && !s.inArray, c == ']' && s.inArray:
			s.inArray = !s.inArray
			s.column++
		case bytes.HasPrefix(data[advance:], byteOrderMark):
			advance += len(byteOrderMark) - 1
		default:
			length := valueLength(data[advance:], atEOF)
			if length == 0 {
				return advance, nil, nil
			}
			value = data[advance : advance+length]
			advance += length
			s.pass(value)
			s.drained = len(data)-advance <= len("\r\n")
			return advance, value, nil
		}
	}
	return advance, nil, nil
}

// pass moves the position over a value.
func (s *Splitter) pass(value []byte) {
	s.last = Value{Line: s.line, Column: s.column}
	if lastBreak := bytes.LastIndexByte(value, '\n'); lastBreak >= 0 {
		s.line += bytes.Count(value, []byte("\n"))
		s.column = 1
		value = value[lastBreak+1:]
	}
	s.column += utf8.RuneCount(value)
}

// valueLength returns the length of the value at the start of data, or 0 if more
// input is needed. A damaged value ends before the next line that starts with a brace.
func valueLength(data []byte, atEOF bool) int {
	end, damaged := closingBracket(data)
	if end > 0 && (bytes.IndexByte(data[:end], '\n') < 0 || jsontext.Value(data[:end]).IsValid(Lenient...)) {
		return end
	}
	if end == 0 && !damaged && !atEOF {
		return 0
	}
	if next := bytes.Index(data, []byte("\n{")); next > 0 && (end == 0 || next < end) {
		return next
	}
	if end == 0 && atEOF {
		return len(data)
	}
	return end
}

// closingBracket finds the end of an object or array, or early signs that there is none.
func closingBracket(data []byte) (end int, damaged bool) {
	if data[0] != '{' && data[0] != '[' {
		return 0, true
	}
	depth := 0
	previous := byte(':') // as if a value were due
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case ' ', '\t', '\r', '\n':
			continue
		case '"':
			for i++; i < len(data) && data[i] != '"'; i++ {
				if data[i] == '\n' {
					return 0, true
				}
				if data[i] == '\\' {
					i++
				}
			}
			previous = '"'
			continue
		case '{', '[':
			if previous != ':' && previous != ',' && previous != '[' {
				return 0, true
			}
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1, false
			}
		}
		previous = data[i]
	}
	return 0, false
}
