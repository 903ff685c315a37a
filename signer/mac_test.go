package signer

import (
	"crypto/hmac"
	"crypto/sha256"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

// Subjects and the hashes of idempotency are stored, so they must stay what the plain formulas give.
func FuzzHashesWithReusedMACs(f *testing.F) {
	f.Add([]byte("secret"), "u1", []byte(`{"a":1}`), int64(1e18+500))
	f.Add([]byte("secret"), strings.Repeat("é", 100), []byte(strings.Repeat("x", 4096)), int64(0))
	f.Add([]byte(strings.Repeat("long", 40)), "a\nb", []byte(nil), int64(-1))
	f.Add([]byte(nil), "u1", []byte(nil), int64(1))
	var s Signer
	var d derivation
	domain := &config.Domain{Name: "a.test", Subject: config.SubjectHMAC}
	f.Fuzz(func(t *testing.T, secret []byte, id string, metadata []byte, nanos int64) {
		d.stored.Secret = secret
		subject := claim.SubjectHMAC(secret, domain.Name, id)
		testbed.Equal(t, "subject", d.subject(domain, id), subject)
		if id == "" || len(id) > maxIdempotencyKey {
			return
		}

		s.IdempotencySecret = secret
		when := time.Unix(0, nanos).In(time.FixedZone("", 3600))
		event := claim.Event{Type: "mir.a.b", Domain: domain.Name, Subject: subject, Time: when, Metadata: metadata}
		got := testbed.Must(s.idempotency(&token.Token{Name: "app"}, id, event))(t)
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte("app\n" + id))
		testbed.Equal(t, "key", got.Key, [sha256.Size]byte(mac.Sum(nil)))
		meaning := "a.test\nmir.a.b\n" + subject + "\n" + when.Format(time.RFC3339Nano) + "\n" + string(metadata)
		testbed.Equal(t, "request", got.Request, sha256.Sum256([]byte(meaning)))
	})
}
