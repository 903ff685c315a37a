//go:build linux

package internet

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// anHour is a TTL that no test can outwait.
const anHour = 3600

// world is what all tests share.
var world struct {
	once  sync.Once
	ready bool

	ca     *CA
	caFile string
	// hints and anchor lead resolvers to the private root, and to no other.
	hints, anchor string
	registry      *zone
	// local is the issuers' usual resolver. public is the strangers', which keeps no denial beyond a second.
	local, public *resolver

	addresses, domains atomic.Int32
}

// smokeTest starts a test that runs under -short too.
func smokeTest(t *testing.T) {
	t.Helper()
	need.Namespace(t, errNoNamespace)
	for _, program := range []string{"ip", "named", "knotd", "unbound", "nginx"} {
		need.Program(t, program)
	}
	t.Parallel()
	world.once.Do(func() { buildWorld(lasting{t}) })
	if !world.ready {
		t.Fatal("the private internet did not start")
	}
}

// mainTest starts the first test of a kind of fault.
func mainTest(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("skipped under -short")
	}
	smokeTest(t)
}

// variantTest starts any other.
func variantTest(t *testing.T) {
	t.Helper()
	need.Full(t)
	mainTest(t)
}

// lasting leaves what a test starts to end with the namespaces.
type lasting struct{ testing.TB }

func (lasting) Cleanup(func()) {}

func (l lasting) TempDir() string { return shortDir(l) }

// shortDir returns a folder whose path leaves room for a socket's name. It goes with the namespaces.
func shortDir(t testing.TB) string { return Must(os.MkdirTemp("", ""))(t) }

func buildWorld(t testing.TB) {
	ip(t, "link set lo up")
	world.ca = NewCA(t)
	world.caFile = WriteFile(t, t.TempDir(), "ca.pem", world.ca.PEM)

	root := serveZone(t, zoneSettings{name: ".", nameServer: "root-server.", signed: true, ttl: anHour})
	world.registry = serveZone(t, zoneSettings{name: "test", signed: true, ttl: anHour})
	root.add(world.registry.delegation()...)
	world.hints = WriteFile(t, t.TempDir(), "hints", ". 3600 NS root-server.\nroot-server. 3600 A "+root.address+"\n")
	world.anchor = strings.Join(strings.Fields(root.ds())[4:], " ")

	// One test's cached NSEC record would deny the next test's domain.
	world.local = startUnbound(t, validating, "aggressive-nsec: no")
	world.public = startUnbound(t, validating, "cache-max-negative-ttl: 1", "aggressive-nsec: no")
	world.ready = true
}

func ip(t testing.TB, arguments string) {
	t.Helper()
	output, err := exec.Command(need.Program(t, "ip"), strings.Fields(arguments)...).CombinedOutput()
	if err != nil {
		t.Fatalf("ip %s: %v: %s", arguments, err, output)
	}
}

// newAddress returns a loopback address where nothing listens yet.
func newAddress() string {
	n := world.addresses.Add(1)
	return fmt.Sprintf("127.1.%d.%d", n/200, n%200+1)
}

func newDomain() string { return fmt.Sprintf("shop%d.test", world.domains.Add(1)) }

// poll repeats an attempt until it has no complaint. It pauses longer than [Eventually], as attempts start programs.
func poll(t testing.TB, attempt func() error) {
	t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting: %v", err)
		}
		time.Sleep(500 * time.Millisecond)
	}
}

func lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Fatalf("want no %q in:\n%.4000s", part, text)
		}
	}
}
