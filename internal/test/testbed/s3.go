package testbed

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// The bucket of an [S3], and the keys that its clients are given. It checks no signature.
const (
	S3Bucket = "replicas"
	S3KeyID  = "TESTKEYID"
	S3Secret = "test/secret+key"
)

// S3Fault is what becomes of one request.
type S3Fault int

// A failed request is answered with status 500.
const (
	S3Works S3Fault = iota
	S3Lost
	S3AppliedButFailed
	S3IgnoresCondition
)

// S3 is an object store in memory, on loopback. A conditional write is atomic.
type S3 struct {
	Endpoint string

	credentialsFile string
	fake            http.Handler

	mu     sync.Mutex
	counts map[string]int
	hook   func(*http.Request) S3Fault
}

// StartS3 starts a store with one empty bucket.
func StartS3(t testing.TB) *S3 {
	t.Helper()
	backend := s3mem.New()
	OK(t, backend.CreateBucket(S3Bucket))
	s := &S3{
		credentialsFile: filepath.Join(t.TempDir(), "s3.credentials"),
		fake:            gofakes3.New(backend).Server(),
		counts:          map[string]int{},
	}
	profile := fmt.Sprintf("[default]\naws_access_key_id = %s\naws_secret_access_key = %s\n", S3KeyID, S3Secret)
	OK(t, os.WriteFile(s.credentialsFile, []byte(profile), 0o600))
	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.Endpoint = server.URL
	return s
}

// S3Settings say how to reach a replica. Package config has them too, but its own tests import this one.
type S3Settings struct{ URL, Endpoint, CredentialsFile string }

// Settings returns those of a replica under prefix.
func (s *S3) Settings(prefix string) S3Settings {
	return S3Settings{
		URL:             "s3://" + filepath.Join(S3Bucket, prefix),
		Endpoint:        s.Endpoint,
		CredentialsFile: s.credentialsFile,
	}
}

// TOML returns [S3.Settings] as lines for a [[replica]] section.
func (s *S3) TOML(prefix string) string {
	r := s.Settings(prefix)
	return fmt.Sprintf("url = %q\nendpoint = %q\ncredentials_file = %q\n", r.URL, r.Endpoint, r.CredentialsFile)
}

// Env returns the variables that lead a command without settings here, and nowhere else.
func (s *S3) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + s.Endpoint,
		"AWS_ENDPOINT_URL_S3=" + s.Endpoint,
		"AWS_ACCESS_KEY_ID=" + S3KeyID,
		"AWS_SECRET_ACCESS_KEY=" + S3Secret,
		"AWS_SESSION_TOKEN=",
		"AWS_PROFILE=",
		"AWS_CONFIG_FILE=" + os.DevNull,
		"AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
		"AWS_EC2_METADATA_DISABLED=true",
	}
}

// Counts returns how many requests have come, by method.
func (s *S3) Counts() map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.counts)
}

// SetHook has hook decide on each request from now on; nil ends that. It is called concurrently, and may block.
func (s *S3) SetHook(hook func(*http.Request) S3Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

func (s *S3) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	s.counts[r.Method]++
	hook := s.hook
	s.mu.Unlock()

	fault := S3Works
	if hook != nil {
		fault = hook(r)
	}
	switch fault {
	case S3Works:
		s.fake.ServeHTTP(w, r)
	case S3IgnoresCondition:
		r.Header.Del("If-None-Match")
		s.fake.ServeHTTP(w, r)
	case S3AppliedButFailed:
		s.fake.ServeHTTP(httptest.NewRecorder(), r)
		fallthrough
	case S3Lost:
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusInternalServerError)
		fmt.Fprint(w, "<Error><Code>InternalError</Code><Message>try again</Message></Error>")
	}
}
