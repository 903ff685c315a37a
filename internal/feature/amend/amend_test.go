package amend_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/amend"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

const domain = "shop.example"

// shop is an installation with the tokens app and thief.
type shop struct {
	*node.Node
	t          *testing.T
	app, thief *token.Token
	signed     int
}

func newShop(t *testing.T, databaseURL string) *shop {
	settings := fmt.Appendf(nil, "database = %q\n[[domain]]\nname = %q\nwebroot = 'www'", databaseURL, domain)
	c := Must(config.Parse(settings, filepath.Join(t.TempDir(), "mir-keyd.toml")))(t)
	s := &shop{Node: Must(node.Open(t.Context(), c, slog.New(slog.DiscardHandler)))(t), t: t}
	t.Cleanup(func() { OK(t, s.DB.Close()) })
	s.changeKeys(func(r *keystore.Ring) { r.ActivateFirst(time.Now()) })
	s.app, s.thief = &token.Token{Name: "app"}, &token.Token{Name: "thief", Retract: true}
	Must(s.Tokens.Create(t.Context(), s.app))(t)
	Must(s.Tokens.Create(t.Context(), s.thief))(t)
	return s
}

func (s *shop) changeKeys(change func(*keystore.Ring)) {
	seen := keystore.Look{Visibility: func(*keystore.Key) keystore.Visibility { return keystore.Everywhere }}
	Must(s.Keys.Update(s.t.Context(), domain, func(r *keystore.Ring) error {
		r.Record(keystore.Now(), keystore.Policy{}, seen)
		change(r)
		return nil
	}))(s.t)
}

// revoke ends the active key as of a time, and returns it.
func (s *shop) revoke(at time.Time) (fingerprint string) {
	s.changeKeys(func(r *keystore.Ring) {
		fingerprint = r.Active().Fingerprint
		r.Revoke(time.Now(), at, false, r.Active())
	})
	return fingerprint
}

func (s *shop) sign(caller *token.Token, n int) (ids []string) {
	requests := make([]signer.Request, n)
	for i := range requests {
		s.signed++
		requests[i] = signer.Request{Type: "account.created", UserID: fmt.Sprint("u", s.signed%3), Metadata: fmt.Appendf(nil, `{"n":%d}`, s.signed)}
	}
	for _, outcome := range Must(s.Signer.Sign(s.t.Context(), caller, requests))(s.t) {
		OK(s.t, outcome.Err)
		ids = append(ids, outcome.Record.ID())
	}
	return ids
}

// activeKey is what a thief would have.
func (s *shop) activeKey() Issuer {
	return Issuer{Domain: domain, Private: Must(s.Keys.SigningKey(s.t.Context(), domain))(s.t).Private}
}

func (s *shop) ingest(c *claim.Claim) string {
	OK(s.t, Must(s.Ledger.Append(s.t.Context(), []registry.Entry{{Claim: c, Text: c.JSON()}}))(s.t)[0].Err)
	return c.ID()
}

func (s *shop) claim(id string) *claim.Claim {
	return Must(claim.Parse(Must(s.Ledger.Get(s.t.Context(), id))(s.t).Claim))(s.t)
}

func (s *shop) size() int64 { return Must(s.Ledger.Size(s.t.Context()))(s.t) }

func (s *shop) now(selection trail.Selection) *trail.Selection {
	selection.Last = s.size()
	slices.Sort(selection.IDs)
	return &selection
}

func quietly(int) {}

// run makes a change, and checks that its count foretold it.
func (s *shop) run(change *amend.Change) string {
	s.t.Helper()
	before := s.size()
	counted := Must(change.Count(s.t.Context(), quietly))(s.t)
	Equal(s.t, "size after counting", s.size(), before)
	done := Must(change.Run(s.t.Context(), "a test", quietly))(s.t)
	Equal(s.t, "changed, against the count", done.Changed, counted.Changed)
	return fmt.Sprint(counted.Changed, " ", counted.Skipped)
}

func (s *shop) retract(selection trail.Selection) string {
	s.t.Helper()
	return s.run(s.Claims().Retract(s.now(selection), "wrong"))
}

func (s *shop) resign(selection trail.Selection) string {
	s.t.Helper()
	return s.run(Must(s.Claims().Resign(s.t.Context(), s.now(selection)))(s.t))
}

func (s *shop) list(selection trail.Selection) (ids []string, relations []registry.Relation) {
	OK(s.t, s.Claims().List(s.t.Context(), s.now(selection), func(r *registry.Record, _ *claim.Claim, relation registry.Relation) error {
		ids, relations = append(ids, r.ID()), append(relations, relation)
		return nil
	}))
	return ids, relations
}

// states has a letter for each claim: r if it is retracted, s if it is superseded, and otherwise a dot.
func (s *shop) states(ids ...string) (states string) {
	for _, id := range ids {
		switch _, relations := s.list(trail.Selection{IDs: []string{id}}); {
		case relations[0].Retracted != nil:
			states += "r"
		case relations[0].SupersededBy != nil:
			states += "s"
		default:
			states += "."
		}
	}
	return states
}

func (s *shop) copyOf(id string) string {
	_, relations := s.list(trail.Selection{IDs: []string{id}})
	return *relations[0].SupersededBy
}

func list[T any](values ...T) []T { return values }

func eachEngine(t *testing.T, test func(*testing.T, *shop)) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) { test(t, newShop(t, options.URL)) })
}

func TestSelectionsAgreeWithAModel(t *testing.T) {
	eachEngine(t, func(t *testing.T, s *shop) {
		type known struct {
			*claim.Claim
			asker trail.Asker
			late  bool
		}
		var all []known
		var half time.Time
		var oldKey string
		for round := range 2 {
			for caller, asker := range map[*token.Token]trail.Asker{s.app: s.app.Asker, s.thief: s.thief.Asker, nil: trail.SignCommand} {
				for _, id := range s.sign(caller, 6) {
					all = append(all, known{s.claim(id), asker, round == 1})
				}
			}
			backdated := NewIssuer("other.example", "").Sign(t, claim.Event{Time: time.Now().Add(-time.Hour), Subject: all[0].Subject()})
			all = append(all, known{s.claim(s.ingest(backdated)), trail.Ingested, round == 1})
			if round == 0 {
				half = time.Now()
				oldKey = s.revoke(half)
			}
		}
		conditions := []struct {
			add   func(*trail.Selection)
			holds func(known) bool
		}{
			{func(x *trail.Selection) { x.IDs = list(all[0].ID(), all[18].ID(), all[20].ID()) }, func(k known) bool { return k == all[0] || k == all[18] || k == all[20] }},
			{func(x *trail.Selection) { x.Domains = list(domain) }, func(k known) bool { return k.Domain() == domain }},
			{func(x *trail.Selection) { x.Subjects = list(all[0].Subject(), all[1].Subject()) }, func(k known) bool { return k.Subject() != all[2].Subject() }},
			{func(x *trail.Selection) { x.Types = list("mir.transaction.completed") }, func(k known) bool { return k.Domain() != domain }},
			{func(x *trail.Selection) { x.Keys = list(oldKey) }, func(k known) bool { return k.KeyFingerprint() == oldKey }},
			{func(x *trail.Selection) { x.Askers = list(s.app.Asker, trail.Ingested) }, func(k known) bool { return k.asker == s.app.Asker || k.asker == trail.Ingested }},
			{func(x *trail.Selection) { x.Except = list(s.app.Asker) }, func(k known) bool { return k.asker != s.app.Asker }},
			{func(x *trail.Selection) { x.Dated.Since = new(all[3].Time()) }, func(k known) bool { return !k.Time().Before(all[3].Time()) }},
			{func(x *trail.Selection) { x.Dated.Before = new(all[30].Time()) }, func(k known) bool { return k.Time().Before(all[30].Time()) }},
			{func(x *trail.Selection) { x.Arrived.Since = &half }, func(k known) bool { return k.late }},
			{func(x *trail.Selection) { x.Arrived.Before = &half }, func(k known) bool { return !k.late }},
		}
		random := rand.New(rand.NewPCG(1, 2))
		for n := range 150 {
			var selection trail.Selection
			matching := slices.Clone(all)
			chosen := slices.Concat(random.Perm(len(conditions))[:min(3, n/len(conditions))], list(n%len(conditions)))
			for _, i := range chosen {
				conditions[i].add(&selection)
				matching = slices.DeleteFunc(matching, func(k known) bool { return !conditions[i].holds(k) })
			}
			var want []string
			for _, k := range matching {
				want = append(want, k.ID())
			}
			got, _ := s.list(selection)
			slices.Sort(got)
			slices.Sort(want)
			Equal(t, fmt.Sprint("conditions ", chosen), fmt.Sprint(got), fmt.Sprint(want))
		}
		Equal(t, "retracting an empty selection", s.retract(trail.Selection{}), "0 map[]")
	})
}

func TestAChangeThatIsInterruptedOrRacedDoesNothingTwice(t *testing.T) {
	eachEngine(t, func(t *testing.T, s *shop) {
		const n = 2700 // more batches than run at once
		ids := s.sign(s.app, n)
		ofOneUser, _ := s.list(trail.Selection{Subjects: list(s.claim(ids[0]).Subject())})
		Equal(t, "one user's", len(ofOneUser), n/3)
		everything := s.now(trail.Selection{Domains: list(domain)})

		ctx, interrupt := context.WithCancel(t.Context())
		_, err := s.Claims().Retract(everything, "interrupted").Run(ctx, "a test", func(int) { interrupt() })
		Fails(t, err, "canceled")
		Contains(t, Must(database.Value[string](t.Context(), s.DB, "SELECT detail FROM audit ORDER BY id DESC"))(t), "not finished")

		var racing sync.WaitGroup
		for range 2 {
			racing.Go(func() {
				if _, err := s.Claims().Retract(everything, "raced").Run(t.Context(), "a test", quietly); err != nil {
					t.Error(err)
				}
			})
		}
		racing.Wait()
		Equal(t, "claims and retractions", s.size(), 2*n)
		Equal(t, "once more", s.retract(*everything), "0 map[retracted:2700 retraction:2700]")

		before := s.now(trail.Selection{Subjects: list(s.claim(ids[0]).Subject())})
		s.sign(s.app, 3)
		Equal(t, "claims that came after the count", s.run(s.Claims().Retract(before, "late")), "0 map[retracted:900 retraction:900]")
	})
}

func TestResignCopiesOnlyOurOwnAndCarriesRetractions(t *testing.T) {
	eachEngine(t, func(t *testing.T, s *shop) {
		theft, stolen := time.Now(), s.activeKey()
		honest, wrong, ofThief := s.sign(s.app, 2), s.sign(s.app, 1), s.sign(s.thief, 1)
		forged := s.ingest(stolen.Sign(t, claim.Event{Time: theft.Add(-time.Hour)}))
		metadata := Must(retraction.Notice{SigHash: s.claim(honest[1]).SigHash()}.Metadata())(t)
		s.ingest(stolen.Sign(t, claim.Event{Type: retraction.Type(domain), Subject: s.claim(honest[1]).Subject(), Metadata: metadata}))
		s.ingest(NewIssuer("other.example", "").Sign(t, claim.Event{}))
		all := slices.Concat(honest, wrong, ofThief, list(forged))
		s.retract(trail.Selection{IDs: slices.Concat(wrong, ofThief)})
		Equal(t, "before the revocation", s.states(all...), ".rrr.")
		key := s.revoke(theft)
		Equal(t, "after it", s.states(all...), ".....")

		ofApp := trail.Selection{Keys: list(key), Askers: list(s.app.Asker)}
		Equal(t, "the app's", s.resign(ofApp), "3 map[retracted:1]")
		Equal(t, "then", s.states(all...), "ssr..")
		Equal(t, "again", s.resign(ofApp), "0 map[hasCopy:2 retracted:1]")
		everything := trail.Selection{Arrived: trail.Period{Since: &theft}}
		Equal(t, "the rest", s.resign(everything), "1 map[activeKey:3 hasCopy:3 ingested:2 otherDomain:1 retracted:2]")
		Equal(t, "then", s.states(all...), "ssrr.")

		original, copied := s.claim(honest[0]), s.claim(s.copyOf(honest[0]))
		Equal(t, "meaning", retraction.MeaningOf(copied), retraction.MeaningOf(original))
		Equal(t, "under the old key", copied.KeyFingerprint() == key, false)

		Equal(t, "all under the stolen key", s.retract(trail.Selection{Keys: list(key)}), "1 map[hasCopy:2 retracted:2 retraction:3]")
		Equal(t, "then", s.states(all...), "ssrrr")
		Equal(t, "an original by its ID", s.retract(trail.Selection{IDs: list(honest[0])}), "2 map[]")
		Equal(t, "the app's, copies included", s.retract(trail.Selection{Askers: list(s.app.Asker)}), "2 map[retracted:3]")
	})
}

func TestACopyIsNotCopiedAgainUnlessItsKeyIsStolenToo(t *testing.T) {
	t.Parallel()
	s := newShop(t, "")
	theft := time.Now()
	id := s.sign(s.app, 1)[0]
	first := trail.Selection{Keys: list(s.revoke(theft))}
	Equal(t, "first", s.resign(first), "1 map[]")
	second := s.revoke(time.Now()) // after the copy had arrived
	Equal(t, "with a sound copy", s.resign(first), "0 map[hasCopy:1]")

	s.changeKeys(func(r *keystore.Ring) {
		r.Revoke(time.Now(), theft, false, &r.Keys[slices.IndexFunc(r.Keys, func(k keystore.Key) bool { return k.Fingerprint == second })])
	})
	Equal(t, "original and copy", s.resign(trail.Selection{Domains: list(domain)}), "1 map[hasCopy:1]")
	Equal(t, "the copy's asker", Must(s.Ledger.Get(t.Context(), s.copyOf(id)))(t).Asker, s.app.Asker.Copy())
	Equal(t, "the token's count", Must(s.Tokens.History(t.Context()))(t)[0].Claims, 1)
}

func TestAStolenTokensRetractionsEndWithTheKey(t *testing.T) {
	t.Parallel()
	s := newShop(t, "")
	id := s.sign(s.app, 1)[0]
	theft := time.Now()
	metadata := Must(retraction.Notice{SigHash: s.claim(id).SigHash()}.Metadata())(t)
	request := signer.Request{Type: retraction.Type(domain), Subject: s.claim(id).Subject(), Metadata: metadata}
	Fails(t, Must(s.Signer.Sign(t.Context(), s.app, list(request)))(t)[0].Err, "--retract")
	OK(t, Must(s.Signer.Sign(t.Context(), s.thief, list(request)))(t)[0].Err)
	request.Metadata = []byte(`{"claimId":"` + id + `"}`)
	Fails(t, Must(s.Signer.Sign(t.Context(), s.thief, list(request)))(t)[0].Err, "sigHash")
	Equal(t, "at first", s.states(id), "r")

	old := trail.Selection{Keys: list(s.revoke(theft))}
	planned := Must(Must(s.Claims().Resign(t.Context(), s.now(old)))(t).Count(t.Context(), quietly))(t)
	Equal(t, "retractions to warn of", planned.Doubtful[s.thief.Asker], 1)
	Equal(t, "copies", s.resign(trail.Selection{Keys: old.Keys, Except: list(s.thief.Asker)}), "1 map[]")
	Equal(t, "all, later", s.resign(old), "0 map[hasCopy:1 overruled:1]")
	Equal(t, "retractions, later", s.resign(trail.Selection{Types: list(request.Type)}), "0 map[overruled:1]")
	Equal(t, "at last", s.states(s.copyOf(id)), ".")
}

func TestAForgedTwinDoesNotTakeItsHonestClaimAlong(t *testing.T) {
	t.Parallel()
	s := newShop(t, "")
	honest := s.claim(s.sign(s.app, 1)[0])
	s.ingest(NewIssuer(domain, "stolen").Sign(t, claim.Event{Type: honest.Type(), Subject: honest.Subject(), Time: honest.Time(), Metadata: honest.Metadata()}))
	s.revoke(time.Now())
	Equal(t, "retracted", s.retract(trail.Selection{Askers: list(trail.Ingested)}), "0 map[hasCopy:1]")
}

func TestClaimsFromBeforeTheTrailAreCopiedOnlyByName(t *testing.T) {
	t.Parallel()
	s := newShop(t, "")
	theft := time.Now()
	ids := s.sign(s.app, 2)
	s.retract(trail.Selection{IDs: list(ids[1])})
	Must(s.DB.Exec(t.Context(), "UPDATE claims SET asker = 0"))(t)
	key := s.revoke(theft)
	Equal(t, "unasked", s.resign(trail.Selection{Keys: list(key)}), "0 map[unknown:3]")
	Equal(t, "asked", s.resign(trail.Selection{Keys: list(key), Askers: list(trail.Unknown)}), "2 map[retracted:1]")
	Equal(t, "then", s.states(ids...), "sr")
}

func TestErasingAnIDTakesItsCopiesAndAFilterOnlyWhatItSelects(t *testing.T) {
	eachEngine(t, func(t *testing.T, s *shop) {
		ids := s.sign(s.app, 3)
		old := trail.Selection{Keys: list(s.revoke(time.Now()))}
		s.resign(old)
		passedOn := 0
		erase := func(selection trail.Selection) string {
			return s.run(s.Claims().Erase(s.now(selection), "asked", func(_ *database.Tx, erased []registry.Record) error {
				passedOn += len(erased)
				return nil
			}))
		}
		Equal(t, "an original and its copy", erase(trail.Selection{IDs: list(ids[0], s.copyOf(ids[0]))}), "2 map[]")
		Equal(t, "an original", erase(trail.Selection{IDs: list(ids[0], ids[1])}), "2 map[]")
		Equal(t, "by key", erase(old), "1 map[]")
		left, _ := s.list(trail.Selection{Domains: list(domain)})
		Equal(t, "left", len(left), 1)
		Equal(t, "passed on", passedOn, 5)
	})
}

func TestANameThatIsUsedAgainIsAnotherToken(t *testing.T) {
	eachEngine(t, func(t *testing.T, s *shop) {
		s.sign(s.app, 2)
		Equal(t, "while there is one", Must(Must(s.Claims().Askers(t.Context()))(t).Find("app"))(t), s.app.Asker)
		OK(t, s.Tokens.Revoke(t.Context(), "app"))
		successor := &token.Token{Name: "app"}
		secret := Must(s.Tokens.Create(t.Context(), successor))(t)
		Fails(t, s.Tokens.Revoke(t.Context(), "app#1"), "no token")

		askers := Must(s.Claims().Askers(t.Context()))(t)
		_, err := askers.Find("app")
		Fails(t, err, "app#1 (created", "revoked), app#2")
		Equal(t, "by ID", Must(askers.Find("app#2"))(t), successor.Asker)
		Equal(t, "label", askers.Labels()[s.app.Asker], "app#1")

		describe := func() (text string) {
			for _, used := range Must(s.Tokens.History(t.Context()))(t)[:2] {
				text += fmt.Sprintln(used.ID, used.Revoked, used.LastUsed != nil, used.Claims)
			}
			return text
		}
		Equal(t, "history", describe(), "app#1 true true 2\napp#2 false false 0\n")
		Must(s.Tokens.Find(t.Context(), secret, 0))(t)
		OK(t, s.Tokens.SaveUses(t.Context()))
		Equal(t, "after a use that signed nothing", describe(), "app#1 true true 2\napp#2 false true 0\n")
	})
}
