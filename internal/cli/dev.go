package cli

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

// devMark starts the settings that "serve --dev" writes.
const devMark = `# Written by "mir-keyd serve --dev".`

const devTokenFile = "dev-token"

const devConfig = devMark + ` Everything stays on this machine.
data_dir = "mir-keyd-data"

[local]
listen = "127.0.0.1:8471"

[public]
listen = "127.0.0.1:8470"
tls = "off"

[dns_server]
listen = "127.0.0.1:8453"
nameservers = ["ns.shop.test"]

[discovery]
resolvers = ["127.0.0.1:8453"]

[[domain]]
name = "shop.test"
strict = true
ttl = "5s"
well_known = "serve"
check_url = "http://127.0.0.1:8470/.well-known/mir.json"

[domain.dns]
provider = "builtin"
check_servers = ["127.0.0.1:8453"]
`

func (a *app) writeDevConfig() error {
	err := createFile(cmp.Or(config.Find(a.configFlag), config.LocalPath), []byte(devConfig), settingsMode)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// devToken returns the file that holds a working token, making both if need be.
func devToken(ctx context.Context, n *node.Node) (string, error) {
	path := filepath.Join(n.Config.DataDir, devTokenFile)
	saved, _ := config.Secret("dev token", path, "") // a missing file is a wrong token
	if _, err := n.Tokens.Find(ctx, saved, 0); !errors.Is(err, token.ErrInvalid) {
		return path, err
	}

	_ = n.Tokens.Revoke(ctx, "dev") // there may be none
	secret, err := n.Tokens.Create(ctx, &token.Token{Name: "dev"})
	if err == nil {
		err = datadir.Make(n.Config.DataDir)
	}
	if err == nil {
		err = datadir.WriteFile(path, []byte(secret+"\n"), 0o600)
	}
	return path, err
}

// welcome prints the curl line once it works. The line reads the token from its
// file, so that no log of this output holds one.
func (a *app) welcome(ctx context.Context, running *daemon.Daemon) error {
	n := running.Node()
	if len(n.Config.Domains) == 0 {
		return config.Errorf("%s has no [[domain]] to sign for; add one, or run without --dev", n.Config.Path)
	}
	tokenFile, err := devToken(ctx, n)
	if err != nil {
		return err
	}
	domain := n.Config.Domains[0].Name
	for {
		if _, err := n.Keys.SigningKey(ctx, domain); err == nil {
			break
		}
		if !pause.For(ctx, 20*time.Millisecond) {
			return nil
		}
	}

	target := "http://" + running.LocalAddr
	if socket, found := strings.CutPrefix(running.LocalAddr, config.UnixPrefix); found {
		target = "--unix-socket " + shellQuote(socket) + " http://localhost"
	}
	event := `{"type":"transaction.completed","userId":"u-1001"}`
	if len(n.Config.Domains) > 1 {
		event = `{"domain":"` + domain + `",` + event[1:]
	}
	a.printf("")
	a.printf("%s is ready. Sign a claim, in another terminal:", domain)
	a.printf("")
	a.printf(`curl -sS %s/v1/sign -H "Authorization: Bearer $(cat %s)" -d '%s'`, target, shellQuote(tokenFile), event)
	a.printf("")
	a.printf(`Pipe the answer into "mir-keyd verify", in this folder, to check it.`)
	if running.PublicAddr != "" && n.Config.Public.TLS == config.Off {
		a.printf("  page    http://%s/", running.PublicAddr)
		a.printf("  claims  http://%s/v1/claims?domain=%s", running.PublicAddr, domain)
		a.printf("  keys    http://%s%s", running.PublicAddr, claim.DocumentPath)
	}
	if host, port, err := net.SplitHostPort(running.DNSAddr); err == nil {
		a.printf("  DNS     dig @%s -p %s TXT %s.%s", host, port, claim.TXTLabel, domain)
	}
	a.printf("")
	return a.stdout.Flush()
}

var shellSafe = regexp.MustCompile(`^[\w./-]+$`)

func shellQuote(word string) string {
	if shellSafe.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
