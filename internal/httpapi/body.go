package httpapi

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// Limits of request bodies, both as sent and once inflated.
const (
	MaxBody      = 64 << 10
	MaxBatchBody = 8 << 20
	MaxBatch     = 1000
)

// Body reads a request's JSON text, whatever its Content-Type says: curl labels JSON as a
// form. Behind a [Gate] it takes over what the gate has read, without a copy.
func Body(r *http.Request, limit int64) ([]byte, error) {
	text, err := Form(r, limit)
	if err == nil && isForm(text) {
		return nil, Invalid("", "the body is form-encoded; send a JSON object")
	}
	return text, err
}

// Form is [Body] for a route that takes a URL-encoded form.
func Form(r *http.Request, limit int64) ([]byte, error) {
	body, err := receive(r, limit)
	switch {
	case err != nil:
		return nil, err
	case isGzip(body):
		return nil, Invalid("", `the body is compressed with gzip; compress it once, and send "Content-Encoding: gzip"`)
	case isMultipart(body):
		return nil, Invalid("", "the body is a multipart form; send the content itself, as curl --data-binary does")
	}
	return textfile.Decode(body), nil
}

// isForm recognises name=value, and JSON that was percent-encoded as a whole.
func isForm(text []byte) bool {
	const nameCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.%+[]"
	rest := bytes.TrimLeft(text, nameCharacters)
	return bytes.HasPrefix(rest, []byte("=")) || bytes.EqualFold(text[:min(len(text), 3)], []byte("%7B"))
}

func isMultipart(body []byte) bool {
	head := bytes.TrimSpace(body[:min(len(body), 512)])
	return bytes.HasPrefix(head, []byte("--")) && bytes.Contains(bytes.ToLower(head), []byte("\ncontent-"))
}

// receivedBody is a request body that a gate has read and inflated.
type receivedBody struct {
	io.ReadCloser
	content []byte
}

// receive returns the body's bytes, inflated.
func receive(r *http.Request, limit int64) ([]byte, error) {
	if received, ok := r.Body.(*receivedBody); ok {
		content := received.content
		received.content = nil // or it would stay in memory while the answer is sent
		return within(content, limit)
	}
	if r.ContentLength > limit {
		return nil, bodyTooLarge(limit)
	}

	body, err := readUpTo(r.Body, limit, r.ContentLength)
	if _, known := errors.AsType[*Error](err); err != nil && !known {
		return nil, Invalid("", "the request body was cut short or sent too slowly")
	}
	if err != nil || len(body) == 0 {
		return nil, err
	}
	return inflate(r, body, limit)
}

func readUpTo(source io.Reader, limit, announced int64) ([]byte, error) {
	// Announcing a large body reserves little. The spare byte is for the read that finds the end.
	body := make([]byte, 0, min(max(announced, 0), MaxBody, limit)+1)
	for int64(len(body)) <= limit {
		if len(body) == cap(body) {
			body = append(make([]byte, 0, min(2*int64(len(body))+bytes.MinRead, limit+1)), body...)
		}
		n, err := source.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
	}
	return within(body, limit)
}

func within(body []byte, limit int64) ([]byte, error) {
	if int64(len(body)) > limit {
		return nil, bodyTooLarge(limit)
	}
	return body, nil
}

func bodyTooLarge(limit int64) error {
	return TooLarge("the request body is over the limit of %d KiB, uncompressed; send less at a time", limit>>10)
}
