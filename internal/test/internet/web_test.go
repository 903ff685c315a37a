//go:build linux

package internet

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const documentPath = ".well-known/mir.json"

// site is a web server on port 443 of one address.
type site struct {
	t                    testing.TB
	domain, address, dir string
	// root is the folder that it serves.
	root    string
	process *Process
}

// newSite prepares a server with a certificate for a domain and its www host.
func newSite(t testing.TB, domain, root string) *site {
	s := &site{t: t, domain: domain, address: newAddress(), dir: t.TempDir(), root: root}
	s.useCertificate(world.ca.Issue(t, domain, "www."+domain))
	return s
}

func (s *site) useCertificate(cert, key []byte) {
	WriteFile(s.t, s.dir, "cert.pem", cert)
	WriteFile(s.t, s.dir, "key.pem", key)
}

const briefCaching = `add_header Cache-Control "max-age=1";`

// nginx starts the server, or starts it again with other directives.
func (s *site) nginx(directives string) *site {
	s.t.Helper()
	settings := WriteFile(s.t, s.dir, "nginx.conf", fmt.Sprintf(`daemon off;
master_process off;
user root;
pid nginx.pid;
events { }
http {
	access_log off;
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	proxy_cache_path cache keys_zone=edge:1m;
	default_type application/json;
	server {
		listen %s:443 ssl;
		ssl_certificate cert.pem;
		ssl_certificate_key key.pem;
		root %s;
		add_header Access-Control-Allow-Origin *;
		%s
	}
}
`, s.address, s.root, directives))
	return s.start(exec.Command(need.Program(s.t, "nginx"), "-e", "stderr", "-p", s.dir, "-c", settings))
}

func (s *site) caddy() *site {
	s.t.Helper()
	settings := WriteFile(s.t, s.dir, "Caddyfile", fmt.Sprintf(`{
	admin off
	auto_https off
	ocsp_stapling off
}
https://%s {
	bind %s
	tls %[3]s/cert.pem %[3]s/key.pem
	root * %s
	header Cache-Control "max-age=1"
	header Access-Control-Allow-Origin *
	header Content-Type application/json
	file_server
}
`, s.domain, s.address, s.dir, s.root))
	command := exec.Command(need.Program(s.t, "caddy"), "run", "--adapter", "caddyfile", "--config", settings)
	command.Env = []string{"HOME=" + s.dir}
	return s.start(command)
}

func (s *site) start(command *exec.Cmd) *site {
	s.t.Helper()
	s.stop()
	s.process = StartProcess(s.t, command)
	s.process.Await(s.t, "the site listens", func() bool { return Listening(s.address + ":443") })
	return s
}

func (s *site) stop() {
	if s.process != nil {
		s.process.Stop(syscall.SIGKILL)
	}
}

// newMirror prepares a server that shows another's files until it is frozen.
func newMirror(origin *site) *site {
	s := newSite(origin.t, origin.domain, filepath.Join(origin.t.TempDir(), "root"))
	s.follow(origin)
	return s
}

func (s *site) follow(origin *site) {
	OK(s.t, os.RemoveAll(s.root))
	OK(s.t, os.Symlink(origin.root, s.root))
}

func (s *site) freeze() {
	document := Must(readText(filepath.Join(s.root, documentPath)))(s.t)
	OK(s.t, os.Remove(s.root))
	WriteFile(s.t, s.root, documentPath, document)
}

// registerSite returns a new domain with a site on nginx.
func registerSite(t testing.TB, s zoneSettings) (*zone, *site) {
	t.Helper()
	s.name = newDomain()
	web := newSite(t, s.name, t.TempDir()).nginx(briefCaching)
	s.content = append(s.content, "@ A "+web.address)
	return register(t, s), web
}
