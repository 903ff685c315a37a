package signer_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

func TestEverySpellingOfAnIdempotencyKeyIsOneKey(t *testing.T) {
	n := signingNode(t, "")
	secret := Must(n.Tokens.Create(t.Context(), &token.Token{Name: "app"}))(t)
	api := httpapi.NewRouter(slog.New(slog.DiscardHandler), func(string, int, time.Duration) {}, n.Signer.Routes(nil))
	post := func(path, body string, headers ...string) int {
		request := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body))
		request.Header.Set("Authorization", "Bearer "+secret)
		for _, header := range headers {
			name, value, _ := strings.Cut(header, ": ")
			request.Header.Add(name, value)
		}
		answer := httptest.NewRecorder()
		api.ServeHTTP(answer, request)
		return answer.Code
	}

	const plain, other = "Idempotency-Key: ", "x-idempotency-key: "
	// In order: 201 is a key's first use, and 200 a retry. A key in the body is stored as it is.
	for _, c := range []struct {
		inBody  string
		headers []string
		want    int
	}{
		{"a", nil, 201},
		{"", []string{plain + "a"}, 200},
		{"", []string{other + "a"}, 200},
		{"", []string{"idempotency_key: a"}, 200},
		{"a", []string{plain + `"a"`}, 200},
		{"", []string{plain + "a, a,a"}, 200},
		{"", []string{plain + `"a", a`, plain + "a", other + `"a"`}, 200},
		{"", []string{plain + "a", plain + "b"}, 400},
		{"", []string{plain + "a", other + "b"}, 400},
		{"", []string{plain + `"a", "b"`}, 400},
		{"b", []string{other + "a"}, 400},
		{"", []string{plain + "a,b"}, 201},
		{"", []string{plain + "a,b, a,b"}, 200},
		{"", []string{plain + `"a,b", "a,b"`}, 200},
		{`q"\`, nil, 201},
		{"", []string{plain + `"q\"\\"`}, 200},
		{`"old"`, nil, 201}, // as earlier releases stored the header
		{"", []string{plain + `"old"`}, 200},
		{`"old"`, []string{plain + `"old"`}, 200},
		{"x, x", nil, 201},
		{"", []string{plain + "x, x"}, 200},
		{"", []string{plain + strings.Repeat("k", 200) + "," + strings.Repeat("k", 200)}, 201},
	} {
		body := fmt.Sprintf(`{"type":"account.created","userId":"u-1","idempotencyKey":%q}`, c.inBody)
		Equal(t, fmt.Sprint(c.inBody, c.headers), post("/v1/sign", body, c.headers...), c.want)
	}

	Equal(t, "a batch", post("/v1/sign/batch", `{"requests":[]}`), 200)
	Equal(t, "with a key", post("/v1/sign/batch", `{"requests":[]}`, other+"a"), 400)
	Equal(t, "with a key on a second line", post("/v1/sign/batch", `{"requests":[]}`, plain, plain+"a"), 400)

	unread := strings.NewReader(`{"requests":[]}`)
	api.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/v1/sign/batch", unread))
	Equal(t, "a stranger's batch is left unread", int64(unread.Len()), unread.Size())
}
