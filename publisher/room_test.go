package publisher

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// addOldKeys goes around the command's check, as a change of settings can.
func (r *rig) addOldKeys(count int) {
	var old keystore.Import
	for i := range count {
		key := NewIssuer(shop, fmt.Sprint(i)).Key
		key.Expires = r.clock.Now().Add(-day)
		old.Public = append(old.Public, key)
	}
	Must(r.store.Update(r.Context(), shop, func(ring *keystore.Ring) error { return ring.Import(r.clock.Now(), old) }))(r)
}

func TestACeilingIsAnnouncedAndThenStopsRotation(t *testing.T) {
	h := dnshost.Knot(t)
	r := hostedRig(t, h)
	Equal(t, "notes of a new domain", len(r.healthy(0, Goal{}).Notes), 0)
	r.addOldKeys(60)
	Contains(t, fmt.Sprint(r.healthy(0, Goal{}).Notes), "62 keys", "after 34 more", "keys prune")
	r.addOldKeys(91)
	h.Seed(owner, "TXT", "one")
	h.Seed(owner, "TXT", "another")
	Contains(t, fmt.Sprint(r.step(0, Goal{}).Warnings), "93 keys", "leave 98", "after 1 more")

	Equal(t, "rotated into the last place", r.rotates(day), true)
	Equal(t, "rotated into the reserve", r.rotates(day), false)
	status := r.step(0, Goal{})
	Contains(t, fmt.Sprint(status.Problems), "rotation has stopped", "keys prune")
	Equal(t, "signs", status.CanSign, true)

	Must(r.store.Update(t.Context(), shop, func(ring *keystore.Ring) error {
		ring.Prune(r.clock.Now(), r.clock.Now())
		return nil
	}))(t)
	Equal(t, "rotated after pruning", r.rotates(day), true)
	Equal(t, "values", len(answerOf(t, h.Addr, owner).Records), 6)
}

// undeleting is a DNS host that refuses to remove anything.
type undeleting struct{ dnsprovider.Provider }

func (undeleting) DeleteRecords(context.Context, string, []libdns.Record) ([]libdns.Record, error) {
	return nil, errors.New("refused")
}

func TestNoWriteTakesANamePastItsCeiling(t *testing.T) {
	h := dnshost.Knot(t) // which would take any number
	r := hostedRig(t, h)
	r.addOldKeys(110)
	status := r.step(0, Goal{})
	Contains(t, fmt.Sprint(status.Problems), "no room for 12 of its keys", "112 keys", "keys prune")
	Equal(t, "values", len(answerOf(t, h.Addr, owner).Records), 100)
	Equal(t, "the newest keys got the room", status.CanSign, true)

	d := r.domains[shop]
	host := d.host
	d.host = func(ctx context.Context) (dnsprovider.Provider, error) {
		provider, err := host(ctx)
		return undeleting{provider}, err
	}
	Must(Revocation{}.Apply(t.Context(), r.keys, r.ledger, r.now, shop))(t)
	Contains(t, fmt.Sprint(r.step(0, Goal{}).Problems), "until the old ones are gone")
	Equal(t, "values while none can be removed", len(answerOf(t, h.Addr, owner).Records), 100)
	d.host = host
	Equal(t, "the revocation had room", r.step(time.Second, Goal{}).CanSign, true)
	Equal(t, "values after it", len(answerOf(t, h.Addr, owner).Records), 100)
}
