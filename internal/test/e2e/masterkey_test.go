package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// kms stands in for a key service, outside the installation's folder. It counts its runs, and is careless on stderr.
type kms struct {
	t   *testing.T
	dir string
}

func newKMS(t *testing.T) kms {
	k := kms{t: t, dir: t.TempDir()}
	WriteFile(t, k.dir, "get", `cd "${0%/*}"; printf x >>runs; cat "$1" >&2; cat "$1"`)
	return k
}

func (k kms) command(name string) string {
	return `["sh","` + filepath.Join(k.dir, "get") + `","` + name + `"]`
}

func (k kms) setting(name string) string { return "master_key_command = " + k.command(name) }

func (k kms) store(name, key string) string {
	WriteFile(k.t, k.dir, name, key)
	return strings.TrimSpace(key)
}

func (k kms) runs() int { return len(Must(os.ReadFile(filepath.Join(k.dir, "runs")))(k.t)) }

// holdsNone fails if a key is in the installation's files, or in what was printed.
func (i *install) holdsNone(printed string, keys ...string) {
	i.t.Helper()
	OK(i.t, filepath.WalkDir(i.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			Equal(i.t, path+" is a key file", strings.HasPrefix(entry.Name(), "master.key"), false)
			printed += string(Must(os.ReadFile(path))(i.t))
		}
		return err
	}))
	for _, key := range keys {
		Equal(i.t, "a master key is kept or shown", strings.Contains(printed, key), false)
	}
}

func (i *install) refuseReload() {
	before := strings.Count(i.process.Output(), "not reloaded")
	i.writeConfig()
	OK(i.t, i.process.Process.Signal(syscall.SIGHUP))
	i.process.Await(i.t, "it refuses", func() bool { return strings.Count(i.process.Output(), "not reloaded") > before })
}

func TestMovingToAMasterKeyCommandAndRotatingUnderADaemon(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		k := newKMS(t)
		file := i.path("mir-keyd-data", "master.key")
		subject := i.sign(event).record().parsed(t).Subject()
		first := k.store("first", string(Must(os.ReadFile(file))(t)))
		second := k.store("second", strings.Repeat("b2", 32))

		i.top = k.setting("second")
		i.refuseReload()
		i.top = k.setting("first")
		i.reload()
		Contains(t, i.ok("config", "check"), file+" still lies on the disk")
		Contains(t, i.ok("status"), file+" still lies on the disk")
		OK(t, os.Remove(file))
		runs := k.runs()
		i.reload()
		i.signMany(3)
		Equal(t, "runs for a reload and some claims", k.runs(), runs)

		printed := i.exits(1, "", "master-key", "rotate")
		Contains(t, printed, "--new-key-command")
		Contains(t, i.exits(1, "", "master-key", "rotate", "--new-key-command", k.command("first")), "present master key")
		Contains(t, i.exits(1, "", "master-key", "rotate", "--new-key-command", k.command("absent")), "exit status 1")
		for range 2 { // the second time, as if the first had been killed before it could say so
			Contains(t, i.ok("master-key", "rotate", "--new-key-command", k.command("second")), k.setting("second"))
		}
		printed += i.exits(1, "", "keys", "list")
		Contains(t, printed, "not the master key")
		Contains(t, i.ok("audit"), "master-key.rotated") // which needs no key
		i.top = k.setting("second")
		i.reload()

		// Where the command stays the same, the daemon follows by itself.
		third := strings.Repeat("c3", 32)
		Contains(t, i.exits(1, "", "master-key", "rotate", "--new-key-file", "-"), "standard input is no master key")
		printed += i.exits(0, third+"\n", "master-key", "rotate", "--new-key-file", "-")
		k.store("second", third)
		i.ok("rotate", "--wait")
		i.sign(event).want(201, subject)

		printed += i.ok("audit")
		i.kill()
		i.holdsNone(printed+i.process.Output(), first, second, third)
	})
}

func TestARestoreUnderAMasterKeyCommandWritesNoKey(t *testing.T) {
	t.Parallel()
	k := newKMS(t)
	o := inFolder(t)
	i := newInstall(t, settings{top: k.setting("key"), tail: o.section("local")})
	Contains(t, i.exits(1, "", "serve"), "master_key_command (sh) failed")
	Contains(t, i.exits(2, "", "config", "check"), "master_key_command (sh) failed")
	lost := k.store("key", strings.Repeat("a1", 32))
	subject := i.serve().sign(event).record().parsed(t).Subject()
	i.backUp()
	i.process.Stop(syscall.SIGTERM)
	i.holdsNone(i.process.Output(), lost)

	// The key went with the machine, as one in a TPM does.
	OK(t, os.Remove(filepath.Join(k.dir, "key")))
	next := i.successor()
	next.loseEverything()
	refused := o.tryRestore(next)
	Equal(t, "exit code", refused.code, 1)
	Contains(t, refused.stderr, "exit status 1", "nothing was restored", "the old key is not needed")
	fresh := k.store("key", strings.Repeat("b2", 32))
	runs := k.runs()
	o.restore(next)
	Equal(t, "runs for a restore", k.runs()-runs, 2)
	Contains(t, next.ok("subject", "--user-id", "u-1001"), subject)
	Contains(t, next.ok("audit"), "backup.taken", "from the replica "+o.url)
	next.holdsNone("", lost, fresh)

	i.loseTheDisk()
	i.ok(restoreWith("--force")...)
	Contains(t, i.ok("subject", "--user-id", "u-1001"), subject)
	i.holdsNone("", lost, fresh)
}

func TestTheMasterKeyFromSystemdCreds(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("systemd-creds"); err != nil {
		t.Skip("systemd-creds is not installed")
	}
	i := newInstall(t, settings{top: `master_key_command = ["systemd-creds", "decrypt", "master.cred", "-"]`})
	hostSecret := "SYSTEMD_CREDENTIAL_SECRET=" + filepath.Join(t.TempDir(), "secret")
	key := strings.Repeat("a1", 32)
	encrypt := exec.Command("systemd-creds", "encrypt", "--with-key=host", "-", i.path("master.cred"))
	encrypt.Env = []string{hostSecret}
	if r := run(encrypt, key); r.code != 0 {
		t.Skip("systemd-creds does not work here: " + r.stderr)
	}

	list := i.command("keys", "list", "--config", i.path("mir-keyd.toml"))
	list.Dir = t.TempDir() // master.cred is beside the settings
	list.Env = append(list.Env, hostSecret)
	r := run(list, "")
	Contains(t, r.stdout+r.stderr, "FINGERPRINT")
	i.holdsNone(r.stdout+r.stderr, key)
}
