package relation_test

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var (
	shop  = NewIssuer("shop.example", "")
	dated = time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
	now   = dated.AddDate(1, 0, 0)
)

func accepted(t *testing.T, by Issuer, event claim.Event) relation.Checked {
	return relation.Checked{Claim: by.Sign(t, event), Accepted: true, Key: by.Key, Confirmed: true}
}

func naming(t *testing.T, target relation.Checked) claim.Event {
	metadata := Must(retraction.Notice{SigHash: target.Claim.SigHash()}.Metadata())(t)
	return claim.Event{Type: retraction.Type(shop.Domain), Metadata: metadata}
}

func TestARetractionThatTakesNothingBackSaysWhy(t *testing.T) {
	target := accepted(t, shop, claim.Event{Time: dated})
	aboutAnother := naming(t, target)
	aboutAnother.Subject = Subject[:62] + "00"
	empty := claim.Event{Type: retraction.Type(shop.Domain), Metadata: []byte(`{"sigHash":""}`)}

	// A registry can log any time of arrival that it likes.
	postdated := accepted(t, shop, naming(t, target))
	postdated.Accepted = false
	postdated.Arrived = dated
	postdated.Key.Expires = dated.Add(time.Hour)

	for want, notice := range map[string]relation.Checked{
		"another subject":        accepted(t, shop, aboutAnother),
		"names no claim":         accepted(t, shop, empty),
		"that of another domain": accepted(t, NewIssuer("other.example", ""), naming(t, target)),
		"dated after its key":    postdated,
	} {
		relations := relation.Judge([]relation.Checked{target, notice}, now)
		Equal(t, want, relations[0].RetractedBy, nil)
		Contains(t, relations[1].Warning, "does not count", want)
	}

	first := accepted(t, shop, naming(t, target))
	relations := relation.Judge([]relation.Checked{target, first, accepted(t, shop, naming(t, first))}, now)
	Equal(t, "retracted", relations[0].RetractedBy, first.Claim)
	Contains(t, relations[2].Warning, "which is final")
}

func TestAKeyOfTheDomainStandsInBeforeOneOfARegistry(t *testing.T) {
	original := accepted(t, shop, claim.Event{Time: dated})
	original.Key.Expires = dated.Add(time.Hour)
	observed := accepted(t, NewIssuer(shop.Domain, "observed"), claim.Event{Time: dated})
	observed.Confirmed = false
	Equal(t, "stand-in", relation.Judge([]relation.Checked{observed, original}, now)[0].StandIn, 1)
}

func TestAClaimIsNoCopyOfItself(t *testing.T) {
	one := accepted(t, shop, claim.Event{Time: dated})
	for i, r := range relation.Judge([]relation.Checked{one, one}, now) {
		Equal(t, "relation", r, relation.Relation{StandIn: i})
	}
}
