package jsonstream

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func splitAll(r io.Reader) (parts []string) {
	s := New(r)
	for {
		values, err := s.Next(2)
		if errors.Is(err, io.EOF) {
			return parts
		} else if err != nil {
			return append(parts, "error")
		}
		for _, value := range values {
			parts = append(parts, fmt.Sprintf("%d %s", value.Line, strings.TrimSpace(string(value.Text))))
		}
	}
}

func TestSplit(t *testing.T) {
	for input, want := range map[string]string{
		"":                                "",
		" [ ]\r\n":                        "",
		"{\"a\":\"}\\\"\"}\r\n\r\n{}{}":   `1 {"a":"}\""}|3 {}|3 {}`,
		"[\n{\"a\":\n{}},\n{}\n]":         "2 {\"a\":\n{}}|4 {}",
		"{}\n\uFEFF{}":                    "1 {}|2 {}",
		"{\"a\":\"cut\n{\"b\":1}\n":       `1 {"a":"cut|2 {"b":1}`,
		"{\"a\":\n{\"b\":1}\n{\"c\":2}\n": `1 {"a":|2 {"b":1}|3 {"c":2}`,
		"{\"a\":1,\n{\"b\":1}\n":          `1 {"a":1,|2 {"b":1}`,
		"hello\nworld\n{}":                "1 hello\nworld|3 {}",
		"[{},{}":                          "1 {}|1 {}|error",
	} {
		for _, r := range []io.Reader{strings.NewReader(input), iotest.OneByteReader(strings.NewReader(input))} {
			if got := strings.Join(splitAll(r), "|"); got != want {
				t.Errorf("%q: got %q, want %q", input, got, want)
			}
		}
	}
}

func TestProcessKeepsInputOrder(t *testing.T) {
	next := 1
	err := Process(t.Context(), New(strings.NewReader(strings.Repeat("{}\n", 5000))), 7, func(values []Value) []Value { return values },
		func(values []Value) error {
			for _, value := range values {
				if value.Line != next {
					return fmt.Errorf("got line %d, want %d", value.Line, next)
				}
				next++
			}
			return nil
		})
	if err != nil || next != 5001 {
		t.Fatal(err, next)
	}
}
