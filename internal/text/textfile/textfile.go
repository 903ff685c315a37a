// Package textfile reads text as editors and shells save it. Every file that a
// user supplies passes through here, so a byte-order mark or UTF-16 (which
// PowerShell's ">" writes) never changes a result.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var utf8Mark = []byte("\uFEFF")

// wideEncoding recognises UTF-16 and UTF-32 by their mark, or by the zero bytes
// around the first two characters. It returns nil for anything else.
func wideEncoding(head []byte) encoding.Encoding {
	zerosAt := func(i int) bool { return len(head) >= 4 && head[i] == 0 && head[i+2] == 0 && head[1-i] != 0 }
	switch {
	case bytes.HasPrefix(head, []byte{0xFF, 0xFE, 0, 0}), bytes.HasPrefix(head, []byte{0, 0, 0xFE, 0xFF}):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(head, []byte{0xFE, 0xFF}), zerosAt(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case bytes.HasPrefix(head, []byte{0xFF, 0xFE}), zerosAt(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	return nil
}

// NewReader returns r as UTF-8 without a mark. Invalid UTF-8 is left as it is,
// for the parser to refuse.
func NewReader(r io.Reader) io.Reader {
	return lazyReader(sync.OnceValue(func() io.Reader { return detect(r) }))
}

// lazyReader does not wait for input until it is read.
type lazyReader func() io.Reader

func (l lazyReader) Read(p []byte) (int, error) { return l().Read(p) }

func detect(r io.Reader) io.Reader {
	buffered := bufio.NewReaderSize(r, 64<<10)
	head, _ := buffered.Peek(4) // a read error comes again on the first Read
	if wide := wideEncoding(head); wide != nil {
		return wide.NewDecoder().Reader(buffered)
	}
	if bytes.HasPrefix(head, utf8Mark) {
		_, _ = buffered.Discard(len(utf8Mark))
	}
	return buffered
}

// Decode is [NewReader] for text in memory.
func Decode(data []byte) []byte {
	if wide := wideEncoding(data); wide != nil {
		if decoded, err := wide.NewDecoder().Bytes(data); err == nil {
			return decoded
		}
	}
	return bytes.TrimPrefix(data, utf8Mark)
}

// maxSize bounds settings, keys and key documents.
const maxSize = 4 << 20

// Read returns a small file's text, with every kind of line end as \n.
func Read(path string) ([]byte, error) {
	data, err := readFile(path)
	return normalise(data), err
}

// ReadAll is [Read] for an open stream, which errors call name.
func ReadAll(r io.Reader, name string) ([]byte, error) {
	data, err := readBounded(r, name)
	return normalise(data), err
}

// ReadSecret returns a text file without the space around it, and a binary file
// exactly as it is: any of its bytes may happen to look like a line end.
func ReadSecret(path string) ([]byte, error) {
	data, err := readFile(path)
	text := bytes.TrimSpace(Decode(data))
	// Random bytes can pass for UTF-16, but then hardly decode to Latin-1 alone.
	onlyLooksWide := wideEncoding(data) != nil && bytes.ContainsFunc(text, func(r rune) bool { return r > 0xFF })
	if onlyLooksWide || !utf8.Valid(text) {
		return data, err
	}
	return text, err
}

func normalise(data []byte) []byte {
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(Decode(data))))
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readBounded(file, path)
}

func readBounded(r io.Reader, name string) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if len(data) > maxSize {
		return nil, fmt.Errorf("%s is over the limit of %d MiB; is it the right file?", name, maxSize>>20)
	}
	return data, err
}
