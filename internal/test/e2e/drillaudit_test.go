package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// audit holds a restored machine to all that the machines before it have said. It reads before
// it signs, since a retry would put a lost claim back.
func (c *chain) audit(oldLogKey string) {
	c.auditErasures()
	for _, domain := range c.domains {
		c.auditVerdicts(domain, c.auditClaims(domain))
	}
	keys := c.keysOf("shop.test")
	for _, was := range c.revokedKeys {
		is := keyWith(keys, was.Fingerprint)
		Equal(c.t, "a revoked key", fmt.Sprint(is.State, " ", is.Expires), fmt.Sprint("revoked ", was.Expires))
	}
	for _, token := range c.revokedTokens {
		c.request("/v1/sign", token, event).want(401)
	}
	c.extends(c.checkpoint, oldLogKey)

	c.auditRetries()
	c.auditSubjects()
	Equal(c.t, "claims, against events", c.size(), len(c.acknowledged))
	c.checkReplica(c.replica)
}

func keyWith(keys []publisher.KeyInfo, fingerprint string) publisher.KeyInfo {
	for _, key := range keys {
		if key.Fingerprint == fingerprint {
			return key
		}
	}
	return publisher.KeyInfo{}
}

// auditErasures takes one that was cut short as it finds it. From then on, that must hold too.
func (c *chain) auditErasures() {
	for id := range c.inDoubt {
		if c.get("/v1/claims/"+id).status == http.StatusGone {
			c.erased[id] = true
		}
	}
	for id := range c.erased {
		c.get("/v1/claims/" + id).want(410)
	}
}

// auditClaims finds each acknowledged claim of a domain unchanged, and those of one connection in their order.
func (c *chain) auditClaims(domain string) []record {
	stored := c.stored(domain)
	places := map[string]int{}
	for place, r := range stored {
		places[r.ClaimID] = place
	}
	next := map[int]int{} // the lowest place that a connection's next claim may have
	for _, o := range c.acknowledged {
		if o.domain != domain {
			continue
		}
		id := o.record.ClaimID
		place, found := places[id]
		Equal(c.t, "acknowledged claim "+id+" is back", found, !c.erased[id])
		if !found {
			continue
		}
		Equal(c.t, "acknowledged claim "+id, wholeRecord(stored[place]), wholeRecord(o.record))
		if o.connection > 0 {
			Equal(c.t, "claim "+id+" follows the one before", place >= next[o.connection], true)
			next[o.connection] = place + 1
		}
	}
	return stored
}

func wholeRecord(r record) string {
	return strings.Join([]string{r.ClaimID, r.IngestedAt, r.SigHash, string(r.Claim)}, " ")
}

// auditVerdicts lets only a claim fail that is dated after the drill revoked its key.
func (c *chain) auditVerdicts(domain string, records []record) {
	document := Must(claim.ParseDocument([]byte(c.get(claim.DocumentPath, "Host", domain).want(200).body)))(c.t)
	outsider := verifier.New(verifier.Options{Offline: true, Pinned: map[string][]claim.Key{domain: document.Keys}})
	keys := c.keysOf(domain)
	for _, r := range records {
		if outsider.Verify(c.t.Context(), r.Claim).Accepted() {
			continue
		}
		rejected := r.parsed(c.t)
		key := keyWith(keys, rejected.KeyFingerprint())
		revoked := c.inDoubt[key.Fingerprint] || keyWith(c.revokedKeys, key.Fingerprint).Fingerprint != ""
		ended := revoked && key.Expires != nil && rejected.Time().After(*key.Expires)
		Equal(c.t, "a revocation explains the rejection of "+string(r.Claim), ended, true)
	}
}

// extends checks, under another RFC 6962 implementation, that the log begins with the tree of an earlier checkpoint.
func (i *install) extends(checkpoint, itsKey string) {
	oldSize, oldRoot := OpenCheckpoint(i.t, checkpoint, itsKey)
	size, root := OpenCheckpoint(i.t, i.get("/v1/log/checkpoint").want(200).body, i.logKey())
	answer := i.get(fmt.Sprintf("/v1/log/consistency?from=%d&to=%d", oldSize, size)).want(200)
	hashes := decode[struct{ Hashes [][]byte }](i.t, answer.body).Hashes
	OK(i.t, proof.VerifyConsistency(rfc6962.DefaultHasher, oldSize, size, hashes, oldRoot, root))
}

// auditRetries sends every event again under its token. Those that had no answer get one.
func (c *chain) auditRetries() {
	all := slices.Concat(c.acknowledged, c.unanswered)
	c.unanswered = nil
	for _, token := range c.tokens {
		orders := slices.DeleteFunc(slices.Clone(all), func(o order) bool { return o.token != token })
		for chunk := range slices.Chunk(orders, 1000) {
			for n, result := range c.signAgain(token, chunk).Results {
				o := chunk[n]
				switch {
				case o.record.ClaimID == "":
					Equal(c.t, "status of an event that had no answer", result.Status/100, 2)
					o.record = result.Record
					c.acknowledged = append(c.acknowledged, o)
				case c.erased[o.record.ClaimID]:
					Equal(c.t, "status of an erased claim's event", result.Status, http.StatusGone)
				default:
					Equal(c.t, "status of a retry", result.Status, http.StatusOK)
					Equal(c.t, "a retry", wholeRecord(result.Record), wholeRecord(o.record))
				}
			}
		}
	}
}

func (c *chain) signAgain(token string, orders []order) (answers batch) {
	var bodies []string
	for _, o := range orders {
		bodies = append(bodies, o.body)
	}
	Eventually(c.t, "the batch is answered", func() bool {
		answers = c.insist("/v1/sign/batch", token, listOf("requests", bodies...)).batch()
		return !strings.Contains(answers.statuses(), "503")
	})
	return answers
}

// auditSubjects relies on every order being of one user.
func (c *chain) auditSubjects() {
	for _, domain := range c.domains {
		first := c.acknowledged[slices.IndexFunc(c.acknowledged, func(o order) bool { return o.domain == domain })]
		fresh := c.signOne(domain)
		Equal(c.t, "the subject at "+domain, fresh.parsed(c.t).Subject(), first.record.parsed(c.t).Subject())
	}
}
