//go:build linux

package internet

import (
	"fmt"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// oldKeys writes a mir.json of keys that expired in a year, and returns its name and their records.
func (i *issuer) oldKeys(count, year int) (file string, records []string) {
	var document claim.Document
	for n := range count {
		key := NewIssuer(i.domain, fmt.Sprint(year, n)).Key
		key.Expires = time.Date(year, 6, 1, 0, 0, 0, 0, time.UTC)
		document.Keys = append(document.Keys, key)
		records = append(records, "_mir-key TXT "+key.Public.TXT())
	}
	file = fmt.Sprintf("%d.json", year)
	i.write(file, string(document.JSON()))
	return file, records
}

func TestKeysNeverOutgrowABINDResolver(t *testing.T) {
	mainTest(t)
	address := newAddress()
	z := register(t, zoneSettings{content: []string{"_mir-key NS keys", "keys A " + address}})
	i := newIssuer(t, builtin(z.name, address))
	i.stranger = newHost(t, startBINDResolver(t))
	old, _ := i.oldKeys(93, 2021)
	i.ok("keys", "import", old)
	i.serve()
	i.start()
	i.soon(1, statusCommand, "rotation stops after 1 more")

	before := i.sync().Active().Fingerprint
	Contains(t, i.ok("rotate", "--wait"), "signs now")
	Equal(t, "the last rotation was made", i.sync().Active().Fingerprint != before, true)
	Contains(t, i.fails("rotate", "--wait"), "no room for another key")
	more, _ := i.oldKeys(10, 2022)
	Contains(t, i.fails("keys", "import", more), "keys prune")
	Contains(t, i.fails("status"), "rotation has stopped", "keys prune")
	Contains(t, i.fails("doctor"), "rotation has stopped", "keys prune")
	i.stranger.accepts(i.sign())

	i.ok("revoke", "--all", "--yes")
	i.stranger.accepts(i.sign())

	i.ok("keys", "prune", "--before", "2022-01-01", "--yes")
	i.goesOn()
}

func TestAnInstallationPastTheCeilingIsToldAndRecovers(t *testing.T) {
	variantTest(t)
	z, web := registerSite(t, zoneSettings{})
	r := startBINDResolver(t)
	i := newIssuer(t, settings{domain: z.name, webroot: web.root, dns: z.rfc2136(), resolver: r}).startsAtOnce()
	i.stranger = newHost(t, r)

	// Only a domain with a mir.json can take so many keys now.
	old, records := i.oldKeys(99, 2021)
	i.ok("keys", "import", old)
	z.add(records...)
	z.remove("@ A " + web.address)
	web.stop()
	i.webroot = ""
	i.configure()

	i.stranger.rejects(i.sign())
	i.soon(1, statusCommand, "has 101 keys", "keys prune", "SERVFAIL")
	i.soon(1, doctorCommand, "has 101 values", "keys prune")
	i.stranger.soon(1, []string{"doctor", z.name}, "has 101 values")
	Contains(t, i.fails("rotate", "--wait"), "no room for another key")

	i.ok("keys", "prune", "--before", "2022-01-01", "--yes")
	Equal(t, "keys in DNS", len(z.keysAt("_mir-key")), 2)
	i.goesOn()
}
