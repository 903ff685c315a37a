package e2e

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// incident is an issuer that forwards to a second registry, and one section of docs/incidents.md.
type incident struct {
	*install
	second *install
	// site serves mir.json, if the daemon does not.
	site string
	// commands are those of the runbook that are still to be run, and values fills their placeholders.
	commands []string
	values   map[string]string
	// At the end, each honest claim must stand once, and no forged one.
	honest, forged []record
}

var runbooks = map[string]func(*incident){
	"A wrong claim":                   aWrongClaim,
	"A user's erasure":                aUsersErasure,
	"A stolen token":                  aStolenToken,
	"A stolen partner token":          aStolenPartnerToken,
	"A stolen key":                    aStolenKey,
	"A stolen host":                   aStolenHost,
	"A stolen master key or database": aStolenMasterKey,
	"A stolen backup":                 aStolenBackup,
	"A stolen DNS credential":         aStolenDNSCredential,
	"Write access to a replica":       anOverwrittenReplica,
	"Write access to the database":    anOverwrittenDatabase,
}

func TestEveryThreatHasARunbookThatIsTested(t *testing.T) {
	var anchors []string
	for _, heading := range matches("(?m)^## (.*)", readProject(t, "docs", "incidents.md")) {
		Equal(t, "a test of "+heading, runbooks[heading] != nil, true)
		anchors = append(anchors, strings.NewReplacer(" ", "-", "'", "").Replace(strings.ToLower(heading)))
	}
	for _, row := range matches(`(?m)^\| (.*)`, readProject(t, "docs", "threat-model.md"))[2:] {
		links := matches(`incidents\.md#([a-z-]+)`, row)
		Equal(t, "a runbook for "+row, len(links) > 0 && slices.Contains(anchors, links[0]), true)
	}
}

func TestRunbooks(t *testing.T) {
	t.Parallel()
	for heading, carryOut := range runbooks {
		t.Run(heading, func(t *testing.T) {
			t.Parallel()
			_, section, _ := strings.Cut(readProject(t, "docs", "incidents.md"), "\n## "+heading+"\n")
			section, _, _ = strings.Cut(section, "\n## ")
			x := &incident{install: newInstall(t, settings{}), values: map[string]string{"DOMAIN": "shop.test", "USER": "u-1001"}}
			for _, block := range matches("(?s)```sh\n(.*?)\n```", section) {
				x.commands = append(x.commands, strings.Split(block, "\n")...)
			}
			x.second = newInstall(t, openRegistry(x.dns))
			x.second.registry += "\nrecheck = '1s'\nhonour_erasures = ['shop.test']"
			x.tail = forwardTo(x.second.url())

			carryOut(x)
			Equal(t, "commands that were not run", fmt.Sprint(x.commands), "[]")
			x.checkEnd()
		})
	}
}

// begin starts both daemons, signs an honest claim, and takes the time of the theft.
func (x *incident) begin() {
	x.second.writeConfig()
	x.second.launch()
	x.writeConfig()
	x.token = strings.TrimSpace(x.ok("token", "create", "shop"))
	x.serve()
	x.signHonestly()
	x.awaitForwarding()
	x.values["KEY"] = x.activeKey().Fingerprint[:8]
	x.values["TIME"] = time.Now().UTC().Format(time.RFC3339Nano)
}

func (x *incident) signHonestly() { x.honest = append(x.honest, x.sign(event).want(201).record()) }

// backdated is an event as a thief would date it.
func backdated(n int) string {
	return eventWith(fmt.Sprintf(`"timestamp":"2026-01-01T00:00:00Z","metadata":{"forged":%d}`, n))
}

// forge has a thief's claim submitted to a registry.
func (x *incident) forge(key Issuer, at *install, event claim.Event) {
	event.Subject = x.honest[0].parsed(x.t).Subject()
	x.forged = append(x.forged, at.post("/v1/claims", string(key.Sign(x.t, event).JSON())).want(201).record())
}

func (x *incident) awaitForwarding() {
	x.t.Helper()
	Eventually(x.t, "nothing is left to forward", func() bool {
		status := x.callLocal("GET", "/v1/status", "").want(200).body
		return decode[struct{ Forwards []struct{ Backlog int } }](x.t, status).Forwards[0].Backlog == 0
	})
}

var placeholder = regexp.MustCompile(`\b[A-Z][A-Z_]+\b`)

// next runs the next command through a shell, and answers its question.
func (x *incident) next(code int) string {
	x.t.Helper()
	line := placeholder.ReplaceAllStringFunc(x.commands[0], func(name string) string { return x.values[name] })
	x.commands = x.commands[1:]
	return x.shell(code, line)
}

func (x *incident) shell(code int, line string) string {
	x.t.Helper()
	Equal(x.t, line+" needs another program", strings.HasPrefix(line, "mir-keyd ") && !strings.ContainsAny(line, "|$`;"), true)
	if line == "mir-keyd serve &" {
		x.launch()
		return ""
	}
	command := exec.Command("sh", "-c", line)
	command.Dir, command.Env = x.dir, x.command().Env
	command.Env = append(command.Env, "MIR_KEYD_CONFIG=mir-keyd.toml")
	r := run(command, "y\n")
	Equal(x.t, fmt.Sprintf("exit code of %s, after\n%s%s", line, r.stdout, r.stderr), r.code, code)
	return r.stdout
}

func (x *incident) rest() (output string) {
	x.t.Helper()
	for len(x.commands) > 0 {
		output += x.next(0)
	}
	return output
}

// checkEnd reads the second registry as a stranger would.
func (x *incident) checkEnd() {
	t := x.t
	x.awaitForwarding()
	keys := WriteFile(t, x.dir, "mir.json", exchange(t, newRequest(t, "GET", cmp.Or(x.site, x.url())+claim.DocumentPath, "")).want(200).body)
	found := run(x.command("lookup", "--json", "--registry", x.second.url(), "--domain", "shop.test", "--keys", keys), "")
	standing := map[retraction.Meaning]int{}
	for _, r := range decode[struct {
		Records []struct {
			Claim     json.RawMessage
			Verdict   struct{ Result string }
			Retracted *struct{}
		}
	}](t, found.stdout).Records {
		c := Must(claim.Parse(r.Claim))(t)
		if r.Verdict.Result == "ACCEPT" && r.Retracted == nil && !retraction.IsType(c.Domain(), c.Type()) {
			standing[retraction.MeaningOf(c)]++
		}
	}
	for _, r := range x.honest {
		Equal(t, fmt.Sprintf("times that %s stands in %s", r.Claim, found.stdout), standing[retraction.MeaningOf(r.parsed(t))], 1)
	}
	for _, r := range x.forged {
		Equal(t, fmt.Sprintf("times that %s stands", r.Claim), standing[retraction.MeaningOf(r.parsed(t))], 0)
	}
	Equal(t, "claims that stand", len(standing), len(x.honest))
}

func aWrongClaim(x *incident) {
	x.begin()
	wrong := x.sign(event).want(201).record()
	x.forged, x.values["CLAIM_ID"] = append(x.forged, wrong), wrong.ClaimID
	Contains(x.t, x.rest(), wrong.ClaimID, "1 claim selected; 1 to retract", "Retracted: 1 claim")
	x.awaitForwarding()
	x.second.get("/v1/claims/"+wrong.ClaimID).want(200, string(wrong.Claim))
	x.second.get("/v1/claims/"+wrong.ClaimID+"/status").want(200, `"reason":"charged twice"`)
	Contains(x.t, x.ok("audit"), "claims.retracted", wrong.ClaimID)
}

func aUsersErasure(x *incident) {
	x.begin()
	x.signHonestly()
	erased := x.honest
	x.honest = []record{x.sign(`{"type":"account.created","userId":"another"}`).want(201).record()}
	x.awaitForwarding()
	x.rest()
	for _, r := range erased {
		x.get("/v1/claims/" + r.ClaimID).want(410)
		Eventually(x.t, "it is erased there too", func() bool { return x.second.get("/v1/claims/"+r.ClaimID).status == 410 })
	}
	kept := x.ok("audit") + x.second.ok("audit") + x.process.Output()
	Contains(x.t, kept, "2 erased: 1 subject", "erasure.honoured")
	Equal(x.t, "the user is named", strings.Contains(kept, "u-1001") || strings.Contains(kept, erased[0].parsed(x.t).Subject()), false)
}

func aStolenToken(x *incident) {
	x.begin()
	x.ok("token", "revoke", "shop") // so that the name has been used before
	x.commands = strings.Split(strings.NewReplacer("--token shop", "--token shop#2", "shop#1", "shop#2").Replace(strings.Join(x.commands, "\n")), "\n")
	x.token = strings.TrimSpace(x.ok("token", "create", "shop", "--retract"))
	x.forged = append(x.forged, x.sign(event).want(201).record(), x.sign(backdated(1)).want(201).record())
	x.callLocal("POST", "/v1/claims/"+x.honest[0].ClaimID+"/retract", `{"reason":"spite"}`).want(201)

	Contains(x.t, x.next(0), "mir-keyd claims list --token shop#2", "mir-keyd token create shop --retract")
	x.sign(event).want(401)
	Contains(x.t, x.next(0), x.forged[0].ClaimID, x.forged[1].ClaimID)
	Contains(x.t, x.next(0), "2 to retract")
	x.token = strings.TrimSpace(x.next(0))
	x.signHonestly()
	x.awaitForwarding()
	x.rest()
	for _, r := range x.forged { // their retractions have outlived the key
		x.get("/v1/claims/"+r.ClaimID+"/status").want(200, `"retracted":{`)
	}
}

func aStolenPartnerToken(x *incident) {
	x.begin()
	stolen := strings.TrimSpace(x.ok("token", "create", "partner", "--partner"))
	x.rest()
	send(x.t, "GET", "http://"+x.local+"/v1/token", "", "Authorization", "Bearer "+stolen).want(401)
	Contains(x.t, x.ok("token", "list", "--all"), "partner#1", "partner#2")
}

// importKey gives the issuer a first key that the test can steal.
func (x *incident) importKey() Issuer {
	key := NewIssuer("shop.test", x.t.Name())
	x.writeConfig()
	x.ok("keys", "import", WriteFile(x.t, x.dir, "seed", fmt.Sprintf("%x", key.Private.Seed())))
	return key
}

func aStolenKey(x *incident) {
	stolen := x.importKey()
	x.begin()
	x.signHonestly()
	x.forge(stolen, x.install, claim.Event{Time: time.Now().Add(-time.Hour)})
	x.forge(stolen, x.second, claim.Event{Time: time.Now().Add(-2 * time.Hour)})
	metadata := Must(retraction.Notice{SigHash: x.honest[0].parsed(x.t).SigHash(), Reason: "spite"}.Metadata())(x.t)
	x.forge(stolen, x.install, claim.Event{Type: retraction.Type("shop.test"), Metadata: metadata})
	x.awaitForwarding()

	printed := matches(`(?m)^  (mir-keyd .*)`, x.next(0))
	Contains(x.t, x.next(0), "2 to sign again", "2 not signed by this installation")
	Contains(x.t, x.next(0), "1 to retract")
	Equal(x.t, "commands that revoke printed", len(printed), 3)
	for _, line := range printed[1:] { // they are the runbook's
		Contains(x.t, x.shell(0, line), "selected; 0 to", "left alone")
	}
	x.awaitForwarding()
	x.ok("lookup", "--registry", x.url(), "--subject", x.honest[0].parsed(x.t).Subject(), "--domain", "shop.test",
		"--keys", WriteFile(x.t, x.dir, "mir.json", x.get("/.well-known/mir.json").body))
	x.rest()
}

func aStolenMasterKey(x *incident) {
	x.begin()
	stolen := x.masterKey()
	x.rest()
	x.isLockedOut(stolen)
	x.signHonestly()
}

func (x *incident) masterKey() string {
	return string(Must(os.ReadFile(x.path("mir-keyd-data", "master.key")))(x.t))
}

func (x *incident) isLockedOut(masterKey string) {
	command := x.command("keys", "list")
	command.Env = append(command.Env, "MIR_KEYD_MASTER_KEY="+strings.TrimSpace(masterKey))
	Contains(x.t, run(command, "").stderr, "master key")
}

func aStolenDNSCredential(x *incident) {
	stolen, host := NewIssuer("shop.test", "thief"), StartResolver(x.t)
	publish := func(extra ...string) {
		for _, key := range x.keys() {
			extra = append(extra, "_mir-key.shop.test. 1 TXT "+key.Public.TXT())
		}
		host.Set(x.t, append(extra, "shop.test. 1 SOA ns.shop.test. admin.shop.test. 1 1 1 1 1")...)
	}
	x.resolver, x.second.resolver = host.Addr, host.Addr
	x.publication = fmt.Sprintf("check_url = 'http://%s'\n[domain.dns]\nprovider = 'manual'\ncheck_servers = [%q]", x.public, host.Addr)
	x.writeConfig()
	publish(txt(stolen))
	x.begin()
	publish(txt(stolen))
	x.forge(stolen, x.second, claim.Event{})

	Contains(x.t, x.next(1), stolen.Key.Public.Fingerprint()[:8])
	publish()
	x.rest()
}

func anOverwrittenReplica(x *incident) {
	old, fresh := inFolder(x.t), inFolder(x.t)
	forwards := x.tail
	x.tail += old.section("local")
	x.begin()
	x.tail = forwards + fresh.section("local")
	x.reload()
	x.values["FILE"] = fresh.identity
	x.rest()
	x.process.Stop(syscall.SIGTERM)
	x.loseEverything()
	x.writeConfig()
	fresh.restore(x.install).serve().get("/v1/claims/" + x.honest[0].ClaimID).want(200)
}

func anOverwrittenDatabase(x *incident) {
	x.begin()
	own, planted := x.token, NewIssuer("shop.test", "planted")
	x.token = strings.TrimSpace(x.ok("token", "create", "intruder"))
	x.forged = append(x.forged, x.sign(event).want(201).record())
	x.token = own
	x.ok("keys", "import", WriteFile(x.t, x.dir, "planted.json", Document(planted)))
	Eventually(x.t, "it is published", func() bool {
		return strings.Contains(x.get("/.well-known/mir.json").body, planted.Key.Public.Fingerprint())
	})
	x.forge(planted, x.install, claim.Event{})
	x.awaitForwarding()
	x.values["KEY"] = planted.Key.Public.Fingerprint()[:8]
	Contains(x.t, x.rest(), "intruder", x.values["KEY"], "1 to retract")
}

// withACME has the issuer get certificates from Pebble, and returns what it serves now. Its mir.json is then in a web root.
func (x *incident) withACME() (pebble *Pebble, served func() *x509.Certificate) {
	resolver, webroot := StartResolver(x.t, "shop.test. A 127.0.0.1").Addr, x.t.TempDir()
	pebble = NewPebble(resolver, FreeAddr(x.t), x.public, 6*86400)
	api, site := StartSite(x.t, pebble, "ca.example"), httptest.NewServer(http.FileServer(http.Dir(webroot)))
	x.t.Cleanup(site.Close)
	x.site = site.URL
	x.tls = fmt.Sprintf("hostname = 'shop.test'\n[public.acme]\ndirectory = 'https://%s/dir'\nca_file = %q",
		api.Addr, WriteFile(x.t, webroot, "api.pem", api.PEM))
	x.publication = fmt.Sprintf("webroot = %q\ncheck_url = %q\n[domain.dns]\nprovider = 'builtin'\ncheck_servers = [%q]", webroot, site.URL, x.dns)

	return pebble, func() (leaf *x509.Certificate) {
		x.process.Await(x.t, "it has a certificate", func() bool {
			conn, err := tls.Dial("tcp", x.public, &tls.Config{ServerName: "shop.test", RootCAs: pebble.Roots})
			if err == nil {
				leaf = conn.ConnectionState().PeerCertificates[0]
			}
			return err == nil && conn.Close() == nil
		})
		return leaf
	}
}

const keyCompromise = 1

func aStolenHost(x *incident) {
	replica := inFolder(x.t)
	x.tail += replica.section("replica")
	x.values["URL"], x.values["FILE"] = replica.url, replica.identity
	pebble, served := x.withACME()
	x.begin()
	certificate, masterKey, stolenToken := served(), x.masterKey(), x.token

	x.signHonestly()
	x.forged = append(x.forged, decode[record](x.t, x.ok("sign", "--type", "account.verified", "--user-id", "thief", "--records")))
	x.ok("claims", "retract", x.honest[0].ClaimID, "--reason", "spite", "--yes")
	x.token = strings.TrimSpace(x.ok("token", "create", "backdoor"))
	x.forged = append(x.forged, x.sign(backdated(1)).want(201).record())
	x.awaitForwarding()
	x.process.Stop(syscall.SIGTERM)
	x.loseEverything()
	x.writeConfig()

	output := ""
	for !strings.Contains(x.commands[0], "token create") {
		output += x.next(0)
	}
	Contains(x.t, output, "token.created", "backdoor#1", "2 to retract", "2 to sign again", "mir-keyd certificate replace")
	x.token = stolenToken
	x.sign(event).want(401)
	x.token = strings.TrimSpace(x.next(0))
	x.signHonestly()
	x.rest()
	x.isLockedOut(masterKey)
	Equal(x.t, "the old certificate", pebble.Revocation(certificate), keyCompromise)
	Equal(x.t, "the old account", pebble.AccountStatus(certificate), "deactivated")
	Equal(x.t, "the new account", pebble.AccountStatus(served()), "valid")
}

func aStolenBackup(x *incident) {
	pebble, served := x.withACME()
	x.begin()
	certificate, masterKey := served(), x.masterKey()
	x.rest()
	x.isLockedOut(masterKey)
	Equal(x.t, "the old certificate", pebble.Revocation(certificate), keyCompromise)
	Equal(x.t, "the new account", pebble.AccountStatus(served()), "valid")
	x.signHonestly()
}
