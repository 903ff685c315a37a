package testbed

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Resolver is a small name server whose records a test sets. It answers for
// every name, and leaves following CNAMEs to the client.
type Resolver struct {
	Addr string

	mu      sync.Mutex
	records []dns.RR
	rcode   int
}

// StartResolver serves records, given in zone file form, over UDP and TCP.
func StartResolver(t testing.TB, records ...string) *Resolver {
	r := &Resolver{Addr: FreeAddr(t)}
	r.Set(t, records...)
	for _, network := range []string{"udp", "tcp"} {
		started := make(chan error, 2)
		server := &dns.Server{Addr: r.Addr, Net: network, Handler: r, NotifyStartedFunc: func() { started <- nil }}
		go func() { started <- server.ListenAndServe() }()
		OK(t, <-started)
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return r
}

// Set replaces all records.
func (r *Resolver) Set(t testing.TB, records ...string) {
	var parsed []dns.RR
	for _, record := range records {
		parsed = append(parsed, Must(dns.NewRR(record))(t))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.records = parsed
}

// FailWith makes every answer carry rcode, until it is set to zero.
func (r *Resolver) FailWith(rcode int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rcode = rcode
}

// ServeDNS implements [dns.Handler].
func (r *Resolver) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	r.mu.Lock()
	defer r.mu.Unlock()
	reply := new(dns.Msg).SetRcode(query, r.rcode)
	reply.Authoritative, reply.RecursionAvailable = true, true
	question := query.Question[0]
	source := r.sourceOf(question.Name)
	var zone []dns.RR
	for _, rr := range r.records {
		header := rr.Header()
		if strings.EqualFold(header.Name, source) && slices.Contains([]uint16{question.Qtype, dns.TypeCNAME}, header.Rrtype) {
			answer := dns.Copy(rr)
			answer.Header().Name = question.Name
			reply.Answer = append(reply.Answer, answer)
		}
		if header.Rrtype == dns.TypeSOA && dns.IsSubDomain(header.Name, question.Name) {
			zone = []dns.RR{rr}
		}
	}
	if len(reply.Answer) == 0 {
		reply.Ns = zone
	}
	if w.LocalAddr().Network() == "udp" {
		reply.Truncate(dns.MinMsgSize)
	}
	_ = w.WriteMsg(reply)
}

// sourceOf returns name if it exists, and otherwise the wildcard that would answer for it (RFC 4592).
func (r *Resolver) sourceOf(name string) string {
	for _, start := range dns.Split(name) {
		encloser := name[start:]
		if !slices.ContainsFunc(r.records, func(rr dns.RR) bool { return dns.IsSubDomain(encloser, rr.Header().Name) }) {
			continue
		}
		if start > 0 {
			return "*." + encloser
		}
		break
	}
	return name
}

// CA issues certificates for any name.
type CA struct {
	Pool *x509.CertPool
	PEM  []byte

	key  *ecdsa.PrivateKey
	root *x509.Certificate
}

// NewCA returns a new certificate authority.
func NewCA(t testing.TB) *CA {
	ca := &CA{Pool: x509.NewCertPool(), key: Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)}
	template := certificateTemplate("test root")
	template.IsCA, template.BasicConstraintsValid, template.KeyUsage = true, true, x509.KeyUsageCertSign
	der := Must(x509.CreateCertificate(rand.Reader, template, template, ca.key.Public(), ca.key))(t)
	ca.root, ca.PEM = Must(x509.ParseCertificate(der))(t), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	ca.Pool.AddCert(ca.root)
	return ca
}

func certificateTemplate(name string) *x509.Certificate {
	return &x509.Certificate{
		SerialNumber: big.NewInt(time.Now().UnixNano()), Subject: pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(90 * 24 * time.Hour),
	}
}

// Issue returns a certificate and its key, both in PEM.
func (ca *CA) Issue(t testing.TB, names ...string) (cert, key []byte) {
	private := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	template := certificateTemplate(names[0])
	template.DNSNames, template.IPAddresses = names, []net.IP{net.IPv4(127, 0, 0, 1)}
	der := Must(x509.CreateCertificate(rand.Reader, template, ca.root, private.Public(), ca.key))(t)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(private))(t)})
}

// Site is an HTTPS server that stands for any address.
type Site struct {
	*CA
	Addr string

	mu      sync.Mutex
	dialled []string
}

// StartSite serves handler with a certificate for names.
func StartSite(t testing.TB, handler http.Handler, names ...string) *Site {
	ca := NewCA(t)
	server := httptest.NewUnstartedServer(handler)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{Must(tls.X509KeyPair(ca.Issue(t, names...)))(t)}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return &Site{CA: ca, Addr: server.Listener.Addr().String()}
}

// Dial notes the address that was asked for, and connects to the site instead.
func (s *Site) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	s.mu.Lock()
	s.dialled = append(s.dialled, address)
	s.mu.Unlock()
	return new(net.Dialer).DialContext(ctx, network, s.Addr)
}

// Dialled returns the addresses that [Site.Dial] was asked for.
func (s *Site) Dialled() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.dialled)
}
