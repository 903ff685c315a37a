package testbed

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
)

// Relay is a TCP proxy: one address whose server can change.
type Relay struct {
	Addr  string
	route atomic.Pointer[relayRoute]
}

type relayRoute struct {
	addr   string
	silent atomic.Bool
}

// StartRelay returns a proxy for a server.
func StartRelay(t testing.TB, to string) *Relay {
	listener := Must(net.Listen("tcp", FreeAddr(t)))(t)
	t.Cleanup(func() { _ = listener.Close() })
	r := &Relay{Addr: listener.Addr().String()}
	r.Repoint(to)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.route.Load().carry(client)
		}
	}()
	return r
}

// Repoint sends new connections to another server, and leaves the others as they are.
func (r *Relay) Repoint(to string) { r.route.Store(&relayRoute{addr: to}) }

// Silence drops all that is sent to or by the present server, with no reset.
func (r *Relay) Silence() { r.route.Load().silent.Store(true) }

func (route *relayRoute) carry(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", route.addr)
	if err != nil {
		return
	}
	defer server.Close()
	go func() {
		_, _ = io.Copy(relayWriter{route, client}, server)
		if !route.silent.Load() {
			_ = client.Close()
		}
	}()
	_, _ = io.Copy(relayWriter{route, server}, client)
}

type relayWriter struct {
	route *relayRoute
	to    io.Writer
}

func (w relayWriter) Write(p []byte) (int, error) {
	if w.route.silent.Load() {
		return len(p), nil
	}
	return w.to.Write(p)
}
