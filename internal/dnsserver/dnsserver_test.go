package dnsserver_test

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/dnsserver"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const apex = "_mir-key.shop.example."

func start(t *testing.T, keys int) string {
	zone := dnsserver.Zone{TTL: time.Minute, Serial: 1}
	for i := range keys {
		zone.Texts = append(zone.Texts, NewIssuer("", fmt.Sprint(i)).Key.Public.TXT())
	}
	server := Must(dnsserver.Listen(FreeAddr(t), dnsserver.Handler{
		Nameservers: []string{"ns.shop.example"}, Zone: func(name string) (dnsserver.Zone, bool) { return zone, name == apex },
	}, func(err error) { t.Error(err) }))(t)
	t.Cleanup(func() { OK(t, server.Shutdown(context.Background())) })
	return server.Addr
}

func summary(reply *dns.Msg) string {
	return fmt.Sprintf("%s aa=%v tc=%v answers=%d soa=%v", dns.RcodeToString[reply.Rcode], reply.Authoritative, reply.Truncated, len(reply.Answer), dnsquery.SOA(reply.Ns) != nil)
}

func TestAnswers(t *testing.T) {
	addr := start(t, 2)
	const refused = "REFUSED aa=false tc=false answers=0 soa=false"
	for question, want := range map[string]string{
		"_MiR-kEy.Shop.example. TXT": "NOERROR aa=true tc=false answers=2 soa=false",
		apex + " SOA":                "NOERROR aa=true tc=false answers=1 soa=false",
		apex + " NS":                 "NOERROR aa=true tc=false answers=1 soa=false",
		apex + " A":                  "NOERROR aa=true tc=false answers=0 soa=true",
		"x." + apex + " TXT":         "NXDOMAIN aa=true tc=false answers=0 soa=true",
		apex + " AXFR":               refused, apex + " IXFR": refused, "shop.example. TXT": refused, ". NS": refused,
	} {
		name, qtype, _ := strings.Cut(question, " ")
		for _, network := range []string{"udp", "tcp"} {
			reply, _, err := (&dns.Client{Net: network}).Exchange(new(dns.Msg).SetQuestion(name, dns.StringToType[qtype]), addr)
			OK(t, err)
			Equal(t, question, summary(reply), want)
			Equal(t, "recursion", reply.RecursionAvailable, false)
			for _, rr := range reply.Answer {
				Equal(t, "letter case", rr.Header().Name, name)
			}
		}
	}
	update := new(dns.Msg).SetUpdate(apex)
	Equal(t, "update", Must(dns.Exchange(update, addr))(t).Rcode, dns.RcodeNotImplemented)
}

func TestSizes(t *testing.T) {
	addr := start(t, 12)
	query := new(dns.Msg).SetQuestion(apex, dns.TypeTXT)
	Equal(t, "plain UDP", summary(Must(dns.Exchange(query, addr))(t)), "NOERROR aa=true tc=true answers=0 soa=false")
	reply := Must(dns.Exchange(query.SetEdns0(4096, false), addr))(t)
	Equal(t, "EDNS0", summary(reply), "NOERROR aa=true tc=false answers=12 soa=false")
	Equal(t, "our size", reply.IsEdns0().UDPSize(), 1232)
	query.IsEdns0().SetVersion(1)
	Equal(t, "EDNS1", Must(dns.Exchange(query, addr))(t).Rcode, dns.RcodeBadVers)
}

func TestTheDOBitIsEchoed(t *testing.T) {
	addr := start(t, 2)
	for _, do := range []bool{true, false} {
		query := new(dns.Msg).SetQuestion(apex, dns.TypeTXT).SetEdns0(1232, do)
		Equal(t, "DO", Must(dns.Exchange(query, addr))(t).IsEdns0().Do(), do)
	}
}

// Unbound minimises names and scrambles their case, and 30 keys force it onto TCP.
func TestThroughARealResolver(t *testing.T) {
	unbound, dig, resolver := need.Program(t, "unbound"), need.Program(t, "dig"), FreeAddr(t)
	ours, dir := strings.Replace(start(t, 30), ":", "@", 1), t.TempDir()
	host, port, _ := net.SplitHostPort(resolver)
	settings := WriteFile(t, dir, "unbound.conf", fmt.Sprintf(`server:
  interface: %s@%s
  outgoing-interface: 127.0.0.1
  directory: %q
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  do-ip6: no
  do-not-query-localhost: no
  use-caps-for-id: yes
  module-config: "iterator"
stub-zone:
  name: "."
  stub-addr: %s
stub-zone:
  name: %q
  stub-addr: %[4]s
`, host, port, dir, ours, apex))
	StartProcess(t, exec.Command(unbound, "-d", "-c", settings)).Await(t, "unbound is up", func() bool { return Listening(resolver) })
	output := Must(exec.Command(dig, "+short", "@"+host, "-p", port, "TXT", apex).Output())(t)
	Equal(t, "keys", strings.Count(string(output), `"mir-key=`), 30)
}
