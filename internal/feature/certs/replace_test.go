package certs_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// file returns the name of the one secret below a folder of certmagic's that has an extension.
func file(t *testing.T, secrets map[string][]byte, folder, extension string) string {
	for name := range secrets {
		if strings.HasPrefix(name, "acme/"+folder+"/") && path.Ext(name) == extension {
			return name
		}
	}
	t.Fatalf("no %s in %s", extension, folder)
	return ""
}

func TestTwoDaemonsServeNeitherNothingNorARevokedCertificate(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		t.Parallel()
		v := newVictim(t, "two-"+path.Base(t.Name()))
		v.top = fmt.Sprintf("database = %q", options.URL)
		old, _ := v.serve()
		addrs := []string{v.addr, FreeAddr(t)}
		v.serveAt(addrs[1])
		stolen := v.secrets()

		v.on("/revoke-cert", func(w http.ResponseWriter, r *http.Request) {
			for _, addr := range addrs {
				if old.Equal(v.servedAt(addr)) {
					t.Errorf("%s serves the certificate that is being revoked", addr)
				}
			}
			body, _ := io.ReadAll(r.Body)
			var request struct{ Protected string }
			_ = json.Unmarshal(body, &request)
			header, _ := base64.RawURLEncoding.DecodeString(request.Protected)
			if !bytes.Contains(header, []byte(`"jwk"`)) {
				t.Errorf("an account signed the revocation: %s", header)
			}
			r.Body = io.NopCloser(bytes.NewReader(body))
			v.pebble.ServeHTTP(w, r)
		})
		ctx, done := context.WithCancel(t.Context())
		var visitors sync.WaitGroup
		defer visitors.Wait()
		defer done()
		visitors.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				if v.servedAt(addrs[n%2]) == nil {
					t.Error("a handshake failed")
				}
				time.Sleep(10 * time.Millisecond) // only to leave the processor to others
			}
		})
		outcome := v.replace()

		v.wantEnded(old)
		for _, addr := range addrs {
			leaf := v.servedAt(addr)
			v.wantSound(leaf)
			Equal(t, "the same key", bytes.Equal(leaf.RawSubjectPublicKeyInfo, old.RawSubjectPublicKeyInfo), false)
		}
		Equal(t, "obtained, revoked, deactivated",
			[3]int{len(outcome.Obtained), len(outcome.Revoked), len(outcome.Deactivated)}, [3]int{1, 1, 1})
		Equal(t, "states", v.states(), "current")
		keys := 0
		for name, value := range v.secrets() {
			Equal(t, name+" is kept", strings.Contains(name, "retired") || strings.Contains(name, "earlier"), false)
			if path.Ext(name) == ".key" {
				keys++
				Equal(t, name+" is as it was", bytes.Equal(value, stolen[name]), false)
			}
		}
		Equal(t, "keys", keys, 2)
		n, _ := v.open()
		const query = "SELECT action FROM audit ORDER BY id"
		actions := Must(database.All(t.Context(), n.DB, database.Column[string], query))(t)
		Contains(t, strings.Join(actions, " "),
			"certificates.retired acme-account.deactivated certificate.replaced certificate.revoked")
	})
}

func TestReplacingWithoutADaemonWithEachChallenge(t *testing.T) {
	t.Parallel()
	for _, challenge := range []string{config.ChallengeTLSALPN, config.ChallengeHTTP, config.ChallengeDNS} {
		t.Run(challenge, func(t *testing.T) {
			t.Parallel()
			v := newVictim(t, "down-"+challenge)
			v.challenge = challenge
			if challenge == config.ChallengeDNS {
				host := dnshost.BIND(t)
				v.name = "side.example" // the key of the DNS host may write only at the top of a zone
				v.resolver = host.Addr
				v.startCA(sixDays)
				v.tail = fmt.Sprintf(
					"[[domain]]\nname = %q\nwell_known = 'off'\n[domain.dns]\ncheck_servers = [%q]\n%s",
					v.name, host.Addr, host.Settings)
			}
			old := v.stopped()
			outcome := v.replace()
			v.wantEnded(old)

			v.on("/", refuse)
			leaf := v.stopped()
			v.wantSound(leaf)
			Equal(t, "the serial", strings.TrimLeft(outcome.Obtained[0].Serial, "0"), leaf.SerialNumber.Text(16))
		})
	}
}

func TestTheOldCertificateKeepsServingUntilThereIsANewOne(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "refused")
	old := v.stopped()
	v.on("/order-plz", refuse)
	problems := v.unfinished()
	Contains(t, problems, "no new certificate for "+v.name, "too many", "keeps serving")
	Equal(t, "the CA's text acts on the terminal", strings.Contains(problems, "\x1b"), false)
	Equal(t, "revocation", v.pebble.Revocation(old), notRevoked)
	Equal(t, "the old account", v.pebble.AccountStatus(old), "deactivated")
	Equal(t, "states", v.states(), "to-replace")

	Must(v.try(t.Context(), certs.ReplaceOptions{GiveUp: true}))(t)
	Equal(t, "the old one is served, even after giving up", old.Equal(v.stopped()), true)
	v.mend()
	v.replace()
	v.wantEnded(old)
}

func TestARunThatFailsAtAnyRequestIsFinishedByTheNext(t *testing.T) {
	t.Parallel()
	for _, step := range []string{"my-account", "sign-me-up", "finalize-order", "revoke-cert"} {
		for _, fault := range []string{"refused", "interrupted"} {
			t.Run(step+" "+fault, func(t *testing.T) {
				t.Parallel()
				v := newVictim(t, step+"-"+fault)
				old := v.stopped()
				ctx, interrupt := context.WithCancel(t.Context())
				defer interrupt()
				v.on("/"+step, func(w http.ResponseWriter, r *http.Request) {
					if fault == "interrupted" { // the CA acts, and its answer is lost
						v.pebble.ServeHTTP(httptest.NewRecorder(), r)
						interrupt()
					}
					refuse(w, r)
				})
				first, err := v.try(ctx, patient)
				Equal(t, "an error", err != nil, fault == "interrupted")
				Equal(t, "finished", first.Finished, false)
				Contains(t, v.statusProblems(), "not finished")

				v.mend()
				second := v.replace()
				v.wantEnded(old)
				v.wantSound(v.stopped())
				Equal(t, "new certificates", len(first.Obtained)+len(second.Obtained), 1)
			})
		}
	}
}

func TestRenewalsBeforeAndAfterAReplacement(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "renewed")
	v.startCA(600) // due for renewal from its start
	old := v.stopped()
	v.renew(old)
	Equal(t, "states", v.states(), "current earlier")

	outcome := v.replace()
	Equal(t, "revoked", len(outcome.Revoked), 2)
	v.wantEnded(old)
	v.wantSound(v.renew(v.stored()))
	Equal(t, "the account", v.account().Location, outcome.Account)
}

// stored returns the certificate that a daemon would serve at its start.
func (v *victim) stored() *x509.Certificate {
	secrets := v.secrets()
	chain, key := file(v.t, secrets, "certificates", ".crt"), file(v.t, secrets, "certificates", ".key")
	return Must(tls.X509KeyPair(secrets[chain], secrets[key]))(v.t).Leaf
}

func (v *victim) account() (account acme.Account) {
	secrets := v.secrets()
	OK(v.t, json.Unmarshal(secrets[file(v.t, secrets, "acme", ".json")], &account))
	account.PrivateKey = Must(certmagic.PEMDecodePrivateKey(secrets[file(v.t, secrets, "acme", ".key")]))(v.t)
	return account
}

// renew runs a daemon until it has renewed a certificate that is due.
func (v *victim) renew(due *x509.Certificate) (leaf *x509.Certificate) {
	leaf, stop := v.serve()
	defer stop()
	Eventually(v.t, "it renews", func() bool {
		leaf = v.servedAt(v.addr)
		return !leaf.Equal(due)
	})
	return leaf
}

func TestAnInstallationFromAnOlderBackupRecovers(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "restored")
	v.startCA(600)
	old := v.stopped()
	backup := v.secrets()
	v.replace()

	v.restore(backup)
	v.replace()
	v.wantSound(v.stored())

	v.restore(backup)
	v.wantSound(v.renew(old)) // with no command at all
}

func TestANameThatLeftTheSettingsIsRevokedOnceNoDaemonServesIt(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "former")
	v.stopped()
	old, stop := v.serveAt(FreeAddr(t))
	v.name = "later." + domain
	Equal(t, "states", v.states(), "unused")
	Contains(t, v.unfinished(), "a daemon still serves it")
	Equal(t, "revocation", v.pebble.Revocation(old), notRevoked)

	stop()
	v.on("/revoke-cert", refuse)
	Contains(t, v.unfinished(), "not revoked yet")
	for name := range v.secrets() {
		Equal(t, name+" could be served again", strings.Contains(name, "former"), false)
	}
	v.mend()
	v.replace()
	v.wantEnded(old)
	Equal(t, "states", v.states(), "current")
}

func TestNothingIsRevokedWhileADaemonIsSilentOrTooOldToAnswer(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "silent")
	old := v.stopped()
	stolen := v.secrets()
	n, _ := v.open()
	seat := Must(n.DB.TryLock(t.Context(), "acme/rollcall/seat-3"))(t)
	_, err := v.try(t.Context(), certs.ReplaceOptions{})
	Fails(t, err, "nothing was revoked", "restart or stop it")
	seat.Release()

	pair := Must(tls.X509KeyPair(
		stolen[file(t, stolen, "certificates", ".crt")], stolen[file(t, stolen, "certificates", ".key")]))(t)
	listener := Must(tls.Listen("tcp", v.addr, &tls.Config{Certificates: []tls.Certificate{pair}}))(t)
	go func() { _ = http.Serve(listener, nil) }()
	Contains(t, v.unfinished(), "earlier release")
	Equal(t, "revocation", v.pebble.Revocation(old), notRevoked)
	OK(t, listener.Close())
	v.replace()
	v.wantEnded(old)
}

func TestAFormerCAIsAskedUntilTheOperatorGivesUp(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "moved")
	old := v.stopped()
	former, formerAPI := v.pebble, v.api
	v.startCA(sixDays)
	v.api.PEM = append(v.api.PEM, formerAPI.PEM...)
	v.on("/my-account", refuse)
	Contains(t, v.unfinished(), formerAPI.Addr, "not deactivated yet")
	Equal(t, "the revocation at the former CA", former.Revocation(old), keyCompromise)

	outcome := Must(v.try(t.Context(), certs.ReplaceOptions{GiveUp: true}))(t)
	Equal(t, "finished", outcome.Finished, true)
	Contains(t, strings.Join(outcome.Problems, "\n"), "will not be tried again")
}

func TestAnAccountWhoseKeyWasChangedIsReported(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "taken")
	old := v.stopped()
	client := acme.Client{
		Directory:  "https://" + v.api.Addr + "/dir",
		HTTPClient: &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: v.api.Pool}}},
	}
	_, other := NewCA(t).Issue(t, "any.example")
	Must(client.AccountKeyRollover(t.Context(), v.account(), Must(certmagic.PEMDecodePrivateKey(other))(t)))(t)

	outcome := Must(v.try(t.Context(), patient))(t)
	Contains(t, strings.Join(outcome.Problems, "\n"), "someone has changed its key")
	Equal(t, "deactivated", len(outcome.Deactivated), 0)
	Equal(t, "finished", outcome.Finished, true)
	Equal(t, "revocation", v.pebble.Revocation(old), keyCompromise)
}

func TestAKeyWithoutItsCertificateHoldsUpNothing(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "torn")
	old, _ := v.serve()
	secrets := v.secrets()
	_, secrets[file(t, secrets, "certificates", ".key")] = NewCA(t).Issue(t, v.name)
	v.restore(secrets)
	v.on("/order-plz", refuse)
	outcome := Must(v.try(t.Context(), certs.ReplaceOptions{Patience: 10 * time.Second}))(t)
	Contains(t, strings.Join(outcome.Problems, "\n"), "keeps serving")

	v.mend()
	outcome = Must(v.try(t.Context(), patient))(t)
	Contains(t, strings.Join(outcome.Problems, "\n"), "its key is lost")
	Equal(t, "finished", outcome.Finished, true)
	Equal(t, "the old one is served", old.Equal(v.servedAt(v.addr)), false)
}

func TestOneReplacementRunsAtATime(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "twice")
	n, _ := v.open()
	defer Must(n.DB.TryLock(t.Context(), "acme/replace"))(t).Release()
	_, err := v.try(t.Context(), patient)
	Fails(t, err, "is running")
}

// A plan asks no CA, so this stays on loopback.
func TestAPlanChangesNothingAndKnowsTheDefaultCA(t *testing.T) {
	t.Parallel()
	v := newVictim(t, "planned")
	chain, key := NewCA(t).Issue(t, v.name)
	site := "acme/certificates/acme-v02.api.letsencrypt.org-directory/" + v.name + "/" + v.name
	stored := map[string][]byte{site + ".crt": chain, site + ".key": key}
	v.restore(stored)

	_, installation := v.open()
	installation.Public.ACME.Directory = ""
	Equal(t, "state", Must(installation.List(t.Context()))(t)[0].State, "current")
	plan := Must(installation.Plan(t.Context()))(t)
	Equal(t, "to obtain and revoke", [2]int{len(plan.Obtain), len(plan.Revoke)}, [2]int{1, 1})
	Equal(t, "unchanged", maps.EqualFunc(v.secrets(), stored, bytes.Equal), true)
}
