// Package dnsserver is a small authoritative server for zones of one name each,
// so that an operator can delegate _mir-key.{domain} with one NS record.
package dnsserver

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/netutil"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
)

// Zone is the content of one zone.
type Zone struct {
	Texts  []string
	TTL    time.Duration
	Serial uint32
}

// Handler answers queries.
type Handler struct {
	Nameservers []string
	// Zone returns the zone whose apex is name, in lower case with a trailing dot.
	Zone func(name string) (Zone, bool)
}

// ServeDNS implements [dns.Handler].
func (h Handler) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	size := dns.MinMsgSize
	edns := query.IsEdns0()
	if edns != nil {
		size = min(int(edns.UDPSize()), dnsquery.UDPSize)
		reply.SetEdns0(dnsquery.UDPSize, edns.Do()) // RFC 3225 has even an unsigned zone echo the bit
	}
	switch {
	case len(query.Question) != 1:
		reply.Rcode = dns.RcodeFormatError
	case query.Opcode != dns.OpcodeQuery:
		reply.Rcode = dns.RcodeNotImplemented
	case edns != nil && edns.Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	default:
		h.answer(reply, query.Question[0])
	}

	reply.Compress = true
	if w.LocalAddr().Network() == "udp" && reply.Len() > max(size, dns.MinMsgSize) {
		// A part of the set could pass for all of it, so send none.
		reply.Truncated = true
		reply.Answer = nil
		reply.Ns = nil
	}
	_ = w.WriteMsg(reply) // the client retries
}

func (h Handler) answer(reply *dns.Msg, question dns.Question) {
	apex, zone, found := h.find(question.Name)
	transfer := question.Qtype == dns.TypeAXFR || question.Qtype == dns.TypeIXFR
	if !found || question.Qclass != dns.ClassINET || transfer {
		reply.Rcode = dns.RcodeRefused
		return
	}

	reply.Authoritative = true
	ttl := uint32(zone.TTL.Seconds())
	header := func(rrtype uint16) dns.RR_Header {
		return dns.RR_Header{Name: apex, Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl}
	}
	soa := &dns.SOA{
		Hdr:     header(dns.TypeSOA),
		Ns:      dns.Fqdn(h.Nameservers[0]),
		Mbox:    "hostmaster." + apex[dns.Split(apex)[1]:],
		Serial:  zone.Serial,
		Refresh: 3600,
		Retry:   600,
		Expire:  1209600,
		Minttl:  ttl,
	}

	// A zone has no name below its apex. An empty answer carries the SOA, so that
	// resolvers know for how long to remember it.
	switch {
	case apex != question.Name:
		reply.Rcode = dns.RcodeNameError
	case question.Qtype == dns.TypeTXT:
		for _, text := range zone.Texts {
			reply.Answer = append(reply.Answer, &dns.TXT{Hdr: header(dns.TypeTXT), Txt: []string{text}})
		}
	case question.Qtype == dns.TypeNS:
		for _, server := range h.Nameservers {
			reply.Answer = append(reply.Answer, &dns.NS{Hdr: header(dns.TypeNS), Ns: dns.Fqdn(server)})
		}
	case question.Qtype == dns.TypeSOA, question.Qtype == dns.TypeANY: // RFC 8482: ANY gets one small set
		reply.Answer = []dns.RR{soa}
	}
	if len(reply.Answer) == 0 {
		reply.Ns = []dns.RR{soa}
	}
}

// find returns the zone around name, with its apex spelt as the client spelt it.
func (h Handler) find(name string) (string, Zone, bool) {
	for _, start := range dns.Split(name) {
		if zone, found := h.Zone(dns.CanonicalName(name[start:])); found {
			return name[start:], zone, true
		}
	}
	return "", Zone{}, false
}

// Server listens on UDP and TCP.
type Server struct {
	Addr     string
	udp, tcp *dns.Server
}

const (
	timeout        = 5 * time.Second
	maxConnections = 256
)

// Listen serves handler at addr. failed is told if a listener stops by itself.
func Listen(addr string, handler dns.Handler, failed func(error)) (*Server, error) {
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(addr)
	_, port, _ := net.SplitHostPort(tcp.Addr().String()) // the kernel's choice, for port 0
	udp, err := net.ListenPacket("udp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, errors.Join(err, tcp.Close())
	}

	s := &Server{
		Addr: tcp.Addr().String(),
		udp:  &dns.Server{PacketConn: udp, UDPSize: dnsquery.UDPSize},
		tcp:  &dns.Server{Listener: netutil.LimitListener(tcp, maxConnections)},
	}
	for _, server := range []*dns.Server{s.udp, s.tcp} {
		started := make(chan struct{})
		notify := sync.OnceFunc(func() { close(started) })
		server.Handler = handler
		server.ReadTimeout = timeout
		server.WriteTimeout = timeout
		server.NotifyStartedFunc = notify
		go func() {
			defer notify()
			if err := server.ActivateAndServe(); err != nil {
				failed(err)
			}
		}()
		<-started
	}
	return s, nil
}

// Shutdown finishes the queries in flight.
func (s *Server) Shutdown(ctx context.Context) error {
	return errors.Join(s.udp.ShutdownContext(ctx), s.tcp.ShutdownContext(ctx))
}
