package jsonstream

import (
	"bytes"
	"errors"
	"io"

	"github.com/go-json-experiment/json/jsontext"
)

// These functions open one level of a container and leave its parts as they are.
// A fault inside a part, such as a duplicate member, is for whoever reads that part.

// Lenient is the decoder options for that.
var Lenient = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

// ReadPart returns the decoder's next value as a slice of text, its whole input.
func ReadPart(decoder *jsontext.Decoder, text []byte) (jsontext.Value, error) {
	value, err := decoder.ReadValue()
	end := int(decoder.InputOffset())
	return text[end-len(value) : end : end], err
}

func parts(text []byte, open, closing jsontext.Kind) (list []jsontext.Value, ok bool) {
	decoder := jsontext.NewDecoder(bytes.NewBuffer(text), Lenient...)
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != open {
		return nil, false
	}
	for decoder.PeekKind() != closing {
		part, err := ReadPart(decoder, text)
		if err != nil {
			return nil, false
		}
		list = append(list, part)
	}
	_, _ = decoder.ReadToken() // the bracket that was peeked
	_, err := decoder.ReadToken()
	return list, errors.Is(err, io.EOF)
}

// Items returns an array's items, or false if text is no array.
func Items(text []byte) ([]jsontext.Value, bool) { return parts(text, '[', ']') }

// Members returns an object's members, or false if text is no object or names a member twice.
func Members(text []byte) (map[string]jsontext.Value, bool) {
	list, ok := parts(text, '{', '}')
	members := make(map[string]jsontext.Value, len(list)/2)
	for i := 0; ok && i < len(list); i += 2 {
		name, _ := jsontext.AppendUnquote(nil, list[i])
		members[string(name)] = list[i+1]
	}
	if !ok || 2*len(members) != len(list) {
		return nil, false
	}
	return members, true
}
