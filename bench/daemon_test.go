package bench

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var (
	duration = flag.Duration("duration", 4*time.Second, "how long each load runs")
	rounds   = flag.Int("rounds", 5, "how often a load and its baseline alternate; the median counts")
	binDir   string
)

func TestMain(m *testing.M) {
	flag.Parse()
	if testing.Short() {
		shorten()
	}
	code := Run(m)
	_ = os.RemoveAll(binDir)
	os.Exit(code)
}

// shorten gives the flags that were left out the values of the ten-minute form.
func shorten() {
	values := map[string]string{"duration": "3s", "rounds": "3", "claims": "1000000", "postgres-claims": "500000"}
	flag.Visit(func(given *flag.Flag) { delete(values, given.Name) })
	for name, value := range values {
		_ = flag.Set(name, value) // all are valid
	}
}

var build = sync.OnceValues(func() (path string, err error) {
	if binDir, err = os.MkdirTemp("", "bench"); err != nil {
		return "", err
	}
	command := exec.Command("go", "build", "-o", binDir, "./cmd/mir-keyd")
	command.Dir, command.Stderr = need.Root(), os.Stderr
	return filepath.Join(binDir, "mir-keyd"), command.Run()
})

// daemon is the real program, with every check and durability left on.
type daemon struct {
	b                  *testing.B
	dir, database      string
	local, public, dns string
	token              string
	process            *Process
}

func domainName(n int) string { return fmt.Sprintf("d%d.test", n) }

// newDaemon configures some domains, and takes any other's claims through resolver.
func newDaemon(b *testing.B, database string, domains int, resolver string) *daemon {
	d := &daemon{b: b, dir: b.TempDir(), database: database, local: FreeAddr(b), public: FreeAddr(b), dns: FreeAddr(b)}
	var settings strings.Builder
	fmt.Fprintf(&settings, `database = %q
log_level = "warn"
local.listen = %q
public = {listen = %q, tls = "off"}
dns_server = {listen = %q, nameservers = ["ns.test"]}
discovery.resolvers = [%q]
registry = {accept = ["*"], rate_limit = 0, quota = 1_000_000_000}
`, database, d.local, d.public, d.dns, cmp.Or(resolver, d.dns))
	for n := range domains {
		fmt.Fprintf(&settings, "[[domain]]\nname = %q\ncheck_url = 'http://%s'\ndns = {provider = 'builtin', check_servers = [%q]}\n", domainName(n), d.public, d.dns)
	}
	WriteFile(b, d.dir, "mir-keyd.toml", settings.String())
	return d
}

func (d *daemon) command(args ...string) *exec.Cmd {
	command := exec.Command(Must(build())(d.b), args...)
	command.Dir, command.Env = d.dir, []string{"MIR_KEYD_CONFIG=mir-keyd.toml"}
	return command
}

// start returns how long it took until every domain could sign.
func (d *daemon) start() time.Duration {
	command := d.command("serve")
	started := time.Now()
	d.process = StartProcess(d.b, command)
	d.process.Await(d.b, "it can sign", func() bool {
		answer, err := http.Get("http://" + d.local + "/readyz")
		return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusOK
	})
	elapsed := time.Since(started)
	if d.token == "" {
		d.token = strings.TrimSpace(string(Must(d.command("token", "create", "bench").Output())(d.b)))
	}
	return elapsed
}

// twin returns a second daemon on the same PostgreSQL database.
func (d *daemon) twin() *daemon {
	const masterKey = "mir-keyd-data/master.key"
	twin := newDaemon(d.b, d.database, 1, "")
	twin.token = d.token
	WriteFile(d.b, twin.dir, masterKey, Must(os.ReadFile(filepath.Join(d.dir, masterKey)))(d.b))
	return twin
}

// megabytes reads the daemon's resident memory: VmRSS now, or VmHWM at its peak.
func (d *daemon) megabytes(field string) float64 { return megabytes(d.process.Process.Pid, field) }

func megabytes(pid int, field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if match := regexp.MustCompile(field + `:\s+(\d+) kB`).FindSubmatch(status); match != nil {
		kibibytes, _ := strconv.ParseFloat(string(match[1]), 64)
		return kibibytes * 1024 / 1e6
	}
	return 0
}

// watch runs a command to its end, and returns its output, its time and its peak memory in megabytes.
func watch(b *testing.B, command *exec.Cmd) (output []byte, took time.Duration, peak float64) {
	var printed bytes.Buffer
	command.Stdout, command.Stderr = &printed, os.Stderr
	started := time.Now()
	OK(b, command.Start())
	// The kernel's own figure for a child starts at the size of its parent.
	for now := 1.0; now > 0; time.Sleep(10 * time.Millisecond) {
		now = megabytes(command.Process.Pid, "VmHWM")
		peak = max(peak, now)
	}
	OK(b, command.Wait())
	return printed.Bytes(), time.Since(started), peak
}

// eachEngine passes a maker of empty databases' URLs.
func eachEngine(b *testing.B, measure func(b *testing.B, database func() string)) {
	b.Run("sqlite", func(b *testing.B) { measure(b, func() string { return "" }) })
	b.Run("postgres", func(b *testing.B) {
		cluster := StartPostgres(b)
		measure(b, func() string { return cluster.NewDatabase(b) })
	})
}

// show prints one result. The benchmark's own ns/op would mean nothing here.
func show(b *testing.B, what, format string, args ...any) {
	b.ReportMetric(0, "ns/op")
	fmt.Printf("    %-44s %s\n", what, fmt.Sprintf(format, args...))
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// repeated returns the median of several measurements.
func repeated[T cmp.Ordered](times int, measure func() T) T {
	values := make([]T, times)
	for i := range values {
		values[i] = measure()
	}
	return median(values)
}

func timed(do func()) time.Duration {
	started := time.Now()
	do()
	return time.Since(started)
}
