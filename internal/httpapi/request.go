package httpapi

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Limits of request bodies.
const (
	MaxBody      = 64 << 10
	MaxBatchBody = 8 << 20
	MaxBatch     = 1000
)

// Body reads a request's text, whatever its Content-Type says. Behind a [Gate] it takes
// over what the gate has read, without a copy.
func Body(r *http.Request, limit int64) ([]byte, error) {
	var body []byte
	if r.ContentLength <= limit {
		var err error
		body, err = readBody(r, limit)
		if err != nil {
			return nil, err
		}
	}
	if max(r.ContentLength, int64(len(body))) > limit {
		return nil, TooLarge("the request body is over the limit of %d KiB; send less at a time", limit>>10)
	}
	return textfile.Decode(body), nil
}

// readBody returns the whole body or, if that is over limit, enough to show that it is.
func readBody(r *http.Request, limit int64) ([]byte, error) {
	if buffered, ok := r.Body.(bufferedBody); ok {
		return buffered.Next(buffered.Len()), nil
	}

	var body bytes.Buffer
	announced := max(r.ContentLength, 0)
	body.Grow(int(min(announced, MaxBody)) + bytes.MinRead) // announcing a large body reserves little
	if _, err := body.ReadFrom(io.LimitReader(r.Body, limit+1)); err != nil {
		if known, ok := errors.AsType[*Error](err); ok {
			return nil, known
		}
		return nil, Invalid("", "the request body was cut short or sent too slowly")
	}
	return body.Bytes(), nil
}

// bufferedBody is a request body that is in memory already.
type bufferedBody struct{ *bytes.Buffer }

func (bufferedBody) Close() error { return nil }

// Members returns the raw values of a JSON object in the order of names, with nil
// for one that is absent or null. The values alias text. No error quotes a value.
func Members(text []byte, names ...string) ([]jsontext.Value, error) {
	decoder := jsontext.NewDecoder(bytes.NewBuffer(text), jsonstream.Lenient...)
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '{' {
		return nil, Invalid("", "expected a JSON object with the members %s", strings.Join(names, ", "))
	}

	values := make([]jsontext.Value, len(names))
	seen := 0 // one bit for each name
	for decoder.PeekKind() != '}' {
		token, err := decoder.ReadToken()
		if err != nil {
			return nil, syntaxError(err)
		}
		name := token.String()
		i := slices.Index(names, name)
		if i < 0 {
			return nil, unknownName("member", name, names)
		}
		if seen&(1<<i) != 0 {
			return nil, Invalid(name, "member %q appears twice; send it once", name)
		}
		seen |= 1 << i

		value, err := jsonstream.ReadPart(decoder, text)
		if err != nil {
			return nil, syntaxError(err)
		}
		if value.Kind() != 'n' {
			values[i] = value
		}
	}

	_, _ = decoder.ReadToken() // the brace that was peeked
	if _, err := decoder.ReadToken(); !errors.Is(err, io.EOF) {
		return nil, Invalid("", "more text follows the JSON object; send one object")
	}
	return values, nil
}

func syntaxError(err error) error {
	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	switch {
	case !ok || errors.Is(err, io.ErrUnexpectedEOF):
		return Invalid("", "the JSON is cut short")
	case strings.Contains(syntax.Err.Error(), "max depth"):
		return Invalid("", "the JSON is nested too deeply; metadata may be 64 levels deep")
	}
	return Invalid("", "invalid JSON at byte %d; check quotes and commas", syntax.ByteOffset)
}

// plainName is compiled on first use, as that would take 5 ms of every command's start.
var plainName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[\pL_ -][\pL_ -]{0,39}$`) })

func unknownName(kind, name string, known []string) error {
	switch {
	case !plainName().MatchString(name): // it may be a misplaced user ID
		return Invalid("", "unknown %s; the known ones are: %s", kind, strings.Join(known, ", "))
	case len(known) == 0:
		return Invalid(name, "unknown %s %q; this route takes none", kind, name)
	}
	return Invalid(name, "unknown %s %q; did you mean %q?", kind, name, typed.Nearest(name, known))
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
			return nil, syntaxError(err)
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
