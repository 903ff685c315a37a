package retraction_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var (
	old, current = NewIssuer("shop.example", "old"), NewIssuer("shop.example", "current")
	theft        = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	sale         = claim.Event{Time: theft.Add(-time.Hour), Metadata: []byte(`{"total":1}`)}
)

func retract(t *testing.T, by Issuer, target *claim.Claim, event claim.Event) *claim.Claim {
	event.Metadata = Must(retraction.Notice{SigHash: target.SigHash(), Reason: "wrong"}.Metadata())(t)
	if event.Type == "" {
		event.Type = retraction.Type(by.Domain)
	}
	return by.Sign(t, event)
}

func TestWhichRetractionsCount(t *testing.T) {
	original, other := current.Sign(t, sale), NewIssuer("other.example", "")
	good := retract(t, current, original, claim.Event{})
	ended := retraction.Key{Ended: theft}
	for name, c := range map[string]struct {
		held   retraction.Held
		counts bool
	}{
		"of the same domain":         {retraction.Held{Claim: good}, true},
		"in another letter case":     {retraction.Held{Claim: retract(t, current, original, claim.Event{Domain: "SHOP.example"})}, true},
		"just before its key ended":  {retraction.Held{Claim: good, Key: ended, Arrived: theft.Add(-1)}, true},
		"as its key ended":           {retraction.Held{Claim: good, Key: ended, Arrived: theft}, false},
		"of another domain":          {retraction.Held{Claim: retract(t, other, original, claim.Event{})}, false},
		"of another, with our type":  {retraction.Held{Claim: retract(t, other, original, claim.Event{Type: good.Type()})}, false},
		"with another domain's type": {retraction.Held{Claim: retract(t, current, original, claim.Event{Type: retraction.Type(other.Domain)})}, false},
		"about another subject":      {retraction.Held{Claim: retract(t, current, original, claim.Event{Subject: strings.Repeat("01", 32)})}, false},
		"of another claim":           {retraction.Held{Claim: retract(t, current, good, claim.Event{})}, false},
		"without metadata":           {retraction.Held{Claim: current.Sign(t, claim.Event{Type: good.Type()})}, false},
	} {
		Equal(t, name, retraction.Resolve([]retraction.Held{{Claim: original}, c.held})[0].RetractedBy == 1, c.counts)
		Equal(t, name+", given first", retraction.Resolve([]retraction.Held{c.held, {Claim: original}})[1].RetractedBy == 0, c.counts)
	}
}

func TestARetractionIsFinalAndCoversCopies(t *testing.T) {
	original, copied := old.Sign(t, sale), current.Sign(t, sale)
	first := retract(t, current, original, claim.Event{})
	families := retraction.Resolve([]retraction.Held{
		{Claim: original}, {Claim: copied}, {Claim: retract(t, current, first, claim.Event{})}, {Claim: first},
	})
	Equal(t, "the copy's retraction", families[1].RetractedBy, 3)
	Equal(t, "the retraction's", families[3].RetractedBy, -1)
}

func TestOnlyTheKeyMayDifferInACopy(t *testing.T) {
	for name, change := range map[string]func(*claim.Event){
		"domain":    func(e *claim.Event) { e.Domain = "other.example" },
		"type":      func(e *claim.Event) { e.Type = "mir.transaction.refunded" },
		"subject":   func(e *claim.Event) { e.Subject = strings.Repeat("01", 32) },
		"timestamp": func(e *claim.Event) { e.Time = e.Time.Add(1) },
		"metadata":  func(e *claim.Event) { e.Metadata = []byte(`{"total":2}`) },
	} {
		changed := sale
		change(&changed)
		families := retraction.Resolve([]retraction.Held{{Claim: old.Sign(t, sale)}, {Claim: current.Sign(t, changed)}})
		Equal(t, "members with another "+name, len(families[0].Members), 1)
	}
}

func TestTheCopyWithTheBestKeyStandsInWhateverTheOrder(t *testing.T) {
	day := func(n int) time.Time { return theft.AddDate(0, 0, n) }
	ranked := []retraction.Held{
		{Arrived: day(1), Key: retraction.Key{Created: day(0)}},
		{Arrived: day(3), Key: retraction.Key{Created: day(-1)}},
		{Arrived: day(2), Key: retraction.Key{Created: day(-1)}},
		{Arrived: day(4), Key: retraction.Key{Created: day(1), Ended: day(9)}},
		{Arrived: day(5), Key: retraction.Key{Created: day(2), Ended: day(8)}},
		{Arrived: day(1), Key: retraction.Key{Ended: day(20), Withdrawn: true}},
		{Arrived: day(11), Key: retraction.Key{Ended: day(10)}},
	}
	for i := range ranked {
		ranked[i].Claim = NewIssuer(old.Domain, fmt.Sprint(i)).Sign(t, sale)
	}
	for seed := range uint64(20) {
		order := rand.New(rand.NewPCG(seed, 0)).Perm(len(ranked))
		var held []retraction.Held
		for _, rank := range order {
			held = append(held, ranked[rank])
		}
		for rank, member := range retraction.Resolve(held)[0].Members {
			Equal(t, "rank", order[member], rank)
		}
	}
}
