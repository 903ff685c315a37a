package httpapi

import (
	"bytes"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

// Members returns the raw values of a JSON object in the order of names, with nil
// for one that is absent or null. The values alias text. No error quotes a value.
func Members(text []byte, names ...string) ([]jsontext.Value, error) {
	decoder := jsonstream.Borrow(text)
	defer decoder.Release()
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '{' {
		return nil, notAnObject(text, names)
	}

	values := make([]jsontext.Value, len(names))
	seen := 0 // one bit for each name
	for decoder.PeekKind() != '}' {
		token, err := decoder.ReadToken()
		if err != nil {
			return nil, syntaxError(text, err)
		}
		i := slices.Index(names, token.String())
		if i < 0 {
			return nil, unknownName("member", token.String(), names)
		}
		if seen&(1<<i) != 0 {
			return nil, Invalid(names[i], "member %q appears twice; send it once", names[i])
		}
		seen |= 1 << i

		value, err := jsonstream.ReadPart(&decoder.Decoder, text)
		if err != nil {
			return nil, syntaxError(text, err)
		}
		if value.Kind() != 'n' {
			values[i] = value
		}
	}

	if _, err := decoder.ReadToken(); err != nil { // the brace that was peeked
		return nil, syntaxError(text, err)
	}
	if fault := typo.AfterJSON(text, int(decoder.InputOffset())); fault != nil {
		return nil, invalidJSON(fault, "")
	}
	return values, nil
}

// Batch reads a body of the form {name: [...]} with up to limit items.
func Batch(r *http.Request, name string, limit int, maxBody int64) ([]jsontext.Value, error) {
	body, err := Body(r, maxBody)
	if err != nil {
		return nil, err
	}
	members, err := Members(body, name)
	if err != nil {
		return nil, err
	}
	list := members[0]
	if list.Kind() != '[' {
		return nil, Invalid(name, "%s must be an array", name)
	}
	decoder := jsontext.NewDecoder(bytes.NewBuffer(list), jsonstream.Lenient...)
	_, _ = decoder.ReadToken() // Members has checked the syntax
	var items []jsontext.Value
	for decoder.PeekKind() != ']' {
		if len(items) == limit {
			return nil, TooLarge("%s has more than %d items; split the batch", name, limit)
		}
		item, err := jsonstream.ReadPart(decoder, list)
		if err != nil {
			return nil, syntaxError(list, err)
		}
		items = append(items, item)
	}
	return items, nil
}

// String returns the text of a member that must be a string, or "" if it is absent.
func String(name string, value jsontext.Value) (string, error) {
	if value == nil {
		return "", nil
	}
	if value.Kind() != '"' {
		return "", Invalid(name, "%s must be a string", name)
	}
	var scratch [128]byte
	text, err := jsontext.AppendUnquote(scratch[:0], value)
	if err != nil {
		return "", Invalid(name, "%s is not valid Unicode; send UTF-8", name)
	}
	return string(text), nil
}

// Params returns a request's query parameters, which must be among names.
func Params(r *http.Request, names ...string) (url.Values, error) {
	params, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, Invalid("", "the query string is malformed; percent-encode its values")
	}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if !slices.Contains(names, name) {
			return nil, unknownName("parameter", name, names)
		}
		if len(params[name]) > 1 {
			return nil, Invalid(name, "parameter %q appears twice; give it once", name)
		}
	}
	return params, nil
}

// Parse reads an optional parameter or member. parse's error continues a
// sentence that starts with the name.
func Parse[T any](name, text string, parse func(string) (T, error)) (value T, err error) {
	if text == "" {
		return value, nil
	}
	value, err = parse(text)
	if err != nil {
		return value, Invalid(name, "%s %v", name, err)
	}
	return value, nil
}
