package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func caddySite(addr, content string) string {
	host, port, _ := net.SplitHostPort(addr)
	return fmt.Sprintf("http://:%s {\nbind %s\n%s\n}\n", port, host, content)
}

// startCaddy serves a site at addr, and any others.
func startCaddy(t *testing.T, addr, content string, others ...string) {
	dir := t.TempDir()
	text := "{\nadmin off\nauto_https off\n}\n" + caddySite(addr, content) + strings.Join(others, "")
	command := exec.Command(need.Program(t, "caddy"), "run", "--config", WriteFile(t, dir, "Caddyfile", text))
	command.Env = []string{"HOME=" + dir}
	caddy := StartProcess(t, command)
	caddy.Await(t, "Caddy is up", func() bool { return strings.Contains(caddy.Output(), "serving initial") })
}

func TestTheCaddySnippet(t *testing.T) {
	t.Parallel()
	i, app := newInstall(t, settings{}), FreeAddr(t)
	// With two domains, the right keys come only if the Host header gets through.
	i.publication = fmt.Sprintf("check_url = 'http://%s'", i.public)
	i.tail = "[[domain]]\nname = 'other.test'\n" + i.publication
	i.writeConfig()
	signed := i.serve().sign(eventWith(`"domain":"other.test"`)).want(201).record()

	WriteFile(t, i.dir, "www/index.html", "the site")
	WriteFile(t, i.dir, "www/index.php", "")
	ours := strings.ReplaceAll(snippet(t, "production.md", "caddy"), "127.0.0.1:8470", i.public)
	fronts := map[string]string{}
	var sites []string
	for name, rest := range map[string]string{
		"try_files":     "try_files {path} /index.html\nfile_server",
		"with a query":  "try_files {path} /index.html?{query}&p={path}\nfile_server",
		"rewrite":       "rewrite * /index.html\nfile_server",
		"handle":        "handle /api/* {\nrespond api\n}\nhandle {\ntry_files {path} /index.html\nfile_server\n}",
		"handle /*":     "handle /* {\nfile_server\n}",
		"route":         "route {\ntry_files {path} /index.html\nfile_server\n}",
		"php_fastcgi":   "php_fastcgi " + FreeAddr(t) + "\nfile_server",
		"reverse_proxy": "reverse_proxy " + app,
	} {
		fronts[name] = FreeAddr(t)
		sites = append(sites, caddySite(fronts[name], ours+"root * "+i.path("www")+"\n"+rest))
	}
	startCaddy(t, app, `respond "the site"`, sites...)

	for name, front := range fronts {
		t.Run(name, func(t *testing.T) {
			base := "http://" + front
			keys := send(t, "GET", base+claim.DocumentPath, "", "Host", "other.test")
			keys.want(200, signed.parsed(t).KeyFingerprint())
			send(t, "GET", base+"/mir/v1/claims/"+signed.ClaimID, "").want(200, string(signed.Claim))
			send(t, "GET", base+"/mir/v1/claims?domain=other%2Etest&limit=1", "").want(200, signed.ClaimID)
			send(t, "GET", base+"/mir/?q=other.test", "").want(200, `href="style.css"`)
			exchange(t, newRequest(t, "GET", base+"/index.html", "")).want(200, "the site")
		})
	}
}
