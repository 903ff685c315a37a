package erasure

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

// peer is another registry, which gives one answer to everything under /v1/v1.
type peer struct {
	url string

	mu     sync.Mutex
	status int
	answer string
	got    []*request
	token  string
}

func startPeer(t *testing.T) *peer {
	p := &peer{}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1"+routePath, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		asked, _ := parseRequest(body)
		p.mu.Lock()
		defer p.mu.Unlock()
		p.got = append(p.got, asked)
		p.token = r.Header.Get("X-Api-Key")
		w.WriteHeader(p.status)
		_, _ = io.WriteString(w, p.answer)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	p.url = server.URL + "/v1"
	return p
}

func (p *peer) section() string { return fmt.Sprintf("[[forward]]\nurl = %q\n", p.url) }

func (p *peer) answers(status int, answer string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.status = status
	p.answer = answer
}

func (p *peer) requests() []*request {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.got
}

func (i *installation) erase(records []registry.Record) (queued int) {
	OK(i.t, i.db.Write(i.t.Context(), func(tx *database.Tx) error {
		erased, err := registry.EraseIn(i.t.Context(), tx, seqsOf(records), i.now(), "private")
		if err == nil {
			queued, err = PassOn(i.t.Context(), tx, i.config, erased, i.now())
		}
		return err
	}))
	return queued
}

func (i *installation) sender() *Sender {
	return NewSender(&signer.Forwarder{Settings: i.config.Forwards[0], DB: i.db, Ledger: i.ledger, Now: i.now}, i.keys)
}

func (i *installation) flush() error { return i.sender().Flush(i.t.Context()) }

// tick is one round of a daemon.
func (i *installation) tick() {
	Must(i.sender().round(i.t.Context(), database.Micros(i.now())))(i.t)
}

func TestOnlyOurOwnClaimsAreQueuedInSmallBatchesForThoseWhoTakeThem(t *testing.T) {
	t.Parallel()
	i := install(t, forward+"[[forward]]\nurl = 'http://127.0.0.1:2'\ndomains = ['shop.test']")
	Equal(t, "queued", i.erase(slices.Concat(i.hold(shop, 2), i.hold(i.own(), maxClaims+1))), maxClaims+1)
	Equal(t, "requests", i.states(), "out-1 queued 1000, out-2 queued 1")
	size := Must(database.Value[int](t.Context(), i.db, "SELECT SUM(LENGTH(content)) FROM erasure_outbox"))(t)
	Equal(t, "under two bytes a claim", size < 2*maxClaims, true)

	Equal(t, "warnings", i.warnings(), "")
	i.clock.Advance(2 * time.Hour)
	Contains(t, i.warnings(), "over an hour")
	i.config.Forwards = i.config.Forwards[1:]
	Contains(t, i.warnings(), "no [[forward]] has that url")
	Equal(t, "queued for nobody", i.erase(i.hold(i.own(), 1)), 0)
}

func TestARequestIsSignedByTheKeyThatIsActiveWhenItIsSent(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		p := startPeer(t)
		token := WriteFile(t, t.TempDir(), "token", "s3cret")
		i := installOn(t, options, p.section()+fmt.Sprintf("token_file = %q\ntoken_header = 'x-api-key'", token))
		held := i.hold(i.own(), 3)
		i.erase(held[1:])
		i.revokeOwn(false)
		Fails(t, i.flush(), "own.test cannot sign", "stays queued")
		Contains(t, i.warnings(), "no key is active")

		i.activate()
		p.answers(200, `{"waiting":2}`)
		OK(t, i.flush())
		OK(t, i.flush())
		Equal(t, "requests sent", len(p.requests()), 1)
		Equal(t, "signature", p.requests()[0].Sig, requestBy(i.own(), held[1:]).Sig)
		Equal(t, "token", p.token, "s3cret")
		Equal(t, "requests and warnings", i.states()+i.warnings(), "out-1 delivered 2")
	})
}

func TestOnlyAVerdictEndsARequest(t *testing.T) {
	t.Parallel()
	p := startPeer(t)
	i := install(t, p.section())
	i.erase(i.hold(i.own(), 1))
	for _, test := range []struct {
		status  int
		answer  string
		state   State
		warning string
	}{
		{404, `{"code":"NOT_FOUND"}`, Refused, "takes no requests"},
		{200, "<html>", Refused, "no receipt"},
		{200, "{}", Refused, "no receipt"},
		{200, `{"declined":1}`, Refused, "1 declined"},
		{403, `{"code":"DOMAIN_NOT_ACCEPTED","message":"a\u001bb"}`, Refused, `a\u001bb`},
		{403, "", Queued, "forward.token_file"},
		{422, `{"code":"KEY_NOT_FOUND"}`, Queued, "KEY_NOT_FOUND"},
		{502, "", Queued, "Bad Gateway"},
	} {
		OK(t, Retry(t.Context(), i.db, i.list(), i.now()))
		p.answers(test.status, test.answer)
		Fails(t, i.flush(), p.url)
		Equal(t, "state after "+test.answer, i.list()[0].State, test.state)
		Contains(t, i.warnings(), test.warning)
	}
	OK(t, Drop(t.Context(), i.db, i.list(), i.now()))
	OK(t, i.flush())
	Equal(t, "requests and warnings", i.states()+i.warnings(), "out-1 dropped 1")
}

func TestAnOutageCostsOneRequestARoundAndARateLimitIsNoFailure(t *testing.T) {
	t.Parallel()
	p := startPeer(t)
	i := install(t, p.section())
	i.erase(i.hold(i.own(), 1))
	i.erase(i.hold(i.own(), 1))
	p.answers(429, "")
	_, err := i.sender().round(t.Context(), 0)
	Fails(t, err, "429")
	Equal(t, "warnings", i.warnings(), "")

	p.answers(500, "")
	Fails(t, i.flush(), "500")
	Fails(t, i.flush(), "500")
	Equal(t, "requests sent", len(p.requests()), 3)
	Equal(t, "the other has had its turn", p.requests()[1].Sig != p.requests()[2].Sig, true)
}

func TestARequestIsRepeatedWhileItsClaimMayBeOnItsWay(t *testing.T) {
	t.Parallel()
	p := startPeer(t)
	p.answers(200, `{"unknown":1}`)
	i := install(t, p.section())
	i.erase(i.hold(i.own(), 1))
	i.tick()
	i.tick()
	Equal(t, "requests sent", len(p.requests()), 1)
	Equal(t, "requests and warnings", i.states()+i.warnings(), "out-1 queued 1")
	i.clock.Advance(transitTime)
	i.tick()
	Equal(t, "requests", i.states(), "out-1 delivered 1")
}

func TestOneProcessSendsAtATime(t *testing.T) {
	t.Parallel()
	p := startPeer(t)
	i := install(t, p.section())
	i.erase(i.hold(i.own(), 1))
	defer Must(i.db.TryLock(t.Context(), "erasure "+p.url))(t).Release()
	OK(t, i.flush())
	Equal(t, "requests sent", len(p.requests()), 0)
}

func TestARestoreOnEitherSideHasRequestsSentAgainButNeverForOtherClaims(t *testing.T) {
	t.Parallel()
	p := startPeer(t)
	p.answers(200, `{"erased":1}`)
	i := install(t, p.section())
	i.erase(i.hold(i.own(), 1))
	i.tick()

	Must(i.db.Exec(t.Context(), "DELETE FROM erasure_deliveries"))(t) // a replica's cursors may be older
	Equal(t, "requests", i.states(), "out-1 queued 1")
	i.tick()
	Equal(t, "sent after our restore", len(p.requests()), 2)

	i.clock.Advance(time.Minute)
	seen := fmt.Sprintf(`{"restoredAt":%q}`, i.now().Format(time.RFC3339))
	Must(i.db.Exec(t.Context(), "INSERT INTO forward_targets (url, seen) VALUES (?, ?)", p.url, seen))(t)
	i.tick()
	i.tick()
	Equal(t, "sent after its restore", len(p.requests()), 3)

	// As if the claim was lost, and a later one has its number.
	Must(i.db.Exec(t.Context(), "UPDATE claims SET ingested = ?", database.Micros(i.now())))(t)
	OK(t, Retry(t.Context(), i.db, i.list(), i.now()))
	i.tick()
	Equal(t, "sent for another claim", len(p.requests()), 3)
	Contains(t, i.warnings(), "lost in a restore")
}
