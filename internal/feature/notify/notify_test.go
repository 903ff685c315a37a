package notify

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

type delivery struct {
	body
	header http.Header
	raw    []byte
}

// receiver keeps every request, and answers as its status says.
type receiver struct {
	url    string
	mu     sync.Mutex
	status int
	got    []delivery
}

const secretPath = "/hooks/s3cret-path"

func newReceiver(t *testing.T) *receiver {
	r := &receiver{status: http.StatusNoContent}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		d := delivery{header: request.Header}
		d.raw, _ = io.ReadAll(request.Body)
		_ = json.Unmarshal(d.raw, &d.body)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.got = append(r.got, d)
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(r.status)
		fmt.Fprint(w, request.URL)
	}))
	t.Cleanup(server.Close)
	r.url = server.URL + secretPath
	return r
}

func (r *receiver) settings() string { return fmt.Sprintf("[[notify]]\nurl = %q\n", r.url) }

func (r *receiver) answer(status int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.status = status
}

// take returns what has arrived since the last call.
func (r *receiver) take() []delivery {
	r.mu.Lock()
	defer r.mu.Unlock()
	got := r.got
	r.got = nil
	return got
}

// heard is [receiver.take] as types and counts.
func (r *receiver) heard() string {
	var all []string
	for _, d := range r.take() {
		all = append(all, fmt.Sprintf("%s*%d", d.Type, d.Data.Count))
	}
	return strings.Join(all, " ")
}

type fixture struct {
	t     *testing.T
	dir   string
	db    *database.DB
	clock *Clock
	*receiver
}

func newFixture(t *testing.T, options database.Options) *fixture {
	dir := t.TempDir()
	OK(t, os.Mkdir(filepath.Join(dir, "mir-keyd-data"), 0o700))
	return &fixture{t: t, dir: dir, db: OpenDatabase(t, options), clock: NewClock(), receiver: newReceiver(t)}
}

func onSQLite(t *testing.T) *fixture {
	t.Parallel()
	return newFixture(t, database.Options{Dir: t.TempDir()})
}

// under returns what a new process would have.
func (f *fixture) under(settings string) *Notifier {
	c := Must(config.Parse([]byte(settings), filepath.Join(f.dir, "mir-keyd.toml")))(f.t)
	n := New(c, f.db, f.clock.Now)
	OK(f.t, n.Enrol(f.t.Context()))
	return n
}

func (f *fixture) process() *Notifier { return f.under(f.settings()) }

func (f *fixture) happen(domain string, events ...string) {
	for _, event := range events {
		Must(f.db.Exec(f.t.Context(), `INSERT INTO key_events (id, domain, at, fingerprint, event, detail)
			VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM key_events), ?, ?, ?, ?, '')`,
			domain, database.Micros(f.clock.Now()), event+"-key", event))(f.t)
	}
}

// look is a daemon's round after some time, and returns what the receiver then hears.
func (f *fixture) look(after time.Duration, problems ...Problem) string {
	f.clock.Advance(after)
	n := f.process()
	OK(f.t, n.judge(f.t.Context(), Look{Problems: problems}, settle))
	OK(f.t, n.Flush(f.t.Context()))
	return f.heard()
}

func broken(domain string) Problem {
	return Problem{Scope: domain, Domain: domain, Text: domain + " is broken"}
}

func TestEventsAreToldOnceAndHistoryNever(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		f := newFixture(t, options)
		f.happen("old.test", "retiring", "activated", "revoked")
		f.process()
		f.happen("first.test", "created", "activated")
		f.happen("a.test", "retiring", "activated", "created")
		f.happen("b.test", "retiring", "activated", "revoked", "activated")
		var racing sync.WaitGroup
		for range 3 {
			n := f.process()
			racing.Go(func() { _ = n.Flush(t.Context()) })
		}
		racing.Wait()
		Equal(t, "told", f.heard(), "key.rotated*2 key.revoked*1")

		late := newReceiver(t)
		OK(t, f.under(f.settings()+late.settings()).Flush(t.Context()))
		Equal(t, "told again, or to a new target", f.heard()+late.heard(), "")

		f.happen("a.test", "revoked")
		Equal(t, "after a week without [[notify]]", f.look(maxAge+time.Hour), "")
	})
}

func TestAProblemBeginsContinuesAndEnds(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		f := newFixture(t, options)
		a, b := broken("a.test"), broken("b.test")
		Equal(t, "one failed try", f.look(0, a)+f.look(time.Second)+f.look(settle), "")
		Equal(t, "while more are coming", f.look(0, a)+f.look(time.Second, a, b)+f.look(time.Second, a, b), "")
		Equal(t, "once settled", f.look(time.Second, a, b), "problem.began*2")
		a.Text = "other details, with a \x00 and \xff"
		Equal(t, "one good try", f.look(time.Second, b)+f.look(time.Second, a, b)+f.look(23*time.Hour, a, b), "")
		Equal(t, "after a day", f.look(time.Hour, a, b)+f.look(time.Hour, a, b), "problem.continues*2")
		Equal(t, "the end", f.look(time.Second)+f.look(settle)+f.look(flapMemory), "problem.ended*2")
		Equal(t, "records", len(Must(loadRecords(t.Context(), f.db))(t)), 0)
	})
}

func TestPatienceFlapsAndUnseenScopes(t *testing.T) {
	f := onSQLite(t)
	p := broken("a.test")
	var heard []string
	for range 8 {
		heard = append(heard, f.look(0, p), f.look(settle, p), f.look(time.Second), f.look(settle))
	}
	Equal(t, "messages of 8 flaps", len(strings.Fields(strings.Join(heard, " "))), 5)

	f.clock.Advance(time.Hour)
	OK(t, f.process().Report(t.Context(), Look{Unseen: map[string]bool{"a.test": true}}))
	Equal(t, "from a look elsewhere", f.heard(), "")
	Equal(t, "once calm", f.look(0), "problem.ended*1")

	p = Problem{Scope: "new.test", Patience: time.Minute}
	Equal(t, "the usual wait", f.look(0, p)+f.look(59*time.Second, p), "")
	Equal(t, "a longer one", f.look(time.Minute, p), "problem.began*1")
}

func TestASpreadingOutageIsGathered(t *testing.T) {
	f := onSQLite(t)
	var problems []Problem
	var heard string
	for i := range 40 {
		problems = append(problems, broken(fmt.Sprintf("d%d.test", i)))
		heard += f.look(time.Second, problems...) + " " + f.look(settle, problems...) + " "
	}
	Equal(t, "messages in two minutes", strings.Count(heard, "began"), burst+1)
}

func TestCronLeavesProblemsToADaemon(t *testing.T) {
	f := onSQLite(t)
	look := Look{Problems: []Problem{broken("a.test")}}
	daemon := Must(f.db.TryLock(t.Context(), watchLock))(t)
	OK(t, f.process().Report(t.Context(), look))
	Equal(t, "beside a daemon", f.heard(), "")
	daemon.Release()
	OK(t, f.process().Report(t.Context(), look))
	Equal(t, "alone", f.heard(), "problem.began*1")
}

func TestAFailingTargetGetsTheSameMessagesLaterAndHoldsUpNoOther(t *testing.T) {
	f := onSQLite(t)
	dead := newReceiver(t)
	dead.answer(http.StatusTemporaryRedirect)
	settings := dead.settings() + f.settings()
	f.under(settings)
	f.happen("a.test", "revoked", "retiring", "activated")
	for range patientTries {
		Equal(t, "failing so far", len(Must(f.under(settings).Failing(t.Context()))(t)), 0)
		Fails(t, f.under(settings).Flush(t.Context()), "notify #1 (127.0.0.1:", "no redirect is followed")
	}
	Equal(t, "the other", f.heard(), "key.revoked*1 key.rotated*1")
	failing := fmt.Sprint(Must(f.under(settings).Failing(t.Context()))(t))
	Contains(t, failing, "status 307")
	Equal(t, "shows the path", strings.Contains(failing, secretPath), false)

	tries := dead.take()
	Equal(t, "requests", len(tries), patientTries)
	dead.answer(http.StatusOK)
	OK(t, f.under(settings).Flush(t.Context()))
	got := dead.take()
	Equal(t, "order", got[0].Type+" "+got[1].Type, "key.revoked key.rotated")
	Equal(t, "ID", got[0].header.Get("webhook-id"), tries[0].header.Get("webhook-id"))
	Equal(t, "body", string(got[0].raw), string(tries[0].raw))
	Equal(t, "still failing", len(Must(f.under(settings).Failing(t.Context()))(t)), 0)
}

func TestARefusedMessageDoesNotBlockForEver(t *testing.T) {
	f := onSQLite(t)
	n := f.process()
	f.happen("a.test", "revoked", "retiring", "activated")
	f.answer(http.StatusBadRequest)
	for range maxRefusals {
		Fails(t, n.Flush(t.Context()), "/slack")
	}
	f.take()
	f.answer(http.StatusOK)
	Equal(t, "failing", len(Must(n.Failing(t.Context()))(t)), 1)
	OK(t, n.Forgive(t.Context(), n.Test(t.Context())))
	Equal(t, "failing after a test", len(Must(n.Failing(t.Context()))(t)), 0)
	Equal(t, "then", f.look(0), "test*0 key.rotated*1")
}

func TestTheOutboxIsBounded(t *testing.T) {
	f := onSQLite(t)
	n := f.process()
	many := make([]message, maxMessages+5)
	for i := range many {
		many[i] = n.compose(typeTest, "", nil)
	}
	OK(t, f.db.Write(t.Context(), func(tx *database.Tx) error { return n.enqueue(t.Context(), tx, many) }))
	Equal(t, "kept", Must(database.Value[int](t.Context(), f.db, "SELECT COUNT(*) FROM notify_messages"))(t), maxMessages)
	Equal(t, "sent after a week", f.look(maxAge+time.Second), "")
}

func TestAnOutageIsToldWithoutTheDatabase(t *testing.T) {
	f := onSQLite(t)
	fail := func(after time.Duration) string {
		f.clock.Advance(after)
		OK(t, New(f.process().config, nil, f.clock.Now).TellOutage(t.Context(), errors.New("no disk")))
		return f.heard()
	}
	Equal(t, "two runs", fail(0)+fail(time.Hour), "problem.began*1")
	Equal(t, "a day later", fail(reminder)+fail(time.Hour), "problem.continues*1")
	OK(t, f.process().Report(t.Context(), Look{}))
	OK(t, f.process().Report(t.Context(), Look{}))
	Equal(t, "two good runs", f.heard(), "problem.ended*1")
}

func TestAnUnwritableDatabaseCausesNoRepeats(t *testing.T) {
	f := onSQLite(t)
	n := f.process()
	f.happen("a.test", "revoked")
	Must(f.db.Exec(t.Context(),
		"CREATE TRIGGER refuse BEFORE UPDATE ON notify_targets BEGIN SELECT RAISE(ABORT, 'full'); END"))(t)
	Fails(t, n.Flush(t.Context()), "full")
	OK(t, n.Flush(t.Context()))
	Equal(t, "told", f.heard(), "key.revoked*1")
}

func TestTheStandardsLibraryAcceptsTheSignature(t *testing.T) {
	f := onSQLite(t)
	const secret = "whsec_bm90IG11Y2ggb2YgYSBzZWNyZXQsIHRoaXMgb25l"
	WriteFile(t, f.dir, "secret", "\ufeff"+secret+"\r\n")
	WriteFile(t, f.dir, "url", f.url+"\r\n")
	f.clock.Advance(-time.Hour) // an old message is signed as of now
	for _, more := range []string{"", "text_only = true"} {
		Equal(t, "error", f.under("[[notify]]\nurl_file = 'url'\nsecret_file = 'secret'\n" + more).Test(t.Context())[0].Error, "")
		d := f.take()[0]
		OK(t, Must(webhooks.NewWebhook(secret))(t).Verify(d.raw, d.header))
		Contains(t, d.Text, "a test")
		Equal(t, "has only text", d.Type == "", more != "")
	}
}

func TestBadSettingsAreNamedAndNotQuoted(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	WriteFile(t, dir, "junk", "s3cret!")
	const hook = "url = 'https://chat.test/s3cret'\n"
	for settings, want := range map[string]string{
		"":                                      "exactly one",
		hook + "command = ['true']":             "exactly one",
		"url = 'chat.test/s3cret'":              "https://",
		"url_file = 'junk'":                     "only a URL",
		hook + "secret_file = 'junk'":           "whsec_",
		hook + "secret_env = 'NOT_SET'":         "NOT_SET",
		hook + "[[notify]]\n" + hook:            "repeats",
		"command = ['curl https://x/s3cret']":   "each argument",
		"command = ['']":                        "start with a program",
		"command = ['true']\nsecret_file = 'x'": "for a url",
	} {
		c, err := config.Parse([]byte("[[notify]]\n"+settings), filepath.Join(dir, "mir-keyd.toml"))
		if err == nil {
			err = Check(c)
		}
		Fails(t, err, want)
		Equal(t, "quoted in "+err.Error(), strings.Contains(err.Error(), "s3cret"), false)
	}
}

func TestAnEchoedRequestStaysOutOfErrors(t *testing.T) {
	f := onSQLite(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprintf(conn, "POST %s\r\n\r\n", r.URL)
	}))
	defer server.Close()
	trial := f.under(fmt.Sprintf("[[notify]]\nurl = '%s%s'", server.URL, secretPath)).Test(t.Context())[0]
	Contains(t, trial.Error, "malformed")
	Equal(t, "shows the path", strings.Contains(fmt.Sprint(trial), secretPath), false)
}

func TestOutsideTextStaysTextAndBounded(t *testing.T) {
	f := onSQLite(t)
	hostile := "<!channel> <@U1> <@&1> @everyone @here <at>All</at> ~town &#64;all &commat;all [a](b) [c]@d\n~!id\r.\x1b[2J`"
	items := []item{{Message: hostile}, {Message: strings.Repeat("é", 5000)}}
	for i := range 3000 {
		items = append(items, item{Domain: fmt.Sprintf("customer-%d.test", i), Message: "fails"})
	}
	m := f.process().gather(typeBegan, items)
	for _, active := range []string{"@", "<", ">", "~", "&#", "&commat;", "](", "\r", "\x1b", "`"} {
		Equal(t, "holds "+active, strings.Contains(m.body.Text+m.body.Data.Items[0].Message, active), false)
	}
	for _, line := range strings.Split(m.body.Text, "\n")[1:] {
		Equal(t, "is ours: "+line, strings.HasPrefix(line, "- "), true)
	}
	Contains(t, m.body.Text, "3002 problems began", "(at)everyone", "more; see")
	Equal(t, "fits Discord", len(m.body.Text) <= 2000, true)
	size := len(encode(m.body))
	Equal(t, fmt.Sprint("size ", size), size > 2000 && size < 28<<10, true)
}

func TestACommandGetsTheTextAndNoSecret(t *testing.T) {
	t.Setenv("MIR_KEYD_MASTER_KEY", "hidden")
	t.Setenv("PARTNER", "hidden")
	t.Setenv("OWN", "kept")
	f := newFixture(t, database.Options{Dir: t.TempDir()})
	n := f.under(`[[forward]]
url = 'http://127.0.0.1:1'
token_env = 'PARTNER'
[[notify]]
command = ['sh', '-c', '(cat; env; echo "$0") > out', '$(literal)']
[[notify]]
command = ['sh', '-c', 'echo "no route to $0" >&2; exit 3', 'https://chat.test/s3cret']`)
	trials := n.Test(t.Context())
	out := string(Must(os.ReadFile(filepath.Join(f.dir, "out")))(t))
	Equal(t, "starts with the text", strings.HasPrefix(out, "mir-keyd at "), true)
	Contains(t, out, `MIR_KEYD_NOTIFICATION={"type":"test"`, "MIR_KEYD_NOTIFICATION_ID=msg_", "OWN=kept", "$(literal)")
	Equal(t, "inherits a secret", strings.Contains(out, "=hidden"), false)
	Equal(t, "failure", trials[1], Trial{Target: "notify #2 (sh)", Error: "exit status 3", Output: "no route to [argument 3]"})
}

func TestACommandThatHangsIsEndedWithItsChildren(t *testing.T) {
	f := onSQLite(t)
	// The child holds the pipe open for as long as it lives.
	n := f.under("[[notify]]\ncommand = ['sh', '-c', 'sleep 20 > pipe & wait']")
	OK(t, syscall.Mkfifo(filepath.Join(f.dir, "pipe"), 0o600))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan []Trial)
	go func() { done <- n.Test(ctx) }()
	pipe := Must(os.Open(filepath.Join(f.dir, "pipe")))(t)
	defer pipe.Close()
	cancel()
	Contains(t, (<-done)[0].Error, "in time")
	cancelled := time.Now()
	Must(io.ReadAll(pipe))(t)
	Equal(t, "the child lived on", time.Since(cancelled) > 10*time.Second, false)
}
