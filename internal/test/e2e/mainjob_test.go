package e2e

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func txtValues(t *testing.T, server, domain string) string {
	return strings.Join(Must(dnsquery.Resolver{server}.Lookup(t.Context(), "_mir-key."+domain, dns.TypeTXT))(t).Texts(), " ")
}

var curlLine = regexp.MustCompile(`(?m)^curl .*$`)

// mainJob does what the README promises, with the program that command makes.
func mainJob(t *testing.T, dir string, command func(args ...string) *exec.Cmd) {
	need.Program(t, "curl")
	dev := &install{t: t, public: "127.0.0.1:8470", dns: "127.0.0.1:8453"}
	if Listening(dev.public) && os.Getenv("CI") != "true" {
		t.Skip(`skipped: the ports of "serve --dev" are in use`)
	}
	for range 2 { // the second start finds the files of the first
		daemon := StartProcess(t, command("serve", "--dev"))
		daemon.Await(t, "it prints a curl line", func() bool { return curlLine.MatchString(daemon.Output()) })
		answer := string(Must(exec.Command("sh", "-c", curlLine.FindString(daemon.Output())).Output())(t))
		signed := decode[record](t, answer)
		c := signed.parsed(t)

		dev.get("/v1/claims/"+signed.ClaimID).want(200, string(signed.Claim))
		dev.get("/v1/subjects/"+c.Subject()+"/claims").want(200, string(signed.Claim))
		dev.get("/.well-known/mir.json").want(200, c.KeyFingerprint())
		Contains(t, txtValues(t, dev.dns, "shop.test"), "mir-key=")
		Contains(t, fmt.Sprint(run(command("verify", "--json"), answer)), `"result":"ACCEPT"`, `"trust":"discovered"`, " 0}")
		Contains(t, fmt.Sprint(run(command("verify"), strings.Replace(answer, "completed", "completeb", 1))), "INVALID_SIGNATURE", " 1}")
		Equal(t, "exit code after SIGTERM", daemon.Stop(syscall.SIGTERM), 0)
	}
	OK(t, filepath.WalkDir(filepath.Join(dir, "mir-keyd-data"), func(path string, entry fs.DirEntry, _ error) error {
		Equal(t, "others' access to "+path, Must(entry.Info())(t).Mode().Perm()&0o077, 0)
		return nil
	}))
}

func TestServeDev(t *testing.T) {
	i := &install{t: t, dir: filepath.Join(t.TempDir(), "it's a folder")}
	OK(t, os.Mkdir(i.dir, 0o755))
	mainJob(t, i.dir, func(args ...string) *exec.Cmd {
		command := i.command(args...)
		command.Env = append(command.Env, "MIR_KEYD_CONFIG=mir-keyd.toml") // never the machine's own
		return command
	})
}

func TestKillLosesNoAcknowledgedClaim(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		keys, load := i.ok("keys", "list"), startLoad(t, i)
		for range 3 {
			load.more(150)
			i.kill()
			i.serve()
		}
		load.allIn(i)
		Equal(t, "keys", i.ok("keys", "list"), keys)
		i.exits(0, claimLines(load.acknowledged), "verify")
	})
}

func TestSIGTERMFinishesARequestInFlight(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	conn := Must(net.Dial("tcp", i.local))(t)
	defer conn.Close()
	answers := bufio.NewReader(conn)
	status := func() int {
		answer, err := http.ReadResponse(answers, nil)
		OK(t, err)
		defer answer.Body.Close()
		return answer.StatusCode
	}
	fmt.Fprintf(conn, "POST /v1/sign HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", i.token, len(event))
	Equal(t, "the handler is waiting", status(), 100)
	OK(t, i.process.Process.Signal(syscall.SIGTERM))
	Eventually(t, "the listener closes", func() bool { return !Listening(i.local) })
	fmt.Fprint(conn, event)
	Equal(t, "status", status(), 201)
}

// A client that sends nothing is dropped within five seconds. The limit leaves a loaded
// machine fifteen more, yet ends before the 30 s for a whole request would drop it anyway.
func TestEveryListenerDropsASilentClient(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	deadline := time.Now().Add(20 * time.Second) // one for all, or the waits would add up
	var conns []net.Conn
	for _, addr := range []string{i.local, i.public, i.dns} {
		conns = append(conns, Must(net.Dial("tcp", addr))(t))
	}
	for _, conn := range conns {
		OK(t, conn.SetDeadline(deadline))
		Must(io.ReadAll(conn))(t) // ends only when the daemon hangs up
		OK(t, conn.Close())
	}
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	dir := Must(os.MkdirTemp("", "mir"))(t) // short enough for a socket
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "sign.sock")
	i.local = "unix:" + socket
	i.writeConfig()
	i.launch().kill() // leaves the socket behind
	i.launch()
	client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}}
	answer, err := client.Post("http://local/v1/sign", "", strings.NewReader(event))
	OK(t, err)
	defer answer.Body.Close()
	Equal(t, "status", answer.StatusCode, 401)
	Equal(t, "mode", Must(os.Stat(socket))(t).Mode().Perm(), 0o660)
	Contains(t, i.exits(1, "", "serve"), "running already")
}

func TestSeveralDomains(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	i.tail = fmt.Sprintf("[[domain]]\nname = 'Bücher.test'\nwell_known = 'off'\n[domain.dns]\nprovider = 'builtin'\ncheck_servers = [%q]", i.dns)
	i.writeConfig()
	i.serve().sign(event).want(400, "domain is missing")
	signed := i.sign(eventWith(`"domain":"BÜCHER.test"`)).want(201, `"domain":"xn--bcher-kva.test"`)
	i.exits(0, signed.body, "verify")
	document := i.get("/.well-known/mir.json", "Host", "WWW.Shop.Test:443").want(200)
	Equal(t, "one domain's key in another's document", strings.Contains(document.body, signed.record().parsed(t).KeyFingerprint()), false)
	i.get("/.well-known/mir.json", "Host", "shop.test", "If-None-Match", document.header.Get("ETag")).want(304)
	i.get("/.well-known/mir.json", "Host", "xn--bcher-kva.test").want(404)
	i.get("/.well-known/mir.json", "Host", "other.test").want(404)

	i.token = strings.TrimSpace(i.ok("token", "create", "shop", "--domain", "SHOP.test"))
	i.sign(event).want(201, `"domain":"shop.test"`)
	i.sign(eventWith(`"domain":"bücher.test"`)).want(403)
	i.callLocal("POST", "/v1/subject", `{"userId":1,"domain":"bücher.test"}`).want(403)
}

func TestNoUserIDOrSecretIsKeptOrShown(t *testing.T) {
	t.Parallel()
	const user, subjectSecret = "alice-7f3k@users.example", "the-subject-secret-of-shop"
	issuer := NewIssuer("shop.test", "imported")
	i := newInstall(t, settings{top: "log_level = 'debug'", lifecycle: "subject_secret_file = 'secret'"})
	WriteFile(t, i.dir, "secret", subjectSecret+"\n")
	seen := i.exits(0, hex.EncodeToString(issuer.Private.Seed()), "keys", "import", "-")
	i.serve()
	body := `{"type":"account.created","userId":"` + user + `"`
	signed := i.sign(body+"}", "Idempotency-Key", "signup-"+user).want(201, issuer.Key.Public.Fingerprint(), claim.SubjectHMAC([]byte(subjectSecret), "shop.test", user))
	seen += signed.body + i.callLocal("GET", "/v1/token", "").body + i.callLocal("GET", "/v1/status", "").body + i.callLocal("GET", "/metrics", "").body
	for _, bad := range []string{
		body, body + `,"metadata":{"a":"` + user + `"}}`, body + `,"metadata":{"` + user + `":1,"` + user + `":2}}`, `{"` + user + `":1}`,
		`{"type":"account.created","subject":"` + user + `"}`, `{"type":"` + user + `","userId":1}`, `{"userId":` + user + `}`,
	} {
		seen += i.sign(bad).want(400).body
	}
	seen += i.ok("token", "list", "--json") + i.ok("keys", "history")
	i.kill()
	seen += i.process.Output()
	for _, file := range Must(filepath.Glob(i.path("mir-keyd-data", "mir-keyd.db*")))(t) {
		seen += string(Must(os.ReadFile(file))(t))
	}
	Contains(t, seen, string(signed.record().Claim), "SQLite format 3")
	master := strings.TrimSpace(string(Must(os.ReadFile(i.path("mir-keyd-data", "master.key")))(t)))
	for _, secret := range []string{user, subjectSecret, i.token, string(issuer.Private.Seed()), string(Must(hex.DecodeString(master))(t))} {
		for _, form := range []string{secret, hex.EncodeToString([]byte(secret)), base64.RawURLEncoding.EncodeToString([]byte(secret))} {
			Equal(t, fmt.Sprintf("%q is exposed", form), strings.Contains(seen, form), false)
		}
	}
}
