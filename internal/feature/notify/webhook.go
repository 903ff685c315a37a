package notify

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const requestTimeout = 10 * time.Second

// transport is used without a client, which would follow redirects and put the URL into its errors.
var transport = &http.Transport{
	Proxy:                  http.ProxyFromEnvironment,
	ForceAttemptHTTP2:      true,
	DisableKeepAlives:      true,
	MaxResponseHeaderBytes: 64 << 10,
}

func (t *target) address() (*url.URL, error) {
	kept, err := config.Secret("notify.url", t.URLFile, t.URLEnv)
	if err != nil {
		return nil, err
	}
	address, err := url.Parse(cmp.Or(t.URL, kept))
	if err != nil || address.Host == "" || address.Scheme != "https" && address.Scheme != "http" {
		return nil, config.Errorf("notify.url_file or url_env must hold only a URL, with https:// or http://")
	}
	return address, nil
}

// signer returns nil for a target without a secret.
func (t *target) signer() (*webhooks.Webhook, error) {
	secret, err := config.Token("notify.secret", t.SecretFile, t.SecretEnv)
	if err != nil || secret == "" {
		return nil, err
	}
	signer, err := webhooks.NewWebhook(secret)
	if err != nil {
		return nil, config.Errorf(`notify.secret must be "whsec_" and then base64; ` +
			`make one with: echo "whsec_$(openssl rand -base64 32)"`)
	}
	return signer, nil
}

// textOnly is the body for a service that gives the other members a meaning of its own, or refuses them.
type textOnly struct {
	Text string `json:"text"`
}

func (t *target) post(ctx context.Context, m message) error {
	address, err := t.address()
	if err != nil {
		return err
	}
	signer, err := t.signer()
	if err != nil {
		return err
	}
	payload := encode(m.body)
	if t.TextOnly {
		payload = encode(textOnly{m.body.Text})
	}

	now := time.Now() // of this try, or a receiver would take a late one for a replay
	header := http.Header{}
	header.Set("Content-Type", "application/json")
	header.Set(webhooks.HeaderWebhookID, m.id)
	header.Set(webhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	if signer != nil {
		signature, err := signer.Sign(m.id, now, payload)
		if err != nil {
			return err
		}
		header.Set(webhooks.HeaderWebhookSignature, signature)
	}
	return call(ctx, http.MethodPost, address, header, payload)
}

// beat fetches heartbeat_url, if there is one.
func (n *Notifier) beat(ctx context.Context) error {
	if n.config.HeartbeatURL == "" {
		return nil
	}
	address, _ := url.Parse(n.config.HeartbeatURL) // checked with the settings
	if err := call(ctx, http.MethodGet, address, http.Header{}, nil); err != nil {
		return fmt.Errorf("heartbeat_url (%s): %w", address.Host, err)
	}
	return nil
}

// call returns errors that hold no more of the address than its host.
func call(ctx context.Context, method string, address *url.URL, header http.Header, payload []byte) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, address.String(), bytes.NewReader(payload))
	if err != nil {
		return errors.New("the URL is not valid")
	}
	request.Header = header
	request.Header.Set("User-Agent", "mir-keyd")
	if address.User != nil {
		password, _ := address.User.Password()
		request.SetBasicAuth(address.User.Username(), password)
	}

	response, err := transport.RoundTrip(request)
	switch {
	case err != nil && ctx.Err() != nil:
		return errors.New("it did not answer in time")
	case err != nil:
		cause, _, _ := strings.Cut(err.Error(), ` "`) // what follows quotes the answer, which may echo the request
		return errors.New(cause)
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, min(max(response.ContentLength, 0), 64<<10)) // the status decides
	if response.StatusCode/100 == 2 {
		return nil
	}
	seconds, _ := strconv.ParseInt(response.Header.Get("Retry-After"), 10, 32)
	return &answerError{status: response.StatusCode, wait: pause.RetryAfter(time.Duration(seconds) * time.Second)}
}

// answerError leaves out the answer's body, since an error page often repeats the path.
type answerError struct {
	status int
	wait   time.Duration
}

func (e *answerError) Error() string {
	text := fmt.Sprintf("it answers status %d", e.status)
	switch {
	case e.status/100 == 3:
		return text + ", and no redirect is followed; use the final URL"
	case e.status == http.StatusBadRequest:
		return text + "; a chat service may need text_only = true, and Discord /slack at the end of its URL"
	}
	return text
}

func (e *answerError) objectsToContent() bool {
	return e.status == http.StatusBadRequest ||
		e.status == http.StatusRequestEntityTooLarge ||
		e.status == http.StatusUnprocessableEntity
}
