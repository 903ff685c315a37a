package e2e

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func (i *install) logKey() string {
	return decode[struct{ VerifierKey string }](i.t, i.get("/v1/log").want(200).body).VerifierKey
}

// auditLog checks each record's proof under another RFC 6962 implementation.
func auditLog(t *testing.T, i *install, records []record) {
	t.Helper()
	key := i.logKey()
	for chunk := range slices.Chunk(records, 100) {
		var ids []string
		for _, r := range chunk {
			ids = append(ids, `"`+r.ClaimID+`"`)
		}
		results := decode[struct {
			Results []struct{ Record client.Proof }
		}](t, i.post("/v1/claims/proofs", listOf("claimIds", ids...)).want(200).body).Results
		size, root := OpenCheckpoint(t, results[0].Record.Checkpoint, key)
		for n, r := range chunk {
			leaf := fmt.Appendf(nil, "%s\n%s\n%x\n", r.IngestedAt, r.SigHash, sha256.Sum256(r.parsed(t).Canonical()))
			OK(t, proof.VerifyInclusion(rfc6962.DefaultHasher, uint64(results[n].Record.Index), size, rfc6962.DefaultHasher.HashLeaf(leaf), results[n].Record.Hashes, root))
		}
	}
}

func TestEveryCheckpointSurvivesAKill(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		load, key := startLoad(t, i), i.logKey()
		var checkpoints []string
		for range 4 {
			load.more(70)
			checkpoints = append(checkpoints, i.get("/v1/log/checkpoint").want(200).body)
			i.kill()
			i.serve()
		}
		load.stop()
		size, root := OpenCheckpoint(t, i.get("/v1/log/checkpoint").body, key)
		for _, checkpoint := range checkpoints {
			oldSize, oldRoot := OpenCheckpoint(t, checkpoint, key)
			hashes := decode[struct{ Hashes [][]byte }](t, i.get(fmt.Sprintf("/v1/log/consistency?from=%d&to=%d", oldSize, size)).want(200).body).Hashes
			OK(t, proof.VerifyConsistency(rfc6962.DefaultHasher, oldSize, size, hashes, oldRoot, root))
		}
		auditLog(t, i, load.acknowledged)
	})
}

func TestAClaimBackdatedWithAStolenKeyShowsInItsStanding(t *testing.T) {
	t.Parallel()
	thief := NewIssuer("shop.test", "stolen")
	i := newInstall(t, settings{})
	i.exits(0, hex.EncodeToString(thief.Private.Seed()), "keys", "import", "-")
	honest := i.serve().sign(event).want(201).record()
	i.ok("revoke", thief.Key.Public.Fingerprint(), "--yes")

	forged := string(thief.Sign(t, claim.Event{Subject: honest.parsed(t).Subject(), Time: time.Now().Add(-24 * time.Hour)}).JSON())
	WriteFile(t, i.dir, "mir.json", i.get(claim.DocumentPath).body)
	pinned := []string{"--domain", "shop.test", "--keys", "mir.json"}
	i.exits(0, forged, append([]string{"verify"}, pinned...)...)
	backdated := i.post("/v1/claims", forged).want(201).record()
	i.get("/v1/claims/"+honest.ClaimID+"/status").want(200, `"standing":"expired"`, `"ingestedBefore":true`)
	i.get("/v1/claims/"+backdated.ClaimID+"/status").want(200, `"standing":"expired"`, `"ingestedBefore":false`)
	found := i.ok(append([]string{"lookup", "--export", "bundle.json", "--registry", i.url(), "--subject", honest.parsed(t).Subject()}, pinned...)...)
	Equal(t, "warnings of backdating", strings.Count(found, "could have backdated it"), 1)
	Equal(t, "warnings from the bundle alone", strings.Count(i.ok(append([]string{"verify", "bundle.json"}, pinned...)...), "may be backdated"), 1)

	i.ok("revoke", thief.Key.Public.Fingerprint(), "--purge", "--yes")
	i.post("/v1/claims/status", listOf("claimIds", `"`+honest.ClaimID+`"`, `"`+backdated.ClaimID+`"`)).want(200, `"standing":"withdrawn"`, `"ingestedBefore":true`, `"ingestedBefore":false`)
	i.post("/v1/claims", signedBy(t, thief, "{}")).want(422, "KEY_NOT_FOUND")
}
