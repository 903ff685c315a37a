package dnshost

import (
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// Key "mir-keyd" has only the rights that docs/dns-hosts.md asks for; "admin" has all.
var tsigSecret = base64.StdEncoding.EncodeToString([]byte("a TSIG secret for loopback tests"))

func namedOptions(dir, addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return fmt.Sprintf(`options {
	directory %q; pid-file none; session-keyfile none;
	listen-on port %s { 127.0.0.1; }; listen-on-v6 { none; };
	recursion no; dnssec-validation no; notify no; allow-transfer { none; };
};
controls { };
key "mir-keyd" { algorithm hmac-sha256; secret %[3]q; };
key "admin" { algorithm hmac-sha256; secret %[3]q; };
`, dir, port, tsigSecret)
}

// BIND starts named.
func BIND(t testing.TB) *Host {
	program, dir, addr := need.Program(t, "named"), t.TempDir(), FreeAddr(t)
	settings := namedOptions(dir, addr)
	for _, zone := range []string{Zone, SideZone} {
		settings += fmt.Sprintf(`zone %q { type primary; file "%[1]szone"; update-policy {
	grant mir-keyd name _mir-key.%[1]s TXT; grant mir-keyd name _acme-challenge.%[1]s TXT; grant admin zonesub ANY; }; };
`, zone)
	}
	return startPrimary(t, dir, addr, exec.Command(program, "-g", "-4", "-n", "1", "-c", WriteFile(t, dir, "named.conf", settings)))
}

// Knot starts knotd.
func Knot(t testing.TB) *Host {
	program, addr := need.Program(t, "knotd"), FreeAddr(t)
	dir := Must(os.MkdirTemp("", "knot"))(t) // short enough for its control socket
	t.Cleanup(func() { OK(t, os.RemoveAll(dir)) })
	settings := fmt.Sprintf(`server:
  rundir: %q
  listen: %s
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
database:
  storage: %[1]q
key:
  - id: mir-keyd
    algorithm: hmac-sha256
    secret: %[3]s
  - id: admin
    algorithm: hmac-sha256
    secret: %[3]s
acl:
  - id: mir-keyd
    key: mir-keyd
    action: update
    update-type: TXT
    update-owner: name
    update-owner-match: equal
    update-owner-name: [_mir-key, _acme-challenge]
  - id: admin
    key: admin
    action: update
template:
  - id: default
    storage: %[1]q
    acl: [mir-keyd, admin]
zone:
  - domain: %[4]s
  - domain: %[5]s
`, dir, strings.Replace(addr, ":", "@", 1), tsigSecret, Zone, SideZone)
	return startPrimary(t, dir, addr, exec.Command(program, "-c", WriteFile(t, dir, "knot.conf", settings)))
}

func startPrimary(t testing.TB, dir, addr string, command *exec.Cmd) *Host {
	for _, zone := range []string{Zone, SideZone} {
		WriteFile(t, dir, zone+"zone", strings.Join(zoneRecords(zone), "\n")+"\n")
	}
	process := StartProcess(t, command)
	for _, zone := range []string{Zone, SideZone} {
		process.Await(t, "the zones are loaded", func() bool {
			reply, err := dnsquery.Ask(t.Context(), addr, zone, dns.TypeSOA, false)
			return err == nil && reply.Authoritative
		})
	}
	h := &Host{Addr: addr, Endpoint: FreeAddr(t), Secret: tsigSecret}
	keyFile := WriteFile(t, dir, "tsig.key", fmt.Sprintf("key \"mir-keyd\" {\n\talgorithm hmac-sha256;\n\tsecret %q;\n};\n", tsigSecret))
	h.Settings = fmt.Sprintf("provider = 'rfc2136'\nserver = %q\ntsig_name = 'MIR-keyd'\ntsig_secret_file = %q\n", h.Endpoint, keyFile)
	h.Seed = func(name, rrtype, data string) {
		update := new(dns.Msg).SetUpdate(name[dns.Split(name)[dns.CountLabel(name)-2]:])
		update.Insert([]dns.RR{Must(dns.NewRR(name + " 300 " + rrtype + " " + data))(t)})
		client := dns.Client{Net: "tcp", Timeout: time.Minute, TsigSecret: map[string]string{"admin.": tsigSecret}}
		reply, _, err := client.Exchange(update.SetTsig("admin.", dns.HmacSHA256, 300, time.Now().Unix()), addr)
		OK(t, err)
		Equal(t, "seeding", reply.Rcode, dns.RcodeSuccess)
	}
	listener := Must(net.Listen("tcp", h.Endpoint))(t)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go h.relay(&dns.Conn{Conn: client})
		}
	}()
	return h
}

// relay passes one message to the real server byte for byte, so that its TSIG
// holds, and injects the host's faults.
func (h *Host) relay(client *dns.Conn) {
	defer client.Close()
	var query dns.Msg
	raw, err := client.ReadMsgHeader(nil)
	if err != nil || query.Unpack(raw) != nil || h.Down.Load() {
		return
	}
	isUpdate := query.Opcode == dns.OpcodeUpdate
	if isUpdate {
		h.Writes.Add(1)
	} else if h.RefuseReads.Load() && query.Question[0].Qtype == dns.TypeTXT {
		_ = client.WriteMsg(new(dns.Msg).SetRcode(&query, dns.RcodeRefused))
		return
	}
	server, err := dns.Dial("tcp", h.Addr)
	if err != nil {
		return
	}
	defer server.Close()
	_, _ = server.Write(raw)
	if reply, err := server.ReadMsgHeader(nil); err == nil && (!isUpdate || !h.LoseReply.Swap(false)) {
		_, _ = client.Write(reply)
	}
}
