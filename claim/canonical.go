package claim

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"math"
	"slices"
	"strconv"
	"sync"
	"unicode/utf16"

	"github.com/go-json-experiment/json/jsontext"
)

// reader turns JSON tokens into canonical form.
type reader struct {
	jsontext.Decoder
	input bytes.Buffer
	order func(a, b []byte) int

	// unwritable is held back, because schema errors take precedence.
	unwritable      *Error
	sdkOrderDiffers bool
	// mayDisagree is set by anything that findDisagreement could refuse, but for the order of members.
	mayDisagree bool

	// These are used again for each input.
	written, unsorted []byte
}

var readers = sync.Pool{New: func() any { return new(reader) }}

// Duplicates are found while sorting, and a lone surrogate has its own code.
var tokenOptions = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

func newReader(data []byte) *reader {
	r := readers.Get().(*reader)
	r.input = *bytes.NewBuffer(data)
	r.Reset(&r.input, tokenOptions...)
	r.order = bytes.Compare
	r.unwritable = nil
	r.sdkOrderDiffers = false
	r.mayDisagree = false
	return r
}

func (r *reader) release() { readers.Put(r) }

func (r *reader) expectEnd() error {
	if _, err := r.ReadToken(); !errors.Is(err, io.EOF) {
		return schemaError("more text follows the JSON object")
	}
	return nil
}

// readText returns the content of the next string, which may alias the input.
func (r *reader) readText() ([]byte, error) {
	raw, err := r.ReadValue()
	if err != nil {
		return nil, err
	}
	if bytes.IndexByte(raw, '\\') < 0 {
		return raw[1 : len(raw)-1], nil
	}
	text, err := jsontext.AppendUnquote(nil, raw)
	if err != nil {
		r.unwritable = &Error{
			Code:    CanonicalizationError,
			Message: `a string holds half a surrogate pair (\ud800 to \udfff), which UTF-8 cannot express`,
		}
	}
	return text, nil
}

// readMetadata returns the canonical form, which is valid only until the reader is released.
func (r *reader) readMetadata() ([]byte, error) {
	if kind := r.PeekKind(); kind != '{' && kind != jsontext.KindInvalid {
		return nil, schemaError("metadata must be an object; leave it out if there is none")
	}
	out, err := r.appendValue(r.written[:0], 1)
	if err != nil {
		return nil, err
	}
	if len(out) > MaxMetadataSize {
		return nil, errMetadataSize
	}
	r.written = out
	return out, nil
}

var errMetadataSize = schemaError(
	"metadata is over the limit of %d bytes in canonical form; send less", MaxMetadataSize)

func (r *reader) appendValue(out []byte, depth int) ([]byte, error) {
	if len(out) > MaxMetadataSize {
		return nil, errMetadataSize
	}
	switch kind := r.PeekKind(); kind {
	case '{', '[':
		if depth > MaxMetadataDepth {
			return nil, schemaError("metadata is nested deeper than %d levels; flatten it", MaxMetadataDepth)
		}
		if _, err := r.ReadToken(); err != nil {
			return nil, err
		}
		if kind == '[' {
			return r.appendArray(out, depth)
		}
		return r.appendObject(out, depth)
	case '"':
		text, err := r.readText()
		return appendString(out, text), err
	default:
		raw, err := r.ReadValue()
		if kind == '0' && err == nil {
			start := len(out)
			out = r.appendNumber(out, raw)
			r.mayDisagree = r.mayDisagree || len(out)-start > alwaysSafeDigits
			return out, nil
		}
		return append(out, raw...), err
	}
}

func (r *reader) appendArray(out []byte, depth int) (_ []byte, err error) {
	out = append(out, '[')
	for first := true; r.PeekKind() != ']'; first = false {
		if !first {
			out = append(out, ',')
		}
		if out, err = r.appendValue(out, depth+1); err != nil {
			return nil, err
		}
	}
	_, err = r.ReadToken()
	return append(out, ']'), err
}

// span locates one written member, so that members can be sorted afterwards.
type span struct {
	name       []byte
	start, end int
}

// appendObject writes the members as they come, and then again in order.
func (r *reader) appendObject(out []byte, depth int) ([]byte, error) {
	base := len(out)
	members := make([]span, 0, 8)
	for r.PeekKind() != '}' {
		name, err := r.readText()
		if err != nil {
			return nil, err
		}
		r.mayDisagree = r.mayDisagree || string(name) == droppedName
		start := len(out)
		out = append(appendString(out, name), ':')
		out, err = r.appendValue(out, depth+1)
		if err != nil {
			return nil, err
		}
		members = append(members, span{name: name, start: start - base, end: len(out) - base})
	}
	if _, err := r.ReadToken(); err != nil {
		return nil, err
	}

	slices.SortFunc(members, func(a, b span) int { return r.order(a.name, b.name) })
	r.unsorted = append(r.unsorted[:0], out[base:]...)
	out = append(out[:base], '{')
	for i, member := range members {
		if i > 0 {
			previous := members[i-1].name
			// Distinct lone surrogates all decode to U+FFFD, and are no duplicates.
			mangled := r.unwritable != nil && bytes.ContainsRune(previous, '\uFFFD')
			if bytes.Equal(previous, member.name) && !mangled {
				return nil, schemaError("metadata member %.40q appears twice", member.name)
			}
			r.sdkOrderDiffers = r.sdkOrderDiffers || sdkOrder(previous, member.name) > 0
			out = append(out, ',')
		}
		out = append(out, r.unsorted[member.start:member.end]...)
	}
	return append(out, '}'), nil
}

// appendNumber keeps an integer's digits: rounding would let one signature
// cover two numbers. Other numbers are written as ECMAScript writes them.
func (r *reader) appendNumber(out, literal []byte) []byte {
	isFloatMark := func(c byte) bool { return c == '.' || c == 'e' || c == 'E' }
	if !slices.ContainsFunc(literal, isFloatMark) && string(literal) != "-0" {
		return append(out, literal...)
	}
	value, err := strconv.ParseFloat(string(literal), 64)
	if err != nil {
		r.unwritable = &Error{CanonicalizationError, "a number is too large for a double; send it as a string"}
	}
	if err != nil || value == 0 {
		return append(out, '0')
	}
	return jsontext.AppendFloat(out, value, 64)
}

func appendString(out, text []byte) []byte {
	out, _ = jsontext.AppendQuote(out, text) // fails only on invalid UTF-8, refused earlier
	return out
}

// sdkOrder is the member order of the reference SDK, which inherits it from
// JavaScript objects: array indexes by value, then the rest by UTF-16 code unit.
func sdkOrder(a, b []byte) int {
	if byIndex := cmp.Compare(arrayIndex(a), arrayIndex(b)); byIndex != 0 {
		return byIndex
	}
	astral := func(c byte) bool { return c >= 0xF0 }
	if !slices.ContainsFunc(a, astral) && !slices.ContainsFunc(b, astral) {
		return bytes.Compare(a, b)
	}
	return slices.Compare(utf16.Encode(bytes.Runes(a)), utf16.Encode(bytes.Runes(b)))
}

// arrayIndex returns the index that name spells, or a value above every index.
func arrayIndex(name []byte) uint64 {
	if len(name) == 0 || !isDigit(name[0]) || name[0] == '0' && len(name) > 1 {
		return math.MaxUint32
	}
	index, err := strconv.ParseUint(string(name), 10, 32)
	if err != nil {
		return math.MaxUint32
	}
	return index
}

// inSDKOrder rewrites canonical metadata as the reference SDK signs it.
func inSDKOrder(metadata []byte) []byte {
	r := newReader(metadata)
	defer r.release()
	r.order = sdkOrder
	out, _ := r.readMetadata() // it was read once already
	return bytes.Clone(out)
}
