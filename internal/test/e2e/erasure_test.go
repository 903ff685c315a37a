package e2e

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"log/slog"
	"strings"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// erasureRequest follows the manual, with the installation's active key.
func (i *install) erasureRequest(sigHash string) string {
	c := Must(config.Load(i.path("mir-keyd.toml")))(i.t)
	storage := Must(node.OpenStorage(i.t.Context(), c, slog.New(slog.DiscardHandler)))(i.t)
	defer storage.DB.Close()
	private := Must(storage.Keys.SigningKey(i.t.Context(), i.domain))(i.t).Private
	fingerprint := claim.PublicKey(private[ed25519.SeedSize:]).Fingerprint()
	signed := fmt.Appendf(nil, "mir-keyd erasure request v1\n%s\n%s\n%s\n", i.domain, fingerprint, sigHash)
	return fmt.Sprintf(`{"domain":%q,"keyFingerprint":%q,"sigHashes":[%q],"sig":%q}`,
		i.domain, fingerprint, sigHash, base64.RawURLEncoding.EncodeToString(ed25519.Sign(private, signed)))
}

func TestAnErasureIsPassedAlongAChainOfRegistries(t *testing.T) {
	need.Full(t)
	t.Parallel()
	a := newInstall(t, settings{})
	b := newInstall(t, openRegistry(a.dns))
	c := newInstall(t, openRegistry(a.dns))
	o := inFolder(t)
	a.tail = forwardTo(b.url())
	b.tail = forwardTo(c.url())
	c.tail = forwardTo(a.url()) + o.section("local")
	c.registry += "\nhonour_erasures = ['shop.test']"
	for _, i := range []*install{a, b, c} {
		i.writeConfig()
		i.serve()
	}
	signed := a.signMany(3)
	Eventually(t, "C has them", func() bool { return c.size() == 3 })
	statusAt := func(i *install, r record) int { return i.get("/v1/claims/" + r.ClaimID).status }

	b.process.Stop(syscall.SIGTERM)
	erased := run(a.command("erase", signed[0].ClaimID, "--reason", "private", "--pass-on"), "")
	Equal(t, "exit code, after "+erased.stderr, erased.code, 0)
	Contains(t, a.exits(1, "", "status"), "1 queued, 0 refused", "has not taken a request for erasure")
	a.kill()
	b.serve()
	a.serve()
	Eventually(t, "A has delivered it", func() bool {
		return strings.Contains(a.ok("erasure", "list", "--all"), "1 waiting for its operator")
	})
	Contains(t, b.exits(1, "", "status"), "wait for your decision")
	Contains(t, b.ok("erasure", "list", "in-1", "--json"), `"state":"waiting"`, signed[0].ClaimID)

	Contains(t, b.exits(2, "", "erasure", "honour", "--yes"), "or --domain")
	Contains(t, b.exits(2, "", "erasure", "honour", "in-1"), "add --yes")
	Contains(t, b.exits(1, "", "erasure", "honour", "in-1", "in-9", "--yes"), "no request has the ID")
	Contains(t, b.exits(2, "", "erasure", "drop", "in-1"), "was received")
	Contains(t, a.exits(2, "", "erasure", "honour", "out-1"), "goes to another registry")
	Contains(t, b.ok("erasure", "honour", "in-1", "--dry-run"), "Would honour 1 request for 1 claim")
	Contains(t, b.ok("erasure", "honour", "--domain", "other.test"), "erased 0 claims")
	Equal(t, "at B, so far", statusAt(b, signed[0]), 200)
	Contains(t, b.ok("erasure", "honour", "--domain", "shop.test", "--yes"), "erased 1 claim")
	Contains(t, b.exits(1, "", "erasure", "decline", "in-1"), "its claims are gone")
	Equal(t, "at B", statusAt(b, signed[0]), 410)
	Eventually(t, "it has come full circle", func() bool {
		return strings.Contains(c.ok("erasure", "list", "--all"), "1 erased")
	})
	Equal(t, "requests that A received", strings.Contains(a.ok("erasure", "list", "--all"), "in-"), false)

	// A thief's request waits at B while the key is revoked.
	b.post("/v1/erasure-requests", a.erasureRequest(signed[1].SigHash)).want(200, `"waiting":1`)
	b.get("/v1/erasure-requests").want(405)
	a.ok("revoke", a.activeKey().Fingerprint, "--yes")
	Contains(t, b.exits(1, "", "erasure", "honour", "in-2", "--yes"), "may have been stolen")
	b.ok("erasure", "decline", "in-2")
	b.ok("status")

	c.process.Stop(syscall.SIGTERM)
	restored := o.restore(c.successor())
	Contains(t, restored.ok("erase", "--list"), signed[0].ClaimID, "request in-1 of shop.test")
	Contains(t, restored.ok("erasure", "list", "--all"), "honoured", "delivered")
}
