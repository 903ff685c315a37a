package httpapi_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestABodyIsReadWholeUpToItsLimitHoweverItArrives(t *testing.T) {
	t.Parallel()
	const limit = 3 * httpapi.MaxBody
	for _, size := range []int{0, 1, 2, 514, httpapi.MaxBody, httpapi.MaxBody + 1, limit, limit + 1, 2 * limit} {
		text := strings.Repeat("0123456789", size/10+1)[:size]
		for _, announced := range []int{-1, min(size, limit)} {
			for _, arrive := range []func(io.Reader) io.Reader{iotest.HalfReader, iotest.DataErrReader} {
				r := httptest.NewRequest(http.MethodPost, "/", arrive(strings.NewReader(text)))
				r.ContentLength = int64(announced)
				body, err := httpapi.Form(r, limit)
				if size > limit {
					Fails(t, err, "over the limit")
					continue
				}
				OK(t, err)
				Equal(t, "the body is as sent", string(body) == text, true)
			}
		}
	}

	cut := io.MultiReader(strings.NewReader("{}"), iotest.ErrReader(io.ErrUnexpectedEOF))
	_, err := httpapi.Form(httptest.NewRequest(http.MethodPost, "/", cut), limit)
	Fails(t, err, "cut short")
}
