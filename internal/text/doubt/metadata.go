package doubt

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/pii"
)

// These keep an answer from outgrowing its request many times over.
const (
	maxOfOneCode = 4
	maxPath      = 200
)

// walker visits every name and value of one object.
type walker struct {
	decoder  jsontext.Decoder
	input    bytes.Buffer
	unquoted []byte
	allowPII []string
	doubts   []Doubt
}

var walkers = sync.Pool{New: func() any { return new(walker) }}

// Metadata doubts the numbers and the personal data in an object that can be signed, as it was sent.
// Members in or under allowPII may be personal.
func Metadata(object []byte, allowPII []string) []Doubt {
	if object == nil {
		return nil
	}
	w := walkers.Get().(*walker)
	defer walkers.Put(w)
	w.input = *bytes.NewBuffer(object)
	w.decoder.Reset(&w.input, jsonstream.Lenient...)
	w.allowPII = allowPII
	w.doubts = nil
	w.value(pii.Unlabelled)
	return w.doubts
}

// value reads one value, and reports whether there was one.
func (w *walker) value(label pii.Label) bool {
	switch kind := w.decoder.PeekKind(); kind {
	case '{', '[':
		_, _ = w.decoder.ReadToken() // the bracket that was peeked
		for w.element(kind, label) {
			continue
		}
		_, err := w.decoder.ReadToken()
		return err == nil
	case '"':
		w.notePersonal(label.Kind(w.text()), byName)
		return true
	}
	literal, err := w.decoder.ReadValue()
	if literal.Kind() == '0' {
		w.noteNumber(literal)
		w.notePersonal(label.Kind(literal), byName)
	}
	return err == nil
}

func (w *walker) element(container jsontext.Kind, label pii.Label) bool {
	switch w.decoder.PeekKind() {
	case '}', ']', jsontext.KindInvalid:
		return false
	}
	if container == '{' {
		label = pii.LabelOf(w.text(), label)
	}
	return w.value(label)
}

// text reads a name or a string, and looks under its encodings.
func (w *walker) text() []byte {
	quoted, _ := w.decoder.ReadValue() // a decoder that has failed peeks nothing more
	w.unquoted, _ = jsontext.AppendUnquote(w.unquoted[:0], quoted)
	w.notePersonal(pii.Encoded(w.unquoted), byEncoding)
	return w.unquoted
}

const (
	byName     = "going by its name"
	byEncoding = "in encoded form"
)

func (w *walker) notePersonal(kind, how string) {
	if kind != "" && !pii.IsExempt(&w.decoder, w.allowPII) {
		w.note(PersonalData, "holds "+kind+", "+how+", and a claim is public for good; "+
			"remove it, or list the member under allow_pii if it is not personal")
	}
}

func (w *walker) noteNumber(literal []byte) {
	const alwaysExact = 15 // digits, in a double
	if !bytes.ContainsAny(literal, "eE") && (len(literal) <= alwaysExact || bytes.IndexByte(literal, '.') < 0) {
		return
	}
	value, _ := strconv.ParseFloat(string(literal), 64) // what is out of range cannot be signed
	var scratch [32]byte
	signed := strconv.AppendFloat(scratch[:0], value, 'e', -1, 64)

	// From here on, the signed form has an exponent. Written out, it is an integer, whose digits are signed
	// as they stand. A small number is written out too, but is read back into its signed form.
	const firstWithExponent = 1e21
	switch {
	case value >= firstWithExponent || value <= -firstWithExponent:
		w.note(FragileNumber, "is a number that PostgreSQL's jsonb writes out in full, "+
			"after which the claim no longer verifies; send it as a string")
	case !sameDigits(literal, signed):
		w.note(FragileNumber, "has more digits than a double holds, and signing rounds them away; "+
			"send it as a string, or round it first")
	}
}

func sameDigits(one, other []byte) bool {
	var scratch [2][32]byte
	return bytes.Equal(appendSignificant(scratch[0][:0], one), appendSignificant(scratch[1][:0], other))
}

func appendSignificant(out, number []byte) []byte {
	for _, c := range number {
		if c == 'e' || c == 'E' {
			break
		}
		if c != '-' && c != '.' {
			out = append(out, c)
		}
	}
	return bytes.Trim(out, "0")
}

// note doubts the member that was read last, once for each code.
func (w *walker) note(code, problem string) {
	count := 0
	for _, d := range w.doubts {
		if d.Code == code {
			count++
		}
	}
	if count == maxOfOneCode {
		return
	}
	member := fmt.Sprintf("%.*s", maxPath, pii.MemberPath(&w.decoder))
	if !slices.ContainsFunc(w.doubts, func(d Doubt) bool { return d.Code == code && d.Member == member }) {
		w.doubts = append(w.doubts, Doubt{Code: code, Member: member, Message: strconv.Quote(member) + " " + problem})
	}
}
