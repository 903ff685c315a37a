package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// publication is what the domain shows; without a channel it cannot be reached.
type publication struct{ verifier.KeySet }

func (p *publication) Lookup(context.Context, string) (verifier.KeySet, error) {
	if p.Channel == "" {
		return verifier.KeySet{}, errors.New("down")
	}
	return p.KeySet, nil
}

func TestKeyHistoryAndStanding(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		clock, domain := NewClock(), &publication{}
		s := newService(t, options, clock.Now, domain)
		a, b, c := NewIssuer(shop.Domain, "a"), NewIssuer(shop.Domain, "b"), NewIssuer(shop.Domain, "c")
		// show publishes keys, lets a recheck fall due, and returns the standings of a, b and c.
		show := func(channel verifier.Channel, issuers ...Issuer) string {
			domain.KeySet = verifier.KeySet{Channel: channel, TTL: time.Hour}
			for _, issuer := range issuers {
				domain.Keys = append(domain.Keys, issuer.Key)
			}
			clock.Advance(61 * time.Minute)
			OK(t, s.Recheck(t.Context(), time.Hour))
			var standings []string
			for _, issuer := range []Issuer{a, b, c} {
				for _, owner := range Must(s.KeyOwners(t.Context(), issuer.Key.Public.Fingerprint()))(t) {
					standings = append(standings, string(owner.Standing))
				}
			}
			return strings.Join(standings, " ")
		}
		ingest := func(issuer Issuer, dated time.Time) *Record {
			outcome := Must(s.Ingest(t.Context(), []jsontext.Value{issuer.Sign(t, claim.Event{Time: dated}).JSON()}, s.accepts))(t)[0]
			OK(t, outcome.Err)
			return outcome.Record
		}
		standing := func(record *Record) string {
			got := Must(s.Standings(t.Context(), record))(t)[0]
			return fmt.Sprint(got.Standing, " before=", got.IngestedBefore != nil && *got.IngestedBefore, " certain=", got.Certain)
		}

		Equal(t, "before any claim", show(verifier.HTTPS, a, b), "")
		honest, early := ingest(a, clock.Now()), ingest(b, clock.Now())
		Equal(t, "published", standing(honest), "published before=false certain=true")
		Equal(t, "unreachable", show(""), "published published")
		Equal(t, "reachable", Must(s.History(t.Context(), shop.Domain))(t).Reachable, false)
		Equal(t, "DNS lacks an old key", show(verifier.DNS, b), "published published")

		a.Key.Expires = clock.Now()
		Equal(t, "revoked", show(verifier.HTTPS, a, b), "expired published")
		clock.Advance(time.Minute)
		backdated := ingest(a, honest.IngestedAt.Add(-time.Hour))
		Equal(t, "the honest claim", standing(honest), "expired before=true certain=true")
		Equal(t, "the backdated claim", standing(backdated), "expired before=false certain=true")

		clock.Advance(time.Minute)
		late := ingest(b, clock.Now())
		Equal(t, "all keys changed", Must(s.History(t.Context(), shop.Domain))(t).AllKeysChanged, false)
		Equal(t, "a new owner", show(verifier.HTTPS, c), "withdrawn withdrawn published")
		Equal(t, "an early claim", standing(early), "withdrawn before=true certain=true")
		Equal(t, "one since the last sighting", standing(late), "withdrawn before=true certain=false")
		Equal(t, "the backdated claim still", standing(backdated), "withdrawn before=false certain=true")
		Equal(t, "a stale record revives nothing", show(verifier.DNS, b, c), "withdrawn withdrawn published")

		history := Must(s.History(t.Context(), shop.Domain))(t)
		Equal(t, "all keys changed", history.AllKeysChanged, true)
		key := history.Keys[slices.IndexFunc(history.Keys, func(k SeenKey) bool { return k.Public == c.Key.Public })]
		Equal(t, "sightings", key.LastSeen.Sub(key.FirstSeen), 61*time.Minute)

		domain.KeySet = verifier.KeySet{Channel: verifier.DNS, NoDocument: true}
		clock.Advance(2 * time.Hour)
		OK(t, s.Recheck(t.Context(), time.Hour))
		Equal(t, "once mir.json is gone for sure", Must(s.KeyOwners(t.Context(), key.Fingerprint))(t)[0].Standing, Withdrawn)
	})
}
