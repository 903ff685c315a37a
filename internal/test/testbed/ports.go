package testbed

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"testing"
)

// Ports come from below the range that the kernel gives to outgoing
// connections, so that one stays free while its server restarts.
const (
	firstPort  = 10000
	blockSize  = 2000
	blockCount = 10
)

var ports struct {
	sync.Mutex
	// claim holds a block's first port, to keep other test processes out of it.
	claim      net.Listener
	base, next int
}

// FreeAddr returns a loopback address whose port is free for TCP and UDP.
func FreeAddr(t testing.TB) string {
	t.Helper()
	ports.Lock()
	defer ports.Unlock()
	for range blockSize {
		if ports.claim == nil {
			ports.base = firstPort + blockSize*rand.IntN(blockCount)
			ports.claim, _ = net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", ports.base))
			continue
		}
		ports.next = ports.next%(blockSize-1) + 1
		if addr := fmt.Sprintf("127.0.0.1:%d", ports.base+ports.next); isFree(addr) {
			return addr
		}
	}
	t.Fatal("no free port")
	return ""
}

func isFree(addr string) bool {
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return false
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", addr)
	return err == nil && udp.Close() == nil
}

// Listening reports whether something accepts TCP connections at addr.
func Listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	return err == nil && conn.Close() == nil
}
