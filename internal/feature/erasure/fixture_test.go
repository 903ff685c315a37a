package erasure

import (
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

var (
	shop    = NewIssuer("shop.test", "first")
	shopNew = NewIssuer("shop.test", "second")
	rival   = NewIssuer("rival.test", "first")
	quiet   = slog.New(slog.DiscardHandler)
)

// published is what each domain shows to discovery.
type published map[string]verifier.KeySet

func (p published) Lookup(_ context.Context, domain string) (verifier.KeySet, error) {
	return p[domain], nil
}

func inDocument(keys ...claim.Key) verifier.KeySet {
	return verifier.KeySet{Keys: keys, Channel: verifier.HTTPS, TTL: time.Hour}
}

// installation has the domain own.test, with an active key.
type installation struct {
	*Inbox
	t         *testing.T
	clock     *Clock
	published published
	service   *registry.Service
	signed    int
}

func install(t *testing.T, settings string) *installation {
	return installOn(t, database.Options{Dir: t.TempDir()}, settings)
}

func installOn(t *testing.T, options database.Options, settings string) *installation {
	settings += "\n[public]\nlisten = '127.0.0.1:0'\ntls = 'off'\n[[domain]]\nname = 'own.test'"
	c := Must(config.Load(WriteFile(t, t.TempDir(), "a.toml", settings)))(t)
	db := OpenDatabase(t, options)
	secrets := Must(vault.Open(t.Context(), db, vault.Source{File: t.TempDir() + "/master.key"}))(t)
	i := &installation{t: t, clock: NewClock()}
	i.published = published{"shop.test": inDocument(shop.Key, shopNew.Key), "rival.test": inDocument(rival.Key)}
	i.Inbox = NewInbox(Options{
		Config: c,
		DB:     db,
		Ledger: registry.NewLedger(db, i.clock.Now),
		Keys:   keystore.NewStore(db, secrets, quiet),
		Source: i.published,
		Now:    i.clock.Now,
	})
	noOwnKeys := func(string) *registry.OwnKeys { return nil }
	i.service = registry.NewService(i.ledger, registry.Options{Source: i.published, Own: noOwnKeys})
	OK(t, i.keys.Ensure(t.Context(), i.now(), c.Domains, registry.HasClaims))
	i.activate()
	return i
}

// activate passes over the sighting that a key would need.
func (i *installation) activate() {
	const update = `UPDATE keys SET state = 'active'
		WHERE position = (SELECT MIN(position) FROM keys WHERE state = 'next')`
	Must(i.db.Exec(i.t.Context(), update))(i.t)
	i.published["own.test"] = inDocument(i.own().Key)
}

func (i *installation) own() Issuer {
	private := Must(i.keys.SigningKey(i.t.Context(), "own.test"))(i.t).Private
	return Issuer{Domain: "own.test", Key: claim.Key{Public: claim.PublicKey(private[32:])}, Private: private}
}

func (i *installation) revokeOwn(purge bool) {
	Must(i.keys.Update(i.t.Context(), "own.test", func(r *keystore.Ring) error {
		r.Revoke(i.now(), i.now(), purge, r.Active())
		return nil
	}))(i.t)
}

// hold stores n new claims.
func (i *installation) hold(issuer Issuer, n int) (records []registry.Record) {
	var texts []jsontext.Value
	for range n {
		i.signed++
		event := claim.Event{Time: i.now(), Metadata: fmt.Appendf(nil, `{"n":%d}`, i.signed)}
		texts = append(texts, issuer.Sign(i.t, event).JSON())
	}
	for _, outcome := range Must(i.service.Ingest(i.t.Context(), texts, func(string) bool { return true }))(i.t) {
		OK(i.t, outcome.Err)
		records = append(records, *outcome.Record)
	}
	return records
}

func requestBy(issuer Issuer, records []registry.Record, others ...string) *request {
	r := &request{Domain: issuer.Domain, SigHashes: others}
	for _, record := range records {
		r.SigHashes = append(r.SigHashes, hex.EncodeToString(record.SigHash[:]))
	}
	slices.Sort(r.SigHashes)
	r.sign(issuer.Private)
	return r
}

func madeUp(n int) (hashes []string) {
	for i := range n {
		hashes = append(hashes, fmt.Sprintf("%064x", i))
	}
	return hashes
}

func (i *installation) take(r *request) receipt {
	i.t.Helper()
	return Must(i.receive(i.t.Context(), r))(i.t)
}

func (i *installation) refuses(r *request, why string) {
	i.t.Helper()
	_, err := i.receive(i.t.Context(), r)
	Fails(i.t, err, why)
}

func (i *installation) list() []Entry { return Must(List(i.t.Context(), i.db))(i.t) }

// states returns such as "in-1 waiting 3, out-1 queued 2".
func (i *installation) states() string {
	var states []string
	for _, e := range i.list() {
		states = append(states, fmt.Sprint(e.ID, " ", e.State, " ", e.Claims))
	}
	return strings.Join(states, ", ")
}

func (i *installation) erasures() int { return len(Must(i.ledger.Erasures(i.t.Context()))(i.t)) }

func (i *installation) warnings() string {
	_, warnings, err := Status(i.t.Context(), i.db, i.config, i.now())
	OK(i.t, err)
	return strings.Join(warnings, "\n")
}
