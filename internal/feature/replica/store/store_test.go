package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// startS3 also keeps the SDK from this machine's own settings and metadata service.
func startS3(t *testing.T) *S3 {
	server := StartS3(t)
	for _, variable := range server.Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	return server
}

func prepared(t *testing.T, settings config.Replica) Store {
	s := Must(Open(settings))(t)
	OK(t, s.Prepare(t.Context()))
	return s
}

// eachKind runs a test on both kinds of store. Its at gives the settings of a place by name.
func eachKind(t *testing.T, test func(t *testing.T, at func(string) config.Replica)) {
	t.Run("folder", func(t *testing.T) {
		root := t.TempDir()
		test(t, func(name string) config.Replica { return config.Replica{URL: filepath.Join(root, name)} })
	})
	t.Run("s3", func(t *testing.T) { test(t, settingsOf(startS3(t))) })
}

func listing(t *testing.T, s Store) string { return fmt.Sprint(Must(s.List(t.Context()))(t)) }

// everyCall returns the errors of all calls but Prepare.
func everyCall(ctx context.Context, s Store) []error {
	_, getErr := s.Get(ctx, "a")
	_, existsErr := s.Exists(ctx, "a")
	_, listErr := s.List(ctx)
	return []error{getErr, existsErr, listErr, s.Create(ctx, "a", []byte("x")), s.Delete(ctx, "a")}
}

func allFail(t *testing.T, s Store, parts ...string) {
	t.Helper()
	for _, err := range everyCall(t.Context(), s) {
		Fails(t, err, parts...)
		isAnswer := errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrExists)
		Equal(t, "passes for an answer: "+err.Error(), isAnswer, false)
		Equal(t, "shows the secret", strings.Contains(err.Error(), S3Secret), false)
	}
}

func TestObjects(t *testing.T) {
	eachKind(t, func(t *testing.T, at func(string) config.Replica) {
		ctx := t.Context()
		s := prepared(t, at("a place/é+1"))
		Equal(t, "listing", listing(t, s), "[]")
		for name, content := range map[string][]byte{"b.age": []byte("one"), "a-0": nil, "C": make([]byte, 3<<20)} {
			_, err := s.Get(ctx, name)
			Equal(t, "missing", errors.Is(err, fs.ErrNotExist), true)
			Equal(t, "exists", Must(s.Exists(ctx, name))(t), false)
			OK(t, s.Create(ctx, name, content))
			Equal(t, "again", s.Create(ctx, name, content), ErrExists)
			Equal(t, "another", s.Create(ctx, name, []byte("other")), ErrExists)
			Equal(t, "exists", Must(s.Exists(ctx, name))(t), true)
			Equal(t, "content", bytes.Equal(Must(s.Get(ctx, name))(t), content), true)
		}
		OK(t, s.Prepare(ctx))
		Equal(t, "listing", listing(t, s), "[{C 3145728} {a-0 0} {b.age 3}]")
		OK(t, s.Delete(ctx, "C"))
		OK(t, s.Delete(ctx, "C"))
		Equal(t, "listing", listing(t, s), "[{a-0 0} {b.age 3}]")
		for _, name := range []string{"", "..", "../a", "a/b", "a_b"} {
			Fails(t, s.Create(ctx, name, nil), "cannot name")
			Fails(t, s.Delete(ctx, name), "cannot name")
		}
	})
}

func TestNeighboursAreNotListed(t *testing.T) {
	eachKind(t, func(t *testing.T, at func(string) config.Replica) {
		places := []string{"", "p", "p2", "p/deeper"}
		for i, place := range places {
			OK(t, prepared(t, at(place)).Create(t.Context(), fmt.Sprint("o", i), nil))
		}
		for i, place := range places {
			Equal(t, place, listing(t, prepared(t, at(place))), fmt.Sprintf("[{o%d 0}]", i))
		}
	})
}

func TestOneOfARaceWins(t *testing.T) {
	eachKind(t, func(t *testing.T, at func(string) config.Replica) {
		s := prepared(t, at("p"))
		for round := range 10 {
			name := fmt.Sprint(round)
			results := make([]error, 8)
			var racers sync.WaitGroup
			for i := range results {
				racers.Go(func() { results[i] = s.Create(t.Context(), name, []byte{byte(i)}) })
			}
			racers.Wait()
			winner := int(Must(s.Get(t.Context(), name))(t)[0])
			OK(t, results[winner])
			for i, err := range results {
				Equal(t, "lost", errors.Is(err, ErrExists), i != winner)
			}
		}
	})
}

func TestEndedContext(t *testing.T) {
	eachKind(t, func(t *testing.T, at func(string) config.Replica) {
		s := prepared(t, at("p"))
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		for _, err := range everyCall(ctx, s) {
			Equal(t, "error", err, context.Canceled)
		}
		Equal(t, "listing", listing(t, s), "[]")
	})
}

func TestMissingPlace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "unmounted")
	allFail(t, Must(Open(config.Replica{URL: path}))(t), "is its disk mounted?")
	OK(t, os.WriteFile(path, nil, 0o600))
	allFail(t, Must(Open(config.Replica{URL: path}))(t), "must name a folder")

	settings := settingsOf(startS3(t))("p")
	settings.URL = "s3://other/p"
	s := Must(Open(settings))(t)
	Fails(t, s.Prepare(t.Context()), "create the bucket")
	allFail(t, s, "create the bucket")
}
