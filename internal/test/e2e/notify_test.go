package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// inbox receives notifications and heartbeats.
type inbox struct {
	t     *testing.T
	url   string
	down  atomic.Bool
	beats atomic.Int64

	mu           sync.Mutex
	types, texts []string
}

func newInbox(t *testing.T) *inbox {
	in := &inbox{t: t}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var got struct{ Type, Text string }
		switch {
		case r.Method == http.MethodGet:
			in.beats.Add(1)
		case in.down.Load() || json.NewDecoder(r.Body).Decode(&got) != nil:
			http.Error(w, r.URL.Path, http.StatusServiceUnavailable)
		default:
			in.mu.Lock()
			defer in.mu.Unlock()
			in.types = append(in.types, got.Type)
			in.texts = append(in.texts, got.Text)
		}
	}))
	t.Cleanup(server.Close)
	in.url = server.URL + "/s3cret"
	return in
}

func (in *inbox) settings(s settings) settings {
	s.top += fmt.Sprintf("heartbeat_url = %q\n", in.url)
	s.tail += fmt.Sprintf("\n[[notify]]\nurl = %q\n", in.url)
	return s
}

// expect waits for messages of exactly these types since the last call, and returns their text.
func (in *inbox) expect(types ...string) string {
	in.t.Helper()
	Eventually(in.t, fmt.Sprint(types, " arrive"), func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		return len(in.types) >= len(types)
	})
	in.mu.Lock()
	defer in.mu.Unlock()
	text := strings.Join(in.texts, "\n")
	Equal(in.t, text, fmt.Sprint(in.types), fmt.Sprint(types))
	in.types, in.texts = nil, nil
	return text
}

func TestTheDaemonTellsAcrossAKill(t *testing.T) {
	t.Parallel()
	in := newInbox(t)
	i := start(t, in.settings(settings{}))
	Eventually(t, "the first heartbeat", func() bool { return in.beats.Load() > 0 })

	in.down.Store(true)
	i.ok("rotate", "--wait")
	var status result
	Eventually(t, "status names the target", func() bool {
		status = run(i.command("status"), "")
		return strings.Contains(status.stdout, "problem: notify #1 (127.0.0.1:")
	})
	Equal(t, "exit code", status.code, 1)
	i.kill()
	stored := Must(os.ReadFile(i.path("mir-keyd-data", "mir-keyd.db-wal")))(t)
	Equal(t, "the URL shows", strings.Contains(status.stdout+i.process.Output()+string(stored), "s3cret"), false)

	in.down.Store(false)
	Contains(t, i.serve().activeKey().Fingerprint, matches(`key (\w+) signs now`, in.expect("key.rotated"))[0])
}

func TestARegistrysErrorStaysTextAndStopsTheHeartbeat(t *testing.T) {
	t.Parallel()
	hostile := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		httpapi.SendError(w, httpapi.Invalid("", "<!channel> @everyone"))
	}))
	t.Cleanup(hostile.Close)
	in := newInbox(t)
	mirror := fmt.Sprintf("[[mirror]]\nurl = %q\ndomains = ['partner.test']", hostile.URL)
	newInstall(t, in.settings(settings{domain: "-", tail: mirror})).launch()
	Contains(t, in.expect("problem.began"), "‹!channel› (at)everyone")
	Equal(t, "heartbeats", in.beats.Load(), 0)
}

func TestTwoDaemonsTellOnceAndSurviveTheirDatabase(t *testing.T) {
	need.Full(t)
	t.Parallel()
	in, cluster := newInbox(t), StartPostgres(t)
	one := start(t, in.settings(settings{database: cluster.NewDatabase(t)}))
	two := one.twin().serve()
	one.ok("revoke", "--all", "--yes")
	Contains(t, in.expect("key.revoked"), "2 keys were revoked")
	two.process.Stop(syscall.SIGTERM)

	cluster.Crash()
	Contains(t, in.expect("problem.began"), "database cannot be used")
	one.exits(1, "", "rotate", "--if-due")
	beats := in.beats.Load()
	cluster.Start(t)
	in.expect("problem.ended")
	Eventually(t, "the heartbeat resumes", func() bool { return in.beats.Load() > beats })
}

func TestCronTells(t *testing.T) {
	t.Parallel()
	in, root := newInbox(t), t.TempDir()
	var broken, hijacked atomic.Bool
	thief := NewIssuer("shop.test", "thief")
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		text, _ := os.ReadFile(filepath.Join(root, r.Host, claim.DocumentPath))
		if doc, err := claim.ParseDocument(text); err == nil && hijacked.Load() && r.Host == "shop.test" {
			doc.Keys = append(doc.Keys, thief.Key)
			text = doc.JSON()
		}
		if broken.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
		w.Header().Set("Cache-Control", "max-age=0")
		_, _ = w.Write(text)
	}))
	t.Cleanup(site.Close)
	publication := func(name string) string {
		OK(t, os.Mkdir(filepath.Join(root, name), 0o755))
		return fmt.Sprintf("well_known = 'file'\nwebroot = %q\ncheck_url = %q\n", filepath.Join(root, name), site.URL)
	}
	i := newInstall(t, settings{
		resolver:    StartResolver(t).Addr,
		publication: publication("shop.test"),
		tail:        "[[domain]]\nname = 'other.test'\n" + publication("other.test"),
	})
	rotate := []string{"rotate", "--wait", "--domain", "shop.test"}
	i.ok("sync")
	i.ok(rotate...)

	i.settings = in.settings(i.settings)
	i.writeConfig()
	i.ok(rotate...)
	Contains(t, in.expect("key.rotated"), "a key was rotated")
	Equal(t, "a good run", run(i.command("rotate", "--if-due"), ""), result{})
	Equal(t, "heartbeats", in.beats.Load(), 2)

	broken.Store(true)
	i.exits(1, "", "rotate", "--if-due")
	i.exits(1, "", "rotate", "--if-due")
	Contains(t, in.expect("problem.began"), "2 problems began", "shop.test", "other.test")
	broken.Store(false)
	i.ok("sync", "--domain", "other.test")
	Equal(t, "ends the other's too", strings.Contains(in.expect("problem.ended"), "- shop.test"), false)
	hijacked.Store(true)
	i.ok("rotate", "--if-due")
	Contains(t, in.expect("key.unknown", "problem.ended"), thief.Key.Public.Fingerprint()[:8])
	Equal(t, "heartbeats", in.beats.Load(), 2)
	hijacked.Store(false)

	// What waits at the time of a backup is told by this installation, and not again by a restored one.
	in.down.Store(true)
	Contains(t, run(i.command("revoke", i.activeKey().Fingerprint, "--yes"), "").stderr, "warning: notify #1")
	identity := Must(age.GenerateX25519Identity())(t)
	WriteFile(t, i.dir, "identity", identity.String())
	i.ok("backup", "--recipient", identity.Recipient().String(), "backup.age")
	in.down.Store(false)
	i.ok("sync")
	in.expect("key.revoked", "problem.ended")
	OK(t, os.RemoveAll(i.path("mir-keyd-data")))
	i.ok("restore", "--identity", "identity", "backup.age")
	i.ok("sync")
	Contains(t, i.ok("notify", "test"), "delivered")
	in.expect("test")
}

func TestRevokeDoesNotHangOnASilentReceiver(t *testing.T) {
	t.Parallel()
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer listener.Close()
	i := newInstall(t, settings{
		publication: "well_known = 'file'\nwebroot = '.'\nskip_sighting = true",
		resolver:    StartResolver(t).Addr,
		tail:        fmt.Sprintf("[[notify]]\nurl = 'http://%s'", listener.Addr()),
	})
	i.ok("sync")
	done := make(chan result)
	go func() { done <- run(i.command("revoke", "--all", "--yes"), "") }()
	conn := Must(listener.Accept())(t)
	defer conn.Close()
	Equal(t, "revoked before it is told", slices.Contains(strings.Fields(i.states()), "revoked"), true)
	Contains(t, string(Must(io.ReadAll(conn))(t)), "key.revoked")
	r := <-done
	Equal(t, "exit code", r.code, 0)
	Contains(t, r.stderr, "did not answer in time")
}
