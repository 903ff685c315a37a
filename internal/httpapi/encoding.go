package httpapi

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
)

// inflate undoes a request's Content-Encoding. It starts once the whole body has arrived,
// so that a slow upload holds no decompressor.
func inflate(r *http.Request, body []byte, limit int64) ([]byte, error) {
	encoding := contentEncoding(r.Header)
	if encoding == "" || isMislabelled(encoding, body) {
		return body, nil
	}

	var content io.Reader
	var err error
	switch encoding {
	case "gzip", "x-gzip":
		content, err = gzip.NewReader(bytes.NewReader(body))
	case "deflate":
		content, err = zlib.NewReader(bytes.NewReader(body))
		if err != nil { // .NET and PHP leave out the zlib wrapper
			content, err = flate.NewReader(bytes.NewReader(body)), nil
		}
	default:
		return nil, Errorf(http.StatusUnsupportedMediaType, "UNSUPPORTED_ENCODING",
			"Content-Encoding %.40q is not supported; use gzip or deflate, once, or no compression", encoding)
	}

	if err == nil {
		body, err = readUpTo(chargedLike(r.Body, content), limit, 0)
	}
	if _, known := errors.AsType[*Error](err); err != nil && !known {
		return nil, Invalid("", "Content-Encoding says %s, but the body is not that, or is damaged or cut short; "+
			"send the compressed bytes unchanged, or leave out the header", encoding)
	}
	return body, err
}

// isMislabelled recognises plain JSON under a header that names no compression at all, or one that
// a proxy has undone already. Such requests have always been served.
func isMislabelled(encoding string, body []byte) bool {
	unsupported := slices.Contains([]string{"br", "zstd", "compress", "x-compress"}, encoding)
	return !unsupported && jsontext.Value(body).IsValid(jsonstream.Lenient...)
}

// contentEncoding lists the encodings that change the body.
func contentEncoding(header http.Header) string {
	var encodings []string
	for _, line := range header["Content-Encoding"] {
		for name := range strings.SplitSeq(strings.ToLower(line), ",") {
			switch name = strings.TrimSpace(name); name {
			case "", "identity", "utf-8", "utf8": // some clients put the character set here
			default:
				encodings = append(encodings, name)
			}
		}
	}
	return strings.Join(encodings, ", ")
}

func isGzip(body []byte) bool { return bytes.HasPrefix(body, []byte{0x1F, 0x8B}) }
