package textfile

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	const text = `{"city":"Zürich 😀"}`
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		saved, _ := e.NewEncoder().Bytes([]byte(text))
		streamed, _ := io.ReadAll(NewReader(bytes.NewReader(saved)))
		if string(streamed) != text || string(Decode(saved)) != text {
			t.Errorf("%v: got %q and %q", e, streamed, Decode(saved))
		}
	}
}

func TestASecretIsTrimmedOnlyIfItIsText(t *testing.T) {
	const binary, binaryWithMark = "\n\x9c\r\xff ", "\xff\xfe\x13\x77\n\x00"
	for saved, want := range map[string]string{
		"\uFEFFabc\r\n": "abc", "\xff\xfea\x00\n\x00": "a", binary: binary, binaryWithMark: binaryWithMark,
	} {
		path := filepath.Join(t.TempDir(), "secret")
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadSecret(path); string(got) != want {
			t.Errorf("%q: got %q, %v", saved, got, err)
		}
	}
}
