package httpapi

import (
	"container/list"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

// keepAlive is what clients are told. It outlasts the pools of clients and load balancers: a server
// that closes first may do so just as a request is sent, and a client cannot safely repeat a POST.
const keepAlive = 15 * time.Minute

// LimitConnections prepares a server, and returns the listener that it must serve. An idle
// connection is closed only to make room: the oldest, when over maxIdle are idle or maxOpen are open.
func LimitConnections(server *http.Server, listener net.Listener, maxOpen, maxIdle int) net.Listener {
	c := &connections{maxOpen: maxOpen, maxIdle: maxIdle, places: map[net.Conn]*list.Element{}}
	server.ConnState = c.note
	server.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, connectionKey{}, conn)
	}
	// With an idle timeout, net/http keeps an HTTP/2 connection that broke during an answer in
	// memory until that timeout. TCP's own probes find the clients that have vanished.
	server.IdleTimeout = -1

	next := server.Handler
	announcement := []string{"timeout=" + strconv.Itoa(int(keepAlive.Seconds()))}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor == 1 && !r.Close { // HTTP/2 forbids the header
			w.Header()["Keep-Alive"] = announcement
		}
		next.ServeHTTP(w, r)
	})
	return netutil.LimitListener(listener, maxOpen)
}

type connectionKey struct{}

// disconnect ends the connection that a request came on.
func disconnect(ctx context.Context) {
	if conn, ok := ctx.Value(connectionKey{}).(net.Conn); ok {
		closeAtOnce(conn)
	}
}

// closeAtOnce leaves out TLS's goodbye, which would wait for a client that does not read.
func closeAtOnce(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	_ = conn.Close()
}

type connections struct {
	maxOpen, maxIdle int

	mu     sync.Mutex
	open   int
	idle   list.List // of net.Conn, oldest first
	places map[net.Conn]*list.Element
}

func (c *connections) note(conn net.Conn, state http.ConnState) {
	if oldest := c.update(conn, state); oldest != nil {
		closeAtOnce(oldest)
	}
}

// update returns the idle connection that must give way, or nil. That is never conn,
// whose answer may not have left yet.
func (c *connections) update(conn net.Conn, state http.ConnState) (oldest net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forget(conn)
	switch state {
	case http.StateActive:
		return nil
	case http.StateClosed, http.StateHijacked:
		c.open--
		return nil
	case http.StateNew:
		c.open++
	case http.StateIdle:
		c.places[conn] = c.idle.PushBack(conn)
	}

	crowded := c.open >= c.maxOpen || c.idle.Len() > c.maxIdle
	first := c.idle.Front()
	if !crowded || first == nil || first == c.places[conn] {
		return nil
	}
	oldest = first.Value.(net.Conn)
	c.forget(oldest)
	return oldest
}

func (c *connections) forget(conn net.Conn) {
	if place := c.places[conn]; place != nil {
		c.idle.Remove(place)
		delete(c.places, conn)
	}
}
