package cli

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// guide prints what to do after init. A command ends its line, and works as it stands.
type guide struct {
	*app
	setup
	settings *config.Config
	// program runs mir-keyd on the new settings.
	program string
	steps   int
}

func (a *app) nextSteps(c *config.Config, s setup, keys []publisher.KeyInfo) {
	g := &guide{app: a, setup: s, settings: c, program: programName()}
	// sudo would drop a variable that names the file.
	variableIsLost := sudo() != "" && os.Getenv(config.PathVariable) != ""
	if found, _ := filepath.Abs(config.Find("")); found != c.Path || variableIsLost {
		g.program += " --config " + shellQuote(c.Path)
	}

	a.printf("Wrote %s, and created %s in %s.", c.Path, count(len(keys), "key"), c.DataDir)
	a.list("warning: ", c.Warnings)
	a.printf("")
	a.printf("Next:")
	g.completeSettings() // first, since every command reads them
	g.reachReplica()
	g.step("If this domain has signed claims before, add its keys first: %s keys import FILE", g.program)
	g.protectWildcards()
	g.serveDocument()
	g.addRecords(keys)
	g.start()
	g.step("See that the keys are published: %s status", g.program)
	if !s.Cron { // tokens are for the daemon
		g.step("Make a token for your app: %s token create myapp", g.program)
	}
	g.secureReplica()
}

func (g *guide) step(format string, args ...any) {
	g.steps++
	g.printf("  %d. %s", g.steps, fmt.Sprintf(format, args...))
}

// sudo is what starts a command for someone who ran this one through sudo.
func sudo() string {
	if os.Geteuid() == 0 && os.Getenv("SUDO_USER") != "" {
		return "sudo "
	}
	return ""
}

// programName returns what runs this program in the operator's shell.
func programName() string {
	if _, err := exec.LookPath("mir-keyd"); err != nil {
		return sudo() + shellQuote(os.Args[0])
	}
	return sudo() + "mir-keyd"
}

// secretFile returns where new settings expect the DNS host's secret, or "".
func secretFile(c *config.Config) string {
	if dns := c.Domains[0].DNS; dns != nil {
		return cmp.Or(dns.TSIGSecretFile, dns.TokenFile)
	}
	return ""
}

func (g *guide) completeSettings() {
	switch g.DNS {
	case config.RFC2136:
		g.step("In [domain.dns] of the file, set server to your primary name server, and tsig_name to its key's name.")
		g.step("Put that TSIG key in %s, and run: %s config check", secretFile(g.settings), g.program)
	case config.Cloudflare:
		g.step("Put an API token that may edit the zone in %s, and run: %s config check",
			secretFile(g.settings), g.program)
	case config.Route53:
		g.step("Supply AWS credentials, or set credentials_file in [domain.dns], and run: %s config check", g.program)
	}
	if exists(filepath.Join(g.settings.DataDir, devTokenFile)) {
		g.step(`The data folder holds a token from "serve --dev", which can sign anything: %s token revoke dev`,
			g.program)
	}
}

// protectWildcards comes before every record, since any record below a name ends a wildcard's cover of it.
func (g *guide) protectWildcards() {
	var below []string
	for _, name := range g.Domains {
		if registrable, err := publicsuffix.EffectiveTLDPlusOne(name); err == nil && registrable != name {
			below = append(below, name)
		}
	}
	if g.DNS == "" || len(below) == 0 {
		return
	}
	g.step("If %s resolves only through a wildcard, first give it explicit records of its own (A, AAAA, MX and so on).",
		strings.Join(below, " or "))
	g.printf("     Otherwise any record below it takes it offline. This checks for that: %s sync --dry-run", g.program)
}

func (g *guide) serveDocument() {
	names := strings.Join(g.settings.CertificateNames(), " and ")
	switch {
	case g.Webroot != "":
		g.step("Have your web server serve %s at %s",
			filepath.Join(g.Webroot, claim.DocumentPath), keyfetch.URL(g.Domains[0]))
		if g.settings.Path == config.SystemPath && !g.Cron {
			folder := filepath.Dir(filepath.Join(g.Webroot, claim.DocumentPath))
			g.step("Let the daemon write there: %sinstall -d -o mir-keyd %s", sudo(), shellQuote(folder))
			g.step("Add ReadWritePaths=%q under [Service]: %ssystemctl edit mir-keyd", folder, sudo())
		}
	case g.Cron:
	case g.Proxied:
		g.step("Have your proxy pass %s of %s to http://%s, keeping the Host header.",
			claim.DocumentPath, names, g.settings.Public.Listen)
	default:
		g.step("Point %s at this host and open port 443. Starting the daemon agrees to Let's Encrypt's terms.", names)
	}
}

func (g *guide) addRecords(keys []publisher.KeyInfo) {
	switch g.DNS {
	case config.Manual:
		g.step("Add these DNS records:")
		for _, key := range keys {
			g.printf("       %s.%s. 3600 IN TXT %q", claim.TXTLabel, key.Domain, key.Public.TXT())
		}
	case config.Builtin:
		server := g.settings.DNSServer.Nameservers[0]
		g.step("Point %s at this host, open port 53 for UDP and TCP, and add:", server)
		for _, name := range g.Domains {
			g.printf("       %s.%s. 3600 IN NS %s.", claim.TXTLabel, name, server)
		}
	}
}

func (g *guide) start() {
	if !g.Cron && isBesideDevConfig(g.settings.Path) {
		g.step(`Stop "serve --dev" if it is running, since it uses the same ports.`)
	}
	switch {
	case g.Cron:
		g.step("Publish the keys: %s sync", g.program)
		g.step(`Add this line with "%scrontab -e":`, sudo())
		g.printf("       %s", cronLine(g.settings.Path))
	case g.settings.Path == config.SystemPath:
		g.step("Start the daemon: %ssystemctl enable --now mir-keyd", sudo())
	default:
		g.step("Start the daemon: %s serve", g.program)
	}
}

// cronLine spells out both paths, since cron has its own folder and a short PATH.
func cronLine(settings string) string {
	// The name as it was called outlasts an upgrade that moves a link's target.
	program, err := exec.LookPath(os.Args[0])
	if err != nil {
		program, _ = os.Executable()
	}
	program, _ = filepath.Abs(program)
	command := shellQuote(program) + " --config " + shellQuote(settings) + " rotate --if-due"
	return "17 * * * * " + strings.ReplaceAll(command, "%", `\%`) // to cron, a bare % ends the command
}
