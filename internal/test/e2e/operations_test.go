package e2e

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"filippo.io/age"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestReloadUnderLoad(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	i.token = strings.TrimSpace(i.ok("token", "create", "app", "--domain", "shop.test"))
	load, b := startLoad(t, i.serve()), start(t, openRegistry(i.dns))
	load.more(20)
	i.registry = "rate_limit = 1234"
	i.tail = forwardTo(b.url()) + fmt.Sprintf("[[domain]]\nname = 'new.test'\ncheck_url = 'http://%s'\n", i.public)
	i.reload()
	Eventually(t, "the new domain signs", func() bool { return i.callLocal("GET", "/readyz?domain=new.test", "").status == 200 })
	Eventually(t, "claims are forwarded", func() bool { return b.size() > 0 })

	WriteFile(t, i.dir, "mir-keyd.toml", "[registry]\nrate_limt = 1")
	OK(t, i.process.Process.Signal(syscall.SIGHUP))
	i.process.Await(t, "it refuses the settings", func() bool { return strings.Contains(i.process.Output(), "rate_limt") })
	Equal(t, "the limit", i.get("/v1/types").header.Get("X-RateLimit-Limit"), "1234")
	i.top = "data_dir = 'elsewhere'"
	i.reload()
	Contains(t, i.process.Output(), `only after a restart" setting=data_dir`)
	load.more(20)
	load.allIn(i)
	Equal(t, "failed requests", fmt.Sprint(load.failures), "[]")
}

func TestSystemdIsToldOfReadiness(t *testing.T) {
	t.Parallel()
	dir := Must(os.MkdirTemp("", "mir"))(t) // short enough for a socket
	defer os.RemoveAll(dir)
	socket := Must(net.ListenPacket("unixgram", filepath.Join(dir, "notify")))(t)
	defer socket.Close()
	i := newInstall(t, settings{})
	command := i.command("serve")
	command.Env = append(command.Env, "NOTIFY_SOCKET="+socket.LocalAddr().String())
	StartProcess(t, command)
	message := make([]byte, 100)
	OK(t, socket.SetDeadline(time.Now().Add(time.Minute)))
	n, _, err := socket.ReadFrom(message)
	OK(t, err)
	Equal(t, "message", string(message[:n]), "READY=1")
	i.callLocal("GET", "/healthz", "").want(200)
}

func TestRootLeavesOnlyFilesThatTheDaemonsUserOwns(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("skipped: needs root")
	}
	t.Parallel()
	i := newInstall(t, settings{lifecycle: "skip_sighting = true", publication: "webroot = 'home'", top: "data_dir = 'home/data'", tail: forwardTo("http://" + FreeAddr(t))})
	OK(t, os.Mkdir(i.path("home"), 0o700))
	owner := Unprivileged(t, i.path("home")).Credential.Uid
	i.ok("sync")
	OK(t, os.Rename(i.path("home/data/master.key"), i.path("apart.key"))) // into a folder of root's
	i.top += "\nmaster_key_file = 'apart.key'"
	i.writeConfig()
	i.ok("master-key", "rotate")
	Equal(t, "the owner of the new key", Must(os.Stat(i.path("apart.key")))(t).Sys().(*syscall.Stat_t).Uid, owner)
	i.serve().kill() // leaves the write-ahead log behind
	files := 0
	OK(t, filepath.WalkDir(i.path("home"), func(path string, entry fs.DirEntry, _ error) error {
		files++
		Equal(t, "the owner of "+path, Must(entry.Info())(t).Sys().(*syscall.Stat_t).Uid, owner)
		return nil
	}))
	Equal(t, "found the files", files > 10, true)
}

func TestMetricsCoverTheAlertsAndEchoNoStranger(t *testing.T) {
	t.Parallel()
	peer := "http://" + FreeAddr(t)
	replica := fmt.Sprintf("[[replica]]\nurl = 'replica'\nrecipients = [%q]\n", Must(age.GenerateX25519Identity())(t).Recipient())
	i := start(t, settings{tail: replica + forwardTo(peer) + fmt.Sprintf("[[mirror]]\nurl = %q\ndomains = ['a.test']", peer)})
	i.sign(event).want(201)
	i.get("/stranger/v1/claims/stranger", "Host", "stranger.test")
	i.get("/v1/claims?domain=stranger.test")
	send(t, "STRANGER", i.url(), "")
	metrics := i.callLocal("GET", "/metrics", "").want(200, `mir_can_sign{domain="shop.test"} 1`, `mir_forward_backlog_claims{registry="`+peer+`"} 1`).body
	beyondOurPaths := strings.ReplaceAll(metrics, i.dir, "") // the replica's has this test's name
	Equal(t, "a stranger's text", strings.Contains(strings.ToLower(beyondOurPaths), "stranger"), false)
	for line := range strings.Lines(metrics) {
		Equal(t, "starts with mir_: "+line, strings.HasPrefix(line, "mir_") || line[0] == '#', true)
	}
	for _, name := range regexp.MustCompile(`mir_\w+`).FindAllString(readProject(t, "deploy", "alerts.yml")+readProject(t, "docs", "production.md"), -1) {
		if !strings.Contains(name, "certificate") { // tested with the certificates
			Contains(t, metrics, "\n"+name)
		}
	}
}

func TestMasterKeyRotationUnderADaemon(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		file := i.path("mir-keyd-data", "master.key")
		old, subject := Must(os.ReadFile(file))(t), i.sign(event).record().parsed(t).Subject()
		i.ok("master-key", "rotate")
		i.ok("rotate", "--wait") // the daemon must now unseal a key
		i.exits(0, i.sign(event).want(201, subject).body, "verify")

		// As if the rotation had stopped between resealing and renaming.
		OK(t, os.Rename(file, file+".new"))
		WriteFile(t, "", file, old)
		i.ok("keys", "list")
		i.ok("master-key", "rotate")
		i.ok("master-key", "rotate", "--new-key-file", "elsewhere.key")
		Contains(t, i.exits(1, "", "keys", "list"), "not the master key")
		i.top = "master_key_file = 'elsewhere.key'"
		i.writeConfig()
		Contains(t, i.ok("subject", "--user-id", "u-1001"), subject)
	})
}
