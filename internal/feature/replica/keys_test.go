package replica

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// switchKeys is the publisher's last step, once every key has been seen and no cache can lack it.
func (p *process) switchKeys() error {
	_, err := p.set.Guard(p.keys).Update(p.t.Context(), shop.Domain, func(r *keystore.Ring) error {
		seen := keystore.Look{Visibility: func(*keystore.Key) keystore.Visibility { return keystore.Everywhere }}
		r.Record(keystore.Now(), keystore.Policy{TTL: 1}, seen)
		if !r.ActivateFirst(time.Now()) {
			Eventually(p.t, "it rotates", func() bool { return r.Rotate(keystore.Now(), "test") })
		}
		return nil
	})
	return err
}

func (p *process) ring() *keystore.Ring { return Must(p.keys.Load(p.t.Context(), shop.Domain))(p.t) }

func TestAKeyBecomesActiveOnlyOnceItIsInEveryReplica(t *testing.T) {
	p := newSite(t, 2).newMachine()
	second := &faultyStore{Store: p.set[1].store}
	p.set[1].store = second

	second.always(lost)
	Fails(t, p.switchKeys(), "may not sign until it is in the replica", p.folders[1], "injected")
	Equal(t, "a key is active", p.ring().Active() != nil, false)
	second.always(works)
	OK(t, p.switchKeys())

	second.always(lost)
	OK(t, p.switchKeys()) // the standby went with the first key
	active := p.ring().Active().Fingerprint
	Fails(t, p.switchKeys(), "may not sign")
	Equal(t, "the active key", p.ring().Active().Fingerprint, active)
}

func TestAKeyWaitsForANewSubjectSecret(t *testing.T) {
	p := newSite(t, 1).newMachine()
	OK(t, p.set.Sync(t.Context()))
	changed := *p.config.Domains[0]
	changed.SubjectSecretFile = WriteFile(t, t.TempDir(), "secret", "the secret of an earlier signer, long enough")
	OK(t, p.keys.Ensure(t.Context(), time.Now(), []*config.Domain{&changed}, registry.HasClaims))

	p.faults.always(lost)
	Fails(t, p.switchKeys(), "may not sign")
}

func TestTheReplacementOfARevokedKeyWaitsForNothing(t *testing.T) {
	p := newSite(t, 1).newMachine()
	OK(t, p.switchKeys())
	p.faults.always(lost)
	Must(p.keys.Update(t.Context(), shop.Domain, func(r *keystore.Ring) error {
		now := time.Now()
		r.Revoke(now, now, false, r.Active(), r.Standby())
		return nil
	}))(t)
	OK(t, p.switchKeys())
	Fails(t, p.switchKeys(), "may not sign") // an ordinary rotation again
}
