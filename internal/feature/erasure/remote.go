package erasure

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

const postTimeout = time.Minute

// post offers a request to the registry at address. An answer other than a receipt is a [*client.Error].
func post(ctx context.Context, route *config.Route, address string, r *request) (receipt, error) {
	base, err := typed.Registry(address)
	if err != nil {
		return receipt{}, err
	}
	got, err := postTo(ctx, route, base+routePath, r)
	if statusOf(err) == http.StatusNotFound && strings.HasSuffix(address, "/v1") {
		return postTo(ctx, route, address+routePath, r) // a proxy may serve it under a /v1 of its own
	}
	return got, err
}

func postTo(ctx context.Context, route *config.Route, url string, r *request) (receipt, error) {
	ctx, cancel := context.WithTimeout(ctx, postTimeout)
	defer cancel()
	call, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(httpapi.Marshal(r)))
	if err != nil {
		return receipt{}, err
	}
	call.Header.Set("User-Agent", "mir-keyd")
	call.Header.Set("Content-Type", "application/json")

	response, err := route.RoundTrip(call) // which follows no redirect, so the token reaches no other host
	if err != nil {
		return receipt{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, httpapi.MaxBody))
	if err != nil {
		return receipt{}, err
	}
	if response.StatusCode/100 != 2 {
		return receipt{}, refusalIn(response, text)
	}

	// Some sites answer 200 to anything.
	var got receipt
	err = json.Unmarshal(text, &got)
	if err != nil || got.Erased+got.Waiting+got.Declined+got.Unknown != len(r.SigHashes) {
		return receipt{}, &client.Error{Status: response.StatusCode, Message: "the answer is no receipt"}
	}
	return got, nil
}

func refusalIn(response *http.Response, text []byte) *client.Error {
	var said struct {
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	_ = json.Unmarshal(text, &said) // a proxy's page says nothing more than its status
	if target := response.Header.Get("Location"); target != "" {
		said.Message = "it redirects to " + target + "; use that address"
	}
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 31)
	return &client.Error{
		Status:     response.StatusCode,
		Code:       said.Code,
		Message:    said.Message,
		RetryAfter: time.Duration(seconds) * time.Second,
	}
}

// answerOf returns the registry's answer in err, or a zero one.
func answerOf(err error) *client.Error {
	answer, _ := errors.AsType[*client.Error](err)
	return cmp.Or(answer, &client.Error{})
}

func statusOf(err error) int { return answerOf(err).Status }
