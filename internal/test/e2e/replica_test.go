package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func allLost(*http.Request) S3Fault { return S3Lost }

func TestADaemonThatSleptThroughARestoreIsFencedOff(t *testing.T) {
	t.Parallel()
	for name, later := range map[string]int{"at once": 0, "after the fence is deleted": 5} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := inFolder(t)
			old := start(t, settings{tail: o.section("replica")})
			load := startLoad(t, old)
			load.more(40)
			OK(t, old.process.Process.Signal(syscall.SIGSTOP))
			t.Cleanup(func() { _ = old.process.Process.Signal(syscall.SIGCONT) })

			fresh := o.restore(old.successor())
			var since []record
			if later > 0 {
				fresh.serve()
				for range later {
					since = append(since, fresh.sign(event).want(201).record())
				}
				fresh.process.Stop(syscall.SIGTERM)
			}
			before := inUse(o.objects(t))

			OK(t, old.process.Process.Signal(syscall.SIGCONT))
			old.process.Await(t, "it says why", func() bool {
				return strings.Contains(old.process.Output(), "fenced off")
			})
			load.stop()
			old.sign(event).want(503, "REPLICA_UNAVAILABLE", "fenced off")
			old.callLocal("GET", "/readyz", "").want(503)
			Contains(t, old.exits(1, "", "status"), "restored elsewhere", "stop this machine")
			Contains(t, old.exits(1, "", "replica", "repair"), "fenced off")
			checkpoint := old.get("/v1/log/checkpoint").want(200).body
			logKey := old.logKey()
			old.process.Stop(syscall.SIGTERM)

			Equal(t, "the new machine's objects are as they were", maps.Equal(inUse(o.objects(t)), before), true)
			fresh.checkReplica(o) // before a daemon can mend it
			load.acknowledged = append(load.acknowledged, since...)
			load.allIn(fresh.serve())
			fresh.extends(checkpoint, logKey)
			fresh.sign(event).want(201)
		})
	}
}

func TestNobodyHearsOfAClaimThatTheReplicaLacks(t *testing.T) {
	t.Parallel()
	o := inBucket(t)
	i := newInstall(t, settings{})
	peer := start(t, openRegistry(i.dns))
	i.tail = o.section("replica") + forwardTo(peer.url())
	i.writeConfig()
	i.serve().signMany(3)
	Eventually(t, "they are forwarded", func() bool { return peer.size() == 3 })

	// Only the upload with the next claim starts the outage, so that claim is in the ledger.
	o.s3.SetHook(func(*http.Request) S3Fault {
		if i.size() > 3 {
			return S3Lost
		}
		return S3Works
	})
	refused := i.sign(event, "Idempotency-Key", "k").want(503, "REPLICA_UNAVAILABLE")
	o.s3.SetHook(allLost)
	Equal(t, "has Retry-After", refused.header.Get("Retry-After") != "", true)
	i.callLocal("GET", "/readyz", "").want(503, "REPLICA_UNAVAILABLE")
	i.sign(event).want(503)
	Equal(t, "claims that wait", i.replicaStatus().Behind, 1)

	i.kill()
	i.launch().sign(event, "Idempotency-Key", "k").want(503)
	run(i.command("sync"), "") // which forwards all that it may before it ends
	Equal(t, "forwarded", peer.size(), 3)
	Equal(t, "in the checkpoint", i.checkpointSize(), 3)
	Equal(t, "listed", len(i.stored("shop.test")), 3)

	o.s3.SetHook(nil)
	i.awaitReplica(4)
	i.sign(event, "Idempotency-Key", "k").want(200)
	Equal(t, "in the checkpoint", i.checkpointSize(), 4)
	Eventually(t, "it is forwarded", func() bool { return peer.size() == 4 })
}

func TestSigningGoesOnWhileAReplicaIsDownThatItDoesNotWaitFor(t *testing.T) {
	t.Parallel()
	o := inBucket(t)
	i := start(t, settings{tail: o.section("local")})
	gauge := func(name string) float64 { return i.gauge(fmt.Sprintf(`mir_replica_%s\{replica=%q\}`, name, o.url)) }

	o.s3.SetHook(allLost)
	i.signMany(7)
	Eventually(t, "it has noticed", func() bool { return gauge("failing") == 1 })
	i.sign(event).want(201)
	i.callLocal("GET", "/readyz", "").want(200)
	Equal(t, "in the checkpoint", i.checkpointSize(), 8)
	Eventually(t, "the metrics count them", func() bool { return gauge("behind_claims") == 8 })
	Equal(t, "it lags", gauge("lag_seconds") > 0, true)
	Contains(t, i.exits(1, "", "status"), "0 claims, 8 behind", "the oldest since", storeFault)

	o.s3.SetHook(nil)
	i.awaitReplica(8)
	Eventually(t, "the metrics are at rest", func() bool { return gauge("failing")+gauge("behind_claims") == 0 })
	Contains(t, i.ok("status"), "8 claims, 0 behind")
}

func TestEachCommandReplicatesWhereThereIsNoDaemon(t *testing.T) {
	t.Parallel()
	o := inFolder(t)
	i := newInstall(t, settings{
		lifecycle:   "skip_sighting = true",
		publication: fmt.Sprintf("webroot = 'www'\ncheck_url = 'http://%s'", FreeAddr(t)),
		tail:        o.section("local"),
	})
	OK(t, os.Mkdir(i.path("www"), 0o755))
	i.ok("sync")

	// A copy of the replica is restored, so that the installation is not fenced off.
	restored := func() *install {
		copied := o
		copied.url = "file://" + t.TempDir()
		for name, content := range o.objects(t) {
			WriteFile(t, strings.TrimPrefix(copied.url, "file://"), name, content)
		}
		dir := strings.TrimPrefix(o.url, "file://")
		OK(t, os.Rename(dir, dir+".away")) // its own settings would lead the restore there
		defer func() { OK(t, os.Rename(dir+".away", dir)) }()
		next := newInstall(t, settings{lifecycle: i.lifecycle, publication: i.publication})
		OK(t, os.Mkdir(next.path("www"), 0o755))
		return copied.restore(next)
	}

	signed := decode[record](t, i.ok("sign", "--type", "account.created", "--user-id", "7", "--records"))
	Contains(t, run(restored().command("status"), "").stdout, "registry: 1 claim\n")
	i.ok("token", "create", "till")
	Contains(t, restored().ok("token", "list"), "till")
	i.ok("erase", signed.ClaimID, "--reason", "asked")
	Contains(t, restored().ok("erase", "--list"), signed.ClaimID)
	i.ok("rotate", "--wait")
	kept := restored().keys()
	for _, key := range i.keys() {
		Equal(t, "a key's activation", fmt.Sprint(keyWith(kept, key.Fingerprint).Activated), fmt.Sprint(key.Activated))
		Equal(t, "a key", keyWith(kept, key.Fingerprint).Public, key.Public)
	}
}

func TestRevokeDoesNotWaitForAReplicaThatHangs(t *testing.T) {
	t.Parallel()
	o := inBucket(t)
	i := start(t, settings{tail: o.section("local")})
	stolen := i.activeKey().Fingerprint
	released := make(chan struct{})
	o.s3.SetHook(func(*http.Request) S3Fault {
		select {
		case <-released:
		case <-t.Context().Done():
		}
		return S3Works
	})

	revoked := run(i.command("revoke", "--all", "--yes"), "") // so the replacement is a key that the replica never had
	Equal(t, "exit code, after "+revoked.stderr, revoked.code, 0)
	Contains(t, revoked.stderr, o.url, "not finished in time", "would lack what this command changed", "mir-keyd sync")
	signed := i.sign(event).want(201).record()
	Equal(t, "the stolen key signs", signed.parsed(t).KeyFingerprint() == stolen, false)
	Contains(t, i.get(claim.DocumentPath).body, signed.parsed(t).KeyFingerprint())

	close(released)
	i.awaitReplica(1)
	i.kill()
	fresh := o.restore(i.successor()).serve()
	Equal(t, "the stolen key", keyWith(fresh.keys(), stolen).State, "revoked")
	Equal(t, "the replacement's claim", fresh.verdictsByDocument(string(signed.Claim)), "ACCEPT")
}

func TestLookupOnlyWarnsAfterARestoreThatLostNothing(t *testing.T) {
	t.Parallel()
	o := inFolder(t)
	i := start(t, settings{tail: o.section("replica")})
	lookup := []string{"lookup", "--registry", i.url(), "--subject", i.signMany(3)[0].parsed(t).Subject()}
	i.ok(lookup...)

	i.loseTheDisk()
	o.restore(i).serve().signMany(2)
	warned := run(i.command(lookup...), "")
	Equal(t, "exit code, after "+warned.stderr, warned.code, 0)
	Contains(t, warned.stderr, "warning", "the new log extends the old one")
	Equal(t, "it warns again", strings.Contains(run(i.command(lookup...), "").stderr, "log key"), false)
}

func TestAReplicaLeadsOntoPostgreSQLAndFollowsTwoDaemonsThere(t *testing.T) {
	need.Full(t)
	t.Parallel()
	url := PostgresURL(t)
	o := inFolder(t)
	first := start(t, settings{tail: o.section("local")})
	before := first.signMany(30)
	keyed := first.sign(event, "Idempotency-Key", "k").want(201).body
	first.process.Stop(syscall.SIGTERM)

	first.database = url
	one := o.restore(first.successor()).serve()
	two := one.twin().serve()
	Equal(t, "a retry", two.sign(event, "Idempotency-Key", "k").want(200).body, keyed)
	load := startLoad(t, one, two)
	load.more(100)
	two.ok("erase", before[0].ClaimID, "--reason", "asked")
	one.kill()
	load.more(30)
	load.stop()
	two.awaitReplica(two.size())
	two.checkReplica(o)
	checkpoint := two.get("/v1/log/checkpoint").want(200).body
	logKey := two.logKey()
	two.kill()

	two.database = ""
	last := o.restore(two.successor()).serve()
	load.acknowledged = append(load.acknowledged, before[1:]...)
	load.allIn(last)
	last.extends(checkpoint, logKey)
	last.get("/v1/claims/" + before[0].ClaimID).want(410)
	Equal(t, "a retry", last.sign(event, "Idempotency-Key", "k").want(200).body, keyed)
}

func TestStatusNotesAnInstallationWithNeitherReplicaNorBackup(t *testing.T) {
	t.Parallel()
	const note = "note: this installation has no replica"
	i := start(t, settings{})
	Contains(t, i.ok("status"), note, "[[replica]]", "mir-keyd backup")

	i.tail = inFolder(t).section("local")
	i.reload()
	i.awaitReplica(0)
	Equal(t, "noted with a replica", strings.Contains(i.ok("status"), note), false)

	i.tail = ""
	i.reload()
	Contains(t, i.ok("status"), note)
	i.backUp()
	Equal(t, "noted after a backup", strings.Contains(i.ok("status"), note), false)
}
