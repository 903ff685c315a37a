package httpapi_test

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func ignore(string, int, time.Duration) {}

func TestSlashesAreForgivenAndNearMissesNamed(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) error {
		httpapi.Send(w, http.StatusOK, []byte(r.Pattern+"|"+r.PathValue("id")+"|"+r.URL.RawQuery))
		return nil
	}
	var routes []httpapi.Route
	for _, pattern := range []string{"POST /v1/sign", "POST /v1/sign/batch", "POST /v1/claims/{id}", "POST /{$}"} {
		routes = append(routes, httpapi.Route{Pattern: pattern, Handler: echo})
	}
	api := httpapi.NewRouter(slog.New(slog.DiscardHandler), ignore, routes)
	for path, want := range map[string]string{
		"//v1/sign":           "200 POST /v1/sign|",
		"/v1/sign/":           "200 POST /v1/sign|",
		"/./v1///sign/batch/": "200 POST /v1/sign/batch|",
		"":                    "200 POST /{$}|",
		"//":                  "200 POST /{$}|",
		"//v1/claims/a%2Fb?x": "200 POST /v1/claims/{id}|a/b|x",
		"/v1/claims/../sign":  "404 remove",
		"/v1/v1/sign":         "404 mean POST /v1/sign?",
		"/sign":               "404 mean POST /v1/sign?",
		"/api/v2/sign/batch":  "404 mean POST /v1/sign/batch?",
		"/V1/Sign":            "404 mean POST /v1/sign?",
		"/v1/sing":            "404 mean POST /v1/sign?",
		"/v1/sign-batch":      "404 mean POST /v1/sign/batch?",
		"/v1/orders":          "404 lists all",
		"/x/%2e%2e/%2F":       "404 lists all",
	} {
		answer := httptest.NewRecorder()
		api.ServeHTTP(answer, httptest.NewRequest(http.MethodPost, "http://a.test"+path, nil))
		Equal(t, path, fmt.Sprint(answer.Code), want[:3])
		Contains(t, answer.Body.String(), want[4:])
	}
}

func compressed(t *testing.T, format, text string) string {
	var out bytes.Buffer
	writer := map[string]io.WriteCloser{
		"gzip": gzip.NewWriter(&out),
		"zlib": zlib.NewWriter(&out),
		"raw":  Must(flate.NewWriter(&out, flate.BestSpeed))(t),
	}[format]
	Must(io.WriteString(writer, text))(t)
	OK(t, writer.Close())
	return out.String()
}

func postEncoded(api http.Handler, encoding, body string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(http.MethodPost, "/a", strings.NewReader(body))
	request.Header.Set("Content-Encoding", encoding)
	answer := httptest.NewRecorder()
	api.ServeHTTP(answer, request)
	return answer
}

func TestABodyIsDecodedOnceOrItsFormatNamed(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) error {
		body, err := httpapi.Body(r, 200)
		if err == nil {
			httpapi.Send(w, http.StatusOK, fmt.Appendf(nil, "<%s>", body))
		}
		return err
	}
	zipped := compressed(t, "gzip", "{}")
	for _, c := range []struct{ encoding, body, want string }{
		{"gzip", zipped, "200 <{}>"},
		{"X-GZIP, identity", zipped, "200 <{}>"},
		{"deflate", compressed(t, "zlib", "{}"), "200 <{}>"},
		{"deflate", compressed(t, "raw", "{}"), "200 <{}>"},
		{"UTF-8", `{"a=b":1}`, `200 <{"a=b":1}>`},
		{"br", "", "200 <>"},
		{"gzip", compressed(t, "gzip", strings.Repeat(" ", 200)), "200 <"},
		{"gzip", compressed(t, "gzip", strings.Repeat(" ", 201)), "413 uncompressed"},
		{"gzip", zipped[:len(zipped)-1], "400 cut short"},
		{"gzip", "{", "400 says gzip"},
		{"gzip", "{}", "200 <{}>"},
		{"ISO-8859-1", "{}", "200 <{}>"},
		{"br", "{}", `415 \"br\"`},
		{"", zipped, "400 Content-Encoding: gzip"},
		{"", "type=a.b&userId=1", "400 form-encoded"},
		{"", "%7B%22a%22", "400 form-encoded"},
		{"", "--x\r\nContent-Disposition: form-data", "400 multipart"},
		{"", "\uFEFF\uFEFF{}", "200 <\uFEFF{}>"},
		{"", "\xFF\xFE" + strings.Repeat("\x2D\x4E", 99), "200 中"}, // longer as UTF-8
		{"", "\xFF\xFE" + strings.Repeat("a\x00", 100), "413 limit"},
	} {
		for _, api := range []http.Handler{router(echo), gated(echo)} {
			answer := postEncoded(api, c.encoding, c.body)
			Equal(t, c.want, fmt.Sprint(answer.Code), c.want[:3])
			Contains(t, answer.Body.String(), c.want[4:])
		}
	}
}

func TestInflatedBodiesCountUntilTheirAnswerStarts(t *testing.T) {
	large := strings.Repeat(" ", httpapi.MaxBatchBody)
	little := compressed(t, "gzip", "{}")
	synctest.Test(t, func(t *testing.T) {
		work := make(chan struct{})
		read := make(chan struct{})
		api := router(new(httpapi.Budget).Limit(func(w http.ResponseWriter, r *http.Request) error {
			body, err := httpapi.Body(r, httpapi.MaxBatchBody)
			if len(body) > 1<<20 {
				<-work
				w.WriteHeader(http.StatusOK)
				<-read
			}
			return err
		}))
		var held sync.WaitGroup
		defer held.Wait()
		defer close(read)
		for range 3 {
			held.Go(func() { post(api, large) })
			synctest.Wait()
		}
		medium := compressed(t, "gzip", strings.Repeat(" ", 1<<20))
		whileFull := fmt.Sprint(postEncoded(api, "gzip", medium).Code, postEncoded(api, "gzip", little).Code)
		close(work)
		synctest.Wait()
		Equal(t, "while the budget is full", whileFull, "503 200")
		Equal(t, "while answers are read", postEncoded(api, "gzip", medium).Code, 200)
	})
}

func TestBadJSONIsNamedWithItsPlace(t *testing.T) {
	for text, want := range map[string]string{
		`{"metadata":{"rate":NaN}}`:       "at byte 20 (column 21), in metadata.rate: NaN is not JSON",
		`{"metadata":[-Infinity]}`:        "byte 13 (column 14), in metadata: -Infinity is not",
		`{"metadata":{"u-77":nan}}`:       "in metadata: nan is not",
		`{"userId":undefined}`:            "undefined is not JSON; write null",
		"{\n\"userId\": None}":            "(line 2, column 11), in userId: None",
		`{"metadata":{"a":True}}`:         "True is not JSON; write true",
		`{'type':1}`:                      "byte 1 (column 2): a single quote",
		`{"type":"a", }`:                  "byte 11 (column 12): a trailing comma",
		`{"metadata":{"a":[1, ]}}`:        "a trailing comma",
		`{"metadata":{"a":1,}}`:           "a trailing comma",
		"{\"type\":\u00A0\"a\"}":          "a no-break space (U+00A0)",
		"{\"type\":\xA0\"a\"}":            "not UTF-8 (0xA0)",
		"\u200B{}":                        "a zero-width character (U+200B) comes first",
		"{}\x00":                          "(U+0000) follows",
		"{\"type\u200E\":1}":              "its name holds an invisible character (U+200E)",
		`{“type”:1}`:                      "a curly quote",
		"{\"type\":\"a\nb\"}":             "a string holds a line break",
		`{"type":"C:\secret"}`:            "a bad escape",
		`{"type":"\u12secret"}`:           "a bad escape",
		`{secret:1}`:                      "without quotes",
		`{"userId":secret}`:               "text without quotes",
		`{"userId":@secret}`:              "check the quotes, commas",
		`{"userId":007}`:                  "leading zero",
		`{"type":1 // secret`:             "no comments",
		`{"type":1`:                       "cut short",
		`"{}"`:                            "encoded twice",
		`{"occurredAt":1}`:                `did you mean "timestamp"`,
		`{"created_at":1}`:                `did you mean "timestamp"`,
		`{"time":1}`:                      `did you mean "timestamp"`,
		`{"tpye":1}`:                      `did you mean "type"`,
		`{"USER_ID":1}`:                   `did you mean "userId"`,
		`{"amount":1}`:                    `"amount"; data of your own belongs under "metadata"`,
		`{"orderId":1}`:                   `"orderId"; data of your own`,
		`{"secret@a.test":1}`:             `unknown member; data of your own`,
		`{"requests":[]}`:                 "/v1/sign/batch",
		`{"metadata":{"secret1":{"a":x}}`: "in metadata:",
	} {
		_, err := httpapi.Members([]byte(text), "type", "userId", "timestamp", "metadata")
		if message := fmt.Sprint(err); !strings.Contains(message, want) || strings.Contains(message, "secret") {
			t.Errorf("%q gave %q, want %q", text, message, want)
		}
	}
	_, err := httpapi.Members([]byte(`{"requests":[{},{},{"metadata":{"rate":NaN}}]}`), "requests")
	Fails(t, err, "in requests[2].metadata.rate: NaN")
}

func FuzzMembers(f *testing.F) {
	f.Add([]byte(`{"a":[1,"\u12",nul,]}`))
	f.Fuzz(func(_ *testing.T, text []byte) { _, _ = httpapi.Members(text, "a") })
}

func TestABatchItemsInternalErrorIsLoggedOnce(t *testing.T) {
	var log bytes.Buffer
	failing := func(w http.ResponseWriter, _ *http.Request) error {
		broken := httpapi.Result{Err: errors.New("disk I/O error")}
		httpapi.SendBatch(w, []httpapi.Result{{Err: httpapi.Invalid("", "bad")}, broken, broken})
		return nil
	}
	handler := httpapi.NewAnswers(1<<20, time.Second).Limit(httpapi.NewGate(1, 1, 1, time.Minute).Limit(failing))
	api := httpapi.NewRouter(slog.New(slog.NewTextHandler(&log, nil)), ignore,
		[]httpapi.Route{{Pattern: "POST /a", Handler: handler}})
	synctest.Test(t, func(t *testing.T) {
		Equal(t, "shown", strings.Contains(post(api, "").Body.String(), "disk"), false)
	})
	Equal(t, "lines", strings.Count(log.String(), "\n"), 1)
	Contains(t, log.String(), "disk I/O error")
}
