package signer_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

// signingNode returns a new installation that can sign for shop.example.
func signingNode(t *testing.T, databaseURL string) *node.Node {
	settings := fmt.Appendf(nil, "database = %q\n[[domain]]\nname = 'shop.example'\nwebroot = 'www'", databaseURL)
	c := Must(config.Parse(settings, filepath.Join(t.TempDir(), "mir-keyd.toml")))(t)
	n := Must(node.Open(t.Context(), c, slog.New(slog.DiscardHandler)))(t)
	t.Cleanup(func() { OK(t, n.DB.Close()) })

	seen := keystore.Look{Visibility: func(*keystore.Key) keystore.Visibility { return keystore.Everywhere }}
	Must(n.Keys.Update(t.Context(), "shop.example", func(r *keystore.Ring) error {
		now := keystore.Now()
		r.Record(now, keystore.Policy{}, seen)
		r.ActivateFirst(now.Wall)
		return nil
	}))(t)
	return n
}

func createdToken(t *testing.T, n *node.Node, name string) *token.Token {
	created := &token.Token{Name: name}
	Must(n.Tokens.Create(t.Context(), created))(t)
	return created
}

func signRequest(t *testing.T, n *node.Node, caller *token.Token, request signer.Request) registry.Outcome {
	t.Helper()
	return Must(n.Signer.Sign(t.Context(), caller, []signer.Request{request}))(t)[0]
}

// Apps build idempotency keys from user IDs, so the database alone must not let anyone
// test a guess. The hash is pinned, too: another would make a retry across an upgrade sign twice.
func TestIdempotencyKeysAreHashedWithTheSecret(t *testing.T) {
	request := signer.Request{Type: "account.created", UserID: "alice", IdempotencyKey: "signup-alice"}
	storedKey := func(n *node.Node) []byte {
		OK(t, signRequest(t, n, createdToken(t, n, "app"), request).Err)
		return Must(database.Value[[]byte](t.Context(), n.DB, "SELECT key FROM idempotency"))(t)
	}
	n := signingNode(t, "")
	stored := storedKey(n)

	mac := hmac.New(sha256.New, Must(n.Vault.Get(t.Context(), n.DB, "idempotency"))(t))
	mac.Write([]byte("app\nsignup-alice"))
	Equal(t, "the stored key", hex.EncodeToString(stored), hex.EncodeToString(mac.Sum(nil)))
	Equal(t, "another installation stores the same", bytes.Equal(storedKey(signingNode(t, "")), stored), false)
}

// The stored hash of a request has no secret of its own. It must cover the user only
// through the subject, which has one by default, so that it cannot confirm a guessed user ID.
func TestTheStoredRequestHashDependsOnTheSubjectSecret(t *testing.T) {
	request := signer.Request{Type: "account.created", UserID: "alice", IdempotencyKey: "signup-alice"}
	storedRequest := func(n *node.Node) []byte {
		OK(t, signRequest(t, n, nil, request).Err)
		return Must(database.Value[[]byte](t.Context(), n.DB, "SELECT request FROM idempotency"))(t)
	}
	one, other := storedRequest(signingNode(t, "")), storedRequest(signingNode(t, ""))
	Equal(t, "two installations store the same", bytes.Equal(one, other), false)
}

// An idempotency key belongs to one token and one event. Any other event under it is
// refused: to answer with the first one's claim would acknowledge what was never signed.
func TestAnIdempotencyKeyReplaysOnlyTheSameEvent(t *testing.T) {
	n := signingNode(t, "")
	app := createdToken(t, n, "app")
	request := signer.Request{Type: "account.created", UserID: "alice", IdempotencyKey: "once"}
	Equal(t, "at first", signRequest(t, n, app, request).Fate, registry.Stored)
	Equal(t, "a retry", signRequest(t, n, app, request).Fate, registry.Replayed)
	Equal(t, "another token", signRequest(t, n, createdToken(t, n, "other"), request).Fate, registry.Stored)

	for name, change := range map[string]func(*signer.Request){
		"type":      func(r *signer.Request) { r.Type = "transaction.completed" },
		"user":      func(r *signer.Request) { r.UserID = "bob" },
		"timestamp": func(r *signer.Request) { r.Timestamp = "2020-06-01T00:00:00Z" },
		"metadata":  func(r *signer.Request) { r.Metadata = []byte(`{"n":1}`) },
	} {
		t.Run(name, func(t *testing.T) {
			changed := request
			change(&changed)
			Fails(t, signRequest(t, n, app, changed).Err, "resend the first event unchanged", "a fresh timestamp")
		})
	}
}
