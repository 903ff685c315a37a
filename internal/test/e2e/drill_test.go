package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/publisher"
)

var (
	drillKills = flag.Int("kills", 0, "how many machines the replica drill kills, half of them for each store")
	drillSeed  = flag.Uint64("drill-seed", 1, "the seed of the replica drill")
)

const (
	maxChain       = 5
	parallelChains = 6
)

// chain is one installation, on machines that are each restored from the replica of the one before.
type chain struct {
	*shop
	replica offsite
	random  *rand.Rand
	// names counts the domains and tokens that were added.
	names int

	// These hold what a command has reported as done.
	revokedKeys   []publisher.KeyInfo
	revokedTokens []string
	erased        map[string]bool
	// inDoubt has the claims and keys that a command was about to erase or revoke when it was killed.
	inDoubt map[string]bool
}

func TestTheReplicaDrill(t *testing.T) {
	t.Parallel()
	started := time.Now()
	var kills, claims, brief, lasting atomic.Int64
	var chains errgroup.Group
	chains.SetLimit(parallelChains)
	for number, left := 0, (cmp.Or(*drillKills, need.Size(4, 4, 20))+1)/2; left > 0; number, left = number+1, left-maxChain {
		length := max(min(left, maxChain), 2)
		runChain := func(t *testing.T, replica offsite, stream int) {
			c := newChain(t, replica, rand.New(rand.NewPCG(*drillSeed, uint64(stream))))
			for range length {
				c.loseAMachine()
				kills.Add(1)
			}
			claims.Add(int64(len(c.acknowledged)))
		}
		onS3 := func(t *testing.T) {
			replica := inBucket(t)
			store := makeFlaky(replica.s3, *drillSeed, number)
			runChain(t, replica, 2*number)
			owed, briefHere, lastingHere := store.outcome()
			Equal(t, "faults that never happened", fmt.Sprint(owed), "[]")
			brief.Add(int64(briefHere))
			lasting.Add(int64(lastingHere))
		}
		// Chains mostly wait, so more of them run at once than t.Parallel would allow.
		launch := func(store string, test func(*testing.T)) {
			chains.Go(func() error {
				t.Run(fmt.Sprint(store, "-", number), test)
				return nil
			})
		}
		launch("s3", onS3)
		launch("folder", func(t *testing.T) { runChain(t, inFolder(t), 2*number+1) })
	}
	OK(t, chains.Wait())
	t.Logf("seed %d: %d kills, %d claims acknowledged, %d brief and %d lasting faults of S3, in %v", *drillSeed,
		kills.Load(), claims.Load(), brief.Load(), lasting.Load(), time.Since(started).Round(time.Second))
}

func newChain(t *testing.T, replica offsite, random *rand.Rand) *chain {
	i := newInstall(t, settings{domain: "-", tail: replica.section("replica")})
	i.tail += quickDomain(i, "shop.test")
	i.writeConfig()
	i.serve()
	s := &shop{install: i, tokens: []string{i.token}, domains: []string{"shop.test"}}
	t.Cleanup(s.close)
	c := &chain{shop: s, replica: replica, random: random, erased: map[string]bool{}, inDoubt: map[string]bool{}}
	for range 40 { // so many heads make a segment
		c.signOne("shop.test")
	}
	return c
}

// quickDomain returns the settings of a domain whose keys are ready as soon as they may be.
func quickDomain(i *install, name string) string {
	return fmt.Sprintf("[[domain]]\nname = %q\nttl = '1s'\nskip_sighting = true\ncheck_url = %q\n", name, i.url())
}

// loseAMachine changes an installation under load, in any order, destroys it and brings it back.
func (c *chain) loseAMachine() {
	logKey := c.logKey()
	c.open()
	c.more(10)
	changes := []func(){c.rotate, c.revokeKey, c.addDomain, c.addToken, c.erase}
	if len(c.revokedTokens) == 0 {
		changes = append(changes, c.revokeToken)
	}
	for _, n := range c.random.Perm(len(changes)) {
		changes[n]()
	}
	settings := Must(os.ReadFile(c.path("mir-keyd.toml")))(c.t)

	c.crash()
	c.close()
	c.loseEverything()
	c.restore()
	Equal(c.t, "the settings", string(Must(os.ReadFile(c.path("mir-keyd.toml")))(c.t)), string(settings))
	c.serve()
	c.audit(logKey)
}

// crash kills the daemon, and every other time a command with it.
func (c *chain) crash() {
	moment := time.Duration(c.random.Int64N(int64(150 * time.Millisecond)))
	if c.random.IntN(2) == 0 {
		c.rush.Store(true)
		time.Sleep(moment)
		c.kill()
		return
	}
	claimID := c.someClaim()
	key := c.signingKey().Fingerprint
	commands := [][]string{
		{"erase", claimID, "--reason", "asked"},
		{"revoke", key, "--yes"},
		{"rotate", "--domain", c.domains[len(c.domains)-1]},
		{"token", "create", c.newName()},
		{"sync"},
	}
	args := commands[c.random.IntN(len(commands))]
	if len(args) > 1 {
		c.inDoubt[args[1]] = true
	}
	c.rush.Store(true)
	command := StartProcess(c.t, c.command(args...))
	time.Sleep(moment)
	c.kill()
	command.Stop(syscall.SIGKILL)
}

// storeFault is in the text of every failure that a flaky store causes.
const storeFault = "InternalError"

// restore tries again after a fault of the store, in the same folder or in another.
func (c *chain) restore() {
	Eventually(c.t, "it is restored", func() bool {
		r := c.replica.tryRestore(c.install)
		if r.code == 0 {
			return true
		}
		Contains(c.t, r.stderr, storeFault)
		if c.random.IntN(2) == 0 {
			c.loseEverything()
		}
		return false
	})
}

// change runs a command, and returns once a restore has to show its effect: at once if the command
// had nothing to say of the replica, and otherwise when a later claim is acknowledged.
func (c *chain) change(args ...string) string {
	r := run(c.command(args...), "")
	if strings.Contains(r.stderr, storeFault) || strings.Contains(r.stderr, "would lack") {
		c.more(1)
	} else {
		Equal(c.t, fmt.Sprintf("exit code of %v, after %s", args, r.stderr), r.code, 0)
	}
	return strings.TrimSpace(r.stdout)
}

func (c *chain) newName() string {
	c.names++
	return fmt.Sprint("added-", c.names)
}

// keysOf asks the daemon, which is much cheaper than a command.
func (c *chain) keysOf(domain string) []publisher.KeyInfo {
	status := decode[struct{ Domains []publisher.Status }](c.t, c.callLocal("GET", "/v1/status", "").want(200).body)
	at := slices.IndexFunc(status.Domains, func(d publisher.Status) bool { return d.Domain == domain })
	Equal(c.t, "the daemon has "+domain, at >= 0, true)
	return status.Domains[at].Keys
}

func (c *chain) signingKey() (key publisher.KeyInfo) {
	Eventually(c.t, "a key signs", func() bool {
		key = publisher.Status{Keys: c.keysOf("shop.test")}.Active()
		return key.Fingerprint != ""
	})
	return key
}

func (c *chain) someClaim() string {
	orders := c.orders()
	return orders[int(c.random.Float64()*float64(len(orders)))].record.ClaimID
}

func (c *chain) rotate() {
	old := c.signingKey().Fingerprint
	Eventually(c.t, "it has rotated", func() bool {
		c.change("rotate", "--wait", "--timeout", "1m", "--domain", "shop.test")
		return c.signingKey().Fingerprint != old
	})
}

func (c *chain) revokeKey() {
	stolen := c.signingKey().Fingerprint
	c.change("revoke", stolen, "--yes")
	c.revokedKeys = append(c.revokedKeys, keyWith(c.keysOf("shop.test"), stolen))
}

func (c *chain) addDomain() {
	name := c.newName() + ".test"
	c.tail += quickDomain(c.install, name)
	c.reload()
	c.signOne(name)
	c.add(&c.domains, name)
}

// signOne has a claim of a domain acknowledged as soon as that can be, on no connection of the load.
func (c *chain) signOne(domain string) record {
	o := c.newOrder(c.token, domain)
	r := c.insist("/v1/sign", o.token, o.body)
	o.record = r.record()
	Equal(c.t, "signed, in "+r.body, o.record.ClaimID != "", true)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.acknowledged = append(c.acknowledged, o)
	return o.record
}

func (c *chain) addToken() { c.add(&c.tokens, c.change("token", "create", c.newName())) }

func (c *chain) revokeToken() {
	name := c.newName()
	c.revokedTokens = append(c.revokedTokens, c.change("token", "create", name))
	c.change("token", "revoke", name)
}

func (c *chain) erase() {
	claimID := c.someClaim()
	if len(c.erased) == 0 { // so that even the shortest chain has a segment replaced
		claimID = c.orders()[0].record.ClaimID
	}
	c.change("erase", claimID, "--reason", "asked")
	c.erased[claimID] = true
}
