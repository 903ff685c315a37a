package sheet

import (
	"bytes"
	"errors"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
)

// CodePage is a legacy encoding. No file says which one it has, so it is never guessed. The zero value is Unicode.
type CodePage struct{ encoding encoding.Encoding }

// ParseCodePage takes the names that browsers or IANA know.
func ParseCodePage(name string) (CodePage, error) {
	name = strings.ToLower(strings.TrimSpace(name))
	if strings.HasPrefix(name, "utf") { // recognised without being named
		return CodePage{}, nil
	}
	found, _ := htmlindex.Get(name)
	if found == nil {
		found, _ = ianaindex.IANA.Encoding(name)
	}
	if found == nil {
		return CodePage{}, errors.New("name a code page such as windows-1252, windows-1251, macintosh or shift_jis")
	}
	return CodePage{found}, nil
}

var (
	errNotUTF8 = errors.New(`the text is not UTF-8, and its code page cannot be told from it; ` +
		`save the file as "CSV UTF-8", or name the code page, as in --encoding windows-1252`)
	errIsUTF8 = errors.New(`the text is Unicode here, which --encoding would garble; ` +
		`leave that out, and if the file mixes encodings, retype its other lines`)
)

// decoder turns lines into UTF-8.
type decoder struct {
	page CodePage
	// sawLegacy is set once a line was not UTF-8.
	sawLegacy bool
}

func (d *decoder) decode(line []byte) (string, error) {
	isUTF8 := utf8.Valid(line)
	if d.page.encoding == nil {
		if !isUTF8 {
			return "", errNotUTF8
		}
		return string(line), nil
	}

	// Text in a code page of one byte a letter hardly ever passes for UTF-8. In the others a short word may, so
	// those are doubted only until a line has borne them out.
	_, oneByte := d.page.encoding.(*charmap.Charmap)
	beyondASCII := bytes.ContainsFunc(line, func(r rune) bool { return r >= utf8.RuneSelf })
	if isUTF8 && beyondASCII && (oneByte || !d.sawLegacy) {
		return "", errIsUTF8
	}
	d.sawLegacy = d.sawLegacy || !isUTF8
	decoded, err := d.page.encoding.NewDecoder().Bytes(line)
	return string(decoded), err
}
