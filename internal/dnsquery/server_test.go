package dnsquery_test

import (
	"net"
	"testing"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// serve answers over UDP alone, with an empty reply that edit has changed.
func serve(t *testing.T, edit func(query, reply *dns.Msg)) string {
	conn := Must(net.ListenPacket("udp", FreeAddr(t)))(t)
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		edit(query, reply)
		_ = w.WriteMsg(reply) // the client may have given up
	})}
	go func() { _ = server.ActivateAndServe() }() // it ends with its socket
	t.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}

func records(t *testing.T, lines ...string) (parsed []dns.RR) {
	for _, line := range lines {
		parsed = append(parsed, Must(dns.NewRR(line))(t))
	}
	return parsed
}

const soa = "shop.test. 60 SOA ns.shop.test. hostmaster.shop.test. 1 1 1 1 30"

// referring sends every client to the root, as a server does that lacks the zone.
func referring(t *testing.T) string {
	root := records(t, ". NS root.test.")
	return serve(t, func(_, reply *dns.Msg) { reply.Ns = root })
}
