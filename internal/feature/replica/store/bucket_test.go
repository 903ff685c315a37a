package store

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// behind returns a store whose requests go to front, which may pass them on.
func behind(t *testing.T, server *S3, front http.HandlerFunc) Store {
	proxy := httptest.NewServer(front)
	t.Cleanup(proxy.Close)
	settings := settingsOf(server)("p")
	settings.Endpoint = strings.Replace(proxy.URL, "127.0.0.1", "localhost", 1) // an address would force path style
	return Must(Open(settings))(t)
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>about %s</Message></Error>", code, S3Secret)
}

func TestFailedUploads(t *testing.T) {
	server := startS3(t)
	s := prepared(t, settingsOf(server)("p"))
	for _, fault := range []S3Fault{S3Lost, S3AppliedButFailed} {
		name := fmt.Sprint(fault)
		failOnce := func() {
			var failed atomic.Bool
			server.SetHook(func(*http.Request) S3Fault {
				if failed.Swap(true) {
					return S3Works
				}
				return fault
			})
		}
		failOnce()
		OK(t, s.Create(t.Context(), name, []byte("mine")))
		failOnce()
		Equal(t, "another's", s.Create(t.Context(), name, []byte("other")), ErrExists)

		before := server.Counts()["PUT"]
		server.SetHook(func(*http.Request) S3Fault { return fault })
		Fails(t, s.Create(t.Context(), name+"b", nil), "500")
		Equal(t, "tries", server.Counts()["PUT"]-before, maxTries)
		server.SetHook(nil)
		Equal(t, "applied", Must(s.Exists(t.Context(), name+"b"))(t), fault == S3AppliedButFailed)
	}
	server.SetHook(func(*http.Request) S3Fault { return S3IgnoresCondition })
	OK(t, s.Create(t.Context(), fmt.Sprint(S3Lost), nil))
}

func TestRefusals(t *testing.T) {
	server := startS3(t)
	for _, c := range []struct {
		status     int
		code, want string
		tries      int32
	}{
		{403, "AccessDenied", "s3:ListBucket", 1},
		{403, "SignatureDoesNotMatch", "renew the credentials", 1},
		{404, "", "check the URL", 1},
		{400, "Odd", "about …", 1},
		{501, "NotImplemented", "conditional writes", 1},
		{409, "ConditionalRequestConflict", "409", maxTries},
	} {
		var requests atomic.Int32
		allFail(t, behind(t, server, func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			refuse(w, c.status, c.code)
		}), c.want)
		Equal(t, "requests", requests.Load(), 5*c.tries)
	}
}

func TestWebServerIsNoBucket(t *testing.T) {
	s := behind(t, startS3(t), func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html></html>") })
	Fails(t, s.Prepare(t.Context()), "not that of an S3 service")
	Fails(t, s.Create(t.Context(), "a", nil), "not that of an S3 service")
}

func TestPagesAndPlainRequests(t *testing.T) {
	server := startS3(t)
	s := behind(t, server, func(w http.ResponseWriter, r *http.Request) {
		headers := strings.ToLower(fmt.Sprint(r.Header))
		for _, unwanted := range []string{"checksum", "aws-chunked", "accept-encoding"} {
			if strings.Contains(headers, unwanted) {
				t.Errorf("a request has %s", unwanted)
			}
		}
		r.URL.RawQuery = strings.Replace(r.URL.RawQuery, "max-keys=1000", "max-keys=2", 1)
		server.ServeHTTP(w, r)
	})
	for _, name := range strings.Fields("e d c b a") {
		OK(t, s.Create(t.Context(), name, nil))
	}
	Equal(t, "listing", listing(t, s), "[{a 0} {b 0} {c 0} {d 0} {e 0}]")
	Equal(t, "pages", server.Counts()["GET"], 3)
	Must(s.Get(t.Context(), "a"))(t)
}

func TestRegionIsLearnt(t *testing.T) {
	server := startS3(t)
	s := behind(t, server, func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/") {
			server.ServeHTTP(w, r)
			return
		}
		w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
		refuse(w, http.StatusMovedPermanently, "PermanentRedirect")
	})
	OK(t, s.Create(t.Context(), "a", nil))
}

func TestStallsEnd(t *testing.T) {
	for _, start := range []string{"", "half"} {
		s := behind(t, startS3(t), func(w http.ResponseWriter, r *http.Request) {
			if start != "" {
				_, _ = io.WriteString(w, start)
				w.(http.Flusher).Flush()
			}
			<-r.Context().Done()
		})
		s.(*bucket).service.stallLimit = 30 * time.Millisecond
		_, err := s.Get(t.Context(), "a")
		Fails(t, err, "no answer from")
	}
}

func TestCredentials(t *testing.T) {
	server := startS3(t)
	var signature atomic.Value
	server.SetHook(func(r *http.Request) S3Fault {
		signature.Store(r.Header.Get("Authorization"))
		return S3Works
	})
	prepared(t, config.Replica{URL: server.Settings("p").URL})
	Contains(t, signature.Load().(string), "="+S3KeyID+"/")

	settings := settingsOf(server)("p")
	write := func(text string) { OK(t, os.WriteFile(settings.CredentialsFile, []byte(text), 0o600)) }
	OK(t, os.Remove(settings.CredentialsFile))
	s := Must(Open(settings))(t)
	allFail(t, s, "credentials_file")
	write("[other]\naws_access_key_id = A\naws_secret_access_key = " + S3Secret)
	allFail(t, s, "under [default]")
	write("[default]\naws_access_key_id = A\naws_secret_access_key = x " + S3Secret)
	allFail(t, s, "holds a space")

	plain := "[default] # ours\r\naws_access_key_id=\"MINE\" ; new\r\nAWS_SECRET_ACCESS_KEY = a/b\r\n" +
		"[other]\r\naws_access_key_id = THEIRS\r\n"
	wide := Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain))(t)
	for _, text := range []string{plain, "\uFEFF" + plain, wide} {
		write(text)
		OK(t, s.Prepare(t.Context()))
		Contains(t, signature.Load().(string), "=MINE/")
	}

	t.Setenv("AWS_ACCESS_KEY_ID", "")
	allFail(t, Must(Open(config.Replica{URL: settings.URL}))(t), "gave no credentials")
}

func settingsOf(server *S3) func(prefix string) config.Replica {
	return func(prefix string) config.Replica {
		place := server.Settings(prefix)
		return config.Replica{URL: place.URL, Endpoint: place.Endpoint, CredentialsFile: place.CredentialsFile}
	}
}
