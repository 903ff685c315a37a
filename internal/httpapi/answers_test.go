package httpapi_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// pipes is a listener without buffers, on which a client that does not read stalls the server at once.
type pipes chan net.Conn

func (p pipes) Addr() net.Addr { return &net.TCPAddr{} }

func (p pipes) Close() error {
	close(p)
	return nil
}

func (p pipes) Accept() (net.Conn, error) {
	if conn, open := <-p; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func servePipes(t *testing.T, handler httpapi.Handler, maxOpen, maxIdle int) pipes {
	listener := make(pipes)
	server := &http.Server{Handler: router(handler), ReadTimeout: 30 * time.Minute}
	limited := httpapi.LimitConnections(server, listener, maxOpen, maxIdle)
	go func() { _ = server.Serve(limited) }()
	t.Cleanup(func() { _ = server.Close() })
	return listener
}

type peer struct{ net.Conn }

func (p pipes) connect() peer {
	client, server := net.Pipe()
	p <- server
	return peer{client}
}

// ask sends a request for an answer of size bytes, and lets the server go as far as it can.
func (p peer) ask(size int) peer {
	fmt.Fprintf(p, "POST /a HTTP/1.1\r\nHost: a\r\nSize: %d\r\n\r\n", size)
	synctest.Wait()
	return p
}

// answered reports whether a whole answer arrives.
func (p peer) answered() bool {
	defer synctest.Wait()
	answer, err := http.ReadResponse(bufio.NewReader(p), nil)
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	_, err = io.Copy(io.Discard, answer.Body)
	return err == nil && answer.StatusCode == http.StatusOK && answer.Header.Get("Keep-Alive") == "timeout=900"
}

func sized(w http.ResponseWriter, r *http.Request) error {
	var size int
	_, err := fmt.Sscan(r.Header.Get("Size"), &size)
	httpapi.Send(w, http.StatusOK, make([]byte, size))
	return err
}

const megabyte = 1 << 20

func TestAStalledReaderGivesWayAndOneThatReadsDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t, httpapi.NewAnswers(5*megabyte/2, time.Second).Limit(sized), 99, 99)
		reading := server.connect().ask(megabyte)
		stalled := server.connect().ask(megabyte)
		time.Sleep(900 * time.Millisecond)
		Must(io.CopyN(io.Discard, reading, megabyte/4))(t)

		started := time.Now()
		Equal(t, "a small answer", server.connect().ask(6000).answered(), true)
		Equal(t, "its wait", time.Since(started), 0)
		Equal(t, "a large answer", server.connect().ask(megabyte).answered(), true)
		Equal(t, "its wait", time.Since(started).Round(100*time.Millisecond), 100*time.Millisecond)
		Equal(t, "the stalled reader", stalled.answered(), false)
		Must(io.CopyN(io.Discard, reading, megabyte/2))(t)
	})
}

func TestATricklingReaderGivesWayInTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t, httpapi.NewAnswers(3*megabyte, time.Second).Limit(sized), 99, 99)
		trickling := server.connect().ask(2 * megabyte)
		for range 10 {
			time.Sleep(900 * time.Millisecond)
			Must(io.CopyN(io.Discard, trickling, megabyte/8))(t)
		}
		started := time.Now()
		Equal(t, "another", server.connect().ask(megabyte).answered(), true)
		Equal(t, "its wait", time.Since(started), 0)
		_, err := io.CopyN(io.Discard, trickling, megabyte/8)
		Fails(t, err, "EOF")
	})
}

func TestABurstOfReadersFillsTwiceTheRoomAtMost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t, httpapi.NewAnswers(5*megabyte/4, time.Hour).Limit(sized), 99, 99)
		first := server.connect().ask(megabyte)
		for range 16 + 2 { // those that may wait, and two that may not
			server.connect().ask(megabyte)
		}
		Equal(t, "the first", first.answered(), false)
		time.Sleep(time.Minute)
	})
}

func TestASharedBodyTakesNoRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := servePipes(t, httpapi.NewAnswers(megabyte, time.Second).LimitShared(sized), 99, 99)
		first := server.connect().ask(megabyte)
		time.Sleep(time.Minute)
		Equal(t, "both", server.connect().ask(megabyte).answered() && first.answered(), true)
	})
}

func TestAnIdleConnectionLastsUnlessItsPlaceIsNeeded(t *testing.T) {
	for _, limits := range [][2]int{{3, 99}, {99, 2}} {
		synctest.Test(t, func(t *testing.T) {
			server := servePipes(t, sized, limits[0], limits[1])
			oldest, second := server.connect(), server.connect()
			Equal(t, "at first", oldest.ask(1).answered() && second.ask(1).answered(), true)
			time.Sleep(time.Hour)
			Equal(t, "later", oldest.ask(1).answered() && second.ask(1).answered(), true)
			Equal(t, "a third", server.connect().ask(1).answered(), true)
			Equal(t, "the oldest", oldest.ask(1).answered(), false)
		})
	}
}

func TestAClientThatSendsAllBeforeReadingSeesItsRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refuse := func(http.ResponseWriter, *http.Request) error { return httpapi.Invalid("", "refused") }
		client := servePipes(t, refuse, 9, 9).connect()
		go func() { _, _ = io.Copy(io.Discard, client) }()
		const request = "POST /a HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%s"
		Must(fmt.Fprintf(client, request, megabyte, strings.Repeat(" ", megabyte)))(t)
		time.Sleep(time.Minute)
	})
}

func TestOverHTTP2EvenAnErrorCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refuse := func(http.ResponseWriter, *http.Request) error { return httpapi.Invalid("", "refused") }
		limited := httpapi.NewAnswers(1, time.Second).Limit(refuse)
		server := servePipes(t, func(w http.ResponseWriter, r *http.Request) error {
			multiplexed := *r
			multiplexed.ProtoMajor = 2
			return limited(w, &multiplexed)
		}, 99, 99)
		stalled := server.connect().ask(0)
		server.connect().ask(0)
		_, err := stalled.Read(make([]byte, 1))
		Fails(t, err, "EOF")
	})
}
