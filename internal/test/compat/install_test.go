//go:build compat

package compat

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"filippo.io/age"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// install is one installation, with every address on loopback. Its program can be replaced, as by an upgrade.
type install struct {
	t                  *testing.T
	program            string
	dir                string
	local, public, dns string // host:port
	token              string
	process            *Process

	dataDir  string
	database string
	// tls, registry and tail are TOML for those places in the file.
	tls, registry, tail string
	// issuer makes this a plain registry, which looks up keys there.
	issuer *install
}

// newInstall returns an issuer for shop.test. Its settings are written by configure.
func newInstall(t *testing.T, tr tree, database string) *install {
	i := &install{t: t, program: tr.program(t), dir: t.TempDir(), database: database, tls: "tls = 'off'"}
	i.dataDir = filepath.Join(i.dir, "data")
	i.local = FreeAddr(t)
	i.public = FreeAddr(t)
	i.dns = FreeAddr(t)
	return i
}

// newRegistry returns a plain registry that i forwards to. accept is a TOML list.
func (i *install) newRegistry(tr tree, accept string) *install {
	registry := newInstall(i.t, tr, "")
	registry.issuer = i
	registry.registry = "accept = " + accept
	i.tail += fmt.Sprintf("[[forward]]\nurl = %q\n", registry.url())
	return registry.configure()
}

const commonSettings = `data_dir = %q
database = %q
[local]
listen = %q
[public]
listen = %q
%s
[discovery]
resolvers = [%q]
[registry]
rate_limit = 0
%s
%s
`

const issuerSettings = `[dns_server]
listen = %[1]q
nameservers = ["ns.shop.test"]
[[domain]]
name = "shop.test"
ttl = "1s"
check_url = %[2]q
[domain.dns]
provider = "builtin"
check_servers = [%[1]q]
`

func (i *install) configure() *install {
	resolver := cmp.Or(i.issuer, i).dns
	text := fmt.Sprintf(commonSettings, i.dataDir, i.database, i.local, i.public, i.tls, resolver, i.registry, i.tail)
	if i.issuer == nil {
		text += fmt.Sprintf(issuerSettings, i.dns, i.url())
	}
	WriteFile(i.t, i.dir, "mir-keyd.toml", text)
	return i
}

func (i *install) url() string { return "http://" + i.public }

func (i *install) path(name string) string { return filepath.Join(i.dir, name) }

func (i *install) command(args ...string) *exec.Cmd {
	command := exec.Command(i.program, args...)
	command.Dir = i.dir
	command.Env = []string{"PATH=" + os.Getenv("PATH"), "XDG_STATE_HOME=" + i.path("state")}
	return command
}

type result struct {
	stdout, stderr string
	code           int
}

func run(command *exec.Cmd) result {
	var stdout, stderr bytes.Buffer
	command.Stdout = &stdout
	command.Stderr = &stderr
	if err := command.Run(); command.ProcessState == nil {
		return result{stderr: err.Error(), code: -1}
	}
	return result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// ok runs a command that must succeed, and returns its standard output.
func (i *install) ok(args ...string) string {
	i.t.Helper()
	return output(i.t, i.command(args...))
}

func (i *install) newToken(args ...string) string {
	return strings.TrimSpace(i.ok(append([]string{"token", "create"}, args...)...))
}

// newRecipient writes the file "identity", and returns the key that backups for it are encrypted to.
func (i *install) newRecipient() string {
	identity := Must(age.GenerateX25519Identity())(i.t)
	WriteFile(i.t, i.dir, "identity", identity.String())
	return identity.Recipient().String()
}

// serve starts the daemon, and waits until it is ready.
func (i *install) serve() *install {
	i.t.Helper()
	i.process = StartProcess(i.t, i.command("serve"))
	i.process.Await(i.t, "it is ready", func() bool { return i.get("/readyz").status == http.StatusOK })
	return i
}

func (i *install) stop() { i.process.Stop(syscall.SIGTERM) }

// awaitStandby waits until the keys have nothing left to do.
func (i *install) awaitStandby() {
	Eventually(i.t, "the next key is ready", func() bool {
		return strings.Contains(run(i.command("sync", "--json")).stdout, `"waiting":[]`)
	})
}

type response struct {
	t      *testing.T
	status int // 0 if there was no answer
	body   string
}

var web = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 8}}

func send(t *testing.T, method, url, token, body string) response {
	request := Must(http.NewRequest(method, url, strings.NewReader(body)))(t)
	request.Header.Set("Authorization", "Bearer "+token)
	answer, err := web.Do(request)
	if err != nil {
		return response{t, 0, err.Error()}
	}
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	if err != nil {
		return response{t, 0, err.Error()}
	}
	return response{t, answer.StatusCode, string(text)}
}

// want returns the body of a response that must have the status.
func (r response) want(status int) string {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("got status %d, want %d: %.1000s", r.status, status, r.body)
	}
	return r.body
}

func (i *install) get(path string) response {
	return send(i.t, "GET", "http://"+i.local+path, i.token, "")
}

func (i *install) post(path, body string) response {
	return send(i.t, "POST", "http://"+i.local+path, i.token, body)
}

// saveKeys writes the present mir.json to a file of that name, and returns its text.
func (i *install) saveKeys() string {
	document := send(i.t, "GET", i.url()+"/.well-known/mir.json", "", "").want(200)
	WriteFile(i.t, i.dir, "mir.json", document)
	return document
}
