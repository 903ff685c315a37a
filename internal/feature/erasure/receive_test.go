package erasure

import (
	"crypto/ed25519"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

const (
	acceptAll = "[registry]\naccept = ['*']\n"
	honourAll = acceptAll + "honour_erasures = ['*']\n"
	// forward is never dialled.
	forward = "[[forward]]\nurl = 'http://127.0.0.1:1'\n"
)

func TestARequestWaitsForTheOperatorAndRepeatsChangeNothing(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		i := installOn(t, options, acceptAll+"honour_erasures = ['rival.test']")
		held := i.hold(shop, 4)
		r := requestBy(shop, held[:3], madeUp(1)...)
		for range 2 {
			Equal(t, "receipt", i.take(r), receipt{Waiting: 3, Unknown: 1})
		}
		Equal(t, "a part", i.take(requestBy(shop, held[:1])), receipt{Waiting: 1})
		Equal(t, "unknown claims", i.take(requestBy(shop, nil, madeUp(5)...)), receipt{Unknown: 5})
		Equal(t, "requests", i.states(), "in-1 waiting 3")
		Contains(t, i.warnings(), "wait for your decision")

		entry := i.list()[0]
		OK(t, i.Decline(t.Context(), entry))
		Equal(t, "once declined", i.take(r), receipt{Declined: 3, Unknown: 1})
		Equal(t, "warnings", i.warnings(), "")
		Equal(t, "erasures", i.erasures(), 0)

		Equal(t, "erased", Must(i.Honour(t.Context(), entry))(t), 3)
		Equal(t, "erased again", Must(i.Honour(t.Context(), entry))(t), 0)
		OK(t, i.Decline(t.Context(), entry))
		Equal(t, "once honoured", i.take(r), receipt{Erased: 3, Unknown: 1})
		Equal(t, "requests", i.states(), "in-1 honoured 3")
		actions := Must(database.All(t.Context(), i.db, database.Column[string], "SELECT action FROM audit WHERE action LIKE 'erasure%'"))(t)
		Equal(t, "audit", strings.Join(actions, " "), "erasure.declined erasure.honoured")
	})
}

func TestARequestUnderAnotherKeyTakesThePlaceOfTheEarlierOne(t *testing.T) {
	t.Parallel()
	i := install(t, acceptAll)
	held := i.hold(shop, 3)
	i.take(requestBy(shop, held))
	OK(t, i.Decline(t.Context(), i.list()[0]))
	i.take(requestBy(shopNew, held[:1]))
	Equal(t, "requests", i.states(), "in-1 declined 2, in-2 waiting 1")
	i.take(requestBy(shopNew, held))
	Equal(t, "requests", i.states(), "in-2 waiting 1, in-3 waiting 2")
}

func TestADomainCanAskOnlyAboutItsOwnClaims(t *testing.T) {
	t.Parallel()
	i := install(t, honourAll)
	held := slices.Concat(i.hold(shop, 2), i.hold(rival, 1))
	Equal(t, "receipt", i.take(requestBy(rival, held)), receipt{Erased: 1, Unknown: 2})

	sameID := hex.EncodeToString(held[0].SigHash[:idSize]) + strings.Repeat("0", 32)
	Equal(t, "half a hash", i.take(requestBy(shop, nil, sameID)), receipt{Unknown: 1})
	i.refuses(requestBy(Issuer{Domain: "shop.test", Private: rival.Private}, held), "does not publish")
	widened := requestBy(shop, held[:1])
	widened.SigHashes = requestBy(shop, held).SigHashes
	i.refuses(widened, "signature does not match")
	Equal(t, "erasures", i.erasures(), 1)

	i.config.Registry.Accept = []string{"rival.test"}
	i.refuses(requestBy(shop, held), "registry.accept")
}

func TestAClaimsSignatureIsNoRequestAndTheReverse(t *testing.T) {
	t.Parallel()
	r := requestBy(shop, nil, madeUp(1)...)
	_, err := claim.Parse(r.signedBytes())
	Fails(t, err)
	_, err = claim.Parse(httpapi.Marshal(r))
	Fails(t, err)
	signed := shop.Sign(t, claim.Event{Metadata: []byte(`{"sigHashes":["` + r.SigHashes[0] + `"]}`)})
	r.Sig = sigEncoding.EncodeToString(ed25519.Sign(shop.Private, signed.Canonical()))
	Fails(t, r.verify(shop.Key.Public), "does not match")
}

func TestOnlyAKeyThatIsPublishedNowCanAsk(t *testing.T) {
	t.Parallel()
	endsIn := func(d time.Duration) verifier.KeySet {
		return inDocument(claim.Key{Public: shop.Key.Public, Expires: time.Now().Add(d)}, shopNew.Key)
	}
	inDNS := verifier.KeySet{Keys: []claim.Key{{Public: shop.Key.Public}}, Channel: verifier.DNS}
	onlyInDNS := inDNS
	onlyInDNS.NoDocument = true
	for name, test := range map[string]struct {
		// rechecked, if it has keys, enters the key history first.
		rechecked, now verifier.KeySet
		refusal        string
	}{
		"revoked":                    {now: endsIn(-time.Second), refusal: "expired or been revoked"},
		"revoked by a faster clock":  {now: endsIn(time.Minute), refusal: "expired or been revoked"},
		"withdrawn":                  {now: inDocument(shopNew.Key), refusal: "does not publish"},
		"the site is down":           {now: inDNS, refusal: "could not be looked up"},
		"revoked, but left in DNS":   {rechecked: endsIn(-time.Second), now: onlyInDNS, refusal: "expired"},
		"withdrawn, but left in DNS": {rechecked: inDocument(shopNew.Key), now: onlyInDNS, refusal: "does not publish"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			i := install(t, acceptAll)
			held := i.hold(shop, 2)
			i.take(requestBy(shop, held[:1])) // which would cache the key for an hour
			i.clock.Advance(4 * time.Second)
			if len(test.rechecked.Keys) > 0 {
				i.published["shop.test"] = test.rechecked
				OK(t, i.service.Recheck(t.Context(), time.Second))
			}
			i.published["shop.test"] = test.now
			i.refuses(requestBy(shop, held[1:]), test.refusal)
			Fails(t, i.CheckKey(t.Context(), i.list()[0]), test.refusal)
		})
	}
}

func TestOurOwnDomainIsJudgedByTheKeystoreAndLeftOutOfTheStar(t *testing.T) {
	t.Parallel()
	for purge, refusal := range map[bool]string{false: "revoked", true: "does not publish"} {
		i := install(t, honourAll)
		r := requestBy(i.own(), i.hold(i.own(), 1))
		Equal(t, "receipt", i.take(r), receipt{Waiting: 1})
		i.revokeOwn(purge)
		i.refuses(r, refusal)
	}
}

func TestAnHonouredRequestGoesOnOnceAsItWasSigned(t *testing.T) {
	t.Parallel()
	i := install(t, honourAll+forward)
	held := i.hold(shop, 3)
	i.take(requestBy(shop, held[:1]))
	r := requestBy(shop, held, madeUp(2)...)
	for range 2 { // the second is the request, come back round a ring of registries
		Equal(t, "receipt", i.take(r), receipt{Erased: 3, Unknown: 2})
	}
	Equal(t, "requests", i.states(), "in-1 honoured 1, in-2 honoured 2, out-1 queued 1, out-2 queued 5")
	queued := Must(loadOutgoing(t.Context(), i.db, i.ledger, 2))(t)
	Equal(t, "the request", string(httpapi.Marshal(queued)), string(httpapi.Marshal(r)))

	i.take(requestBy(shop, i.hold(shop, 1), madeUp(maxStrangersUnknown+1)...))
	Equal(t, "requests, after a stranger's padding", len(i.list()), 5)
}

func TestAMalformedRequestIsRefusedWithItsFault(t *testing.T) {
	t.Parallel()
	hashes := madeUp(2)
	good := string(httpapi.Marshal(requestBy(shop, nil, hashes...)))
	Must(parseRequest([]byte(good)))(t)
	list := `["` + strings.Join(hashes, `","`) + `"]`
	for _, test := range []struct{ from, to, fault string }{
		{"shop.test", "Shop.test", "domain must"},
		{"shop.test", `shop.test\nx`, "domain must"},
		{`"shop.test"`, "7", "domain must"},
		{shop.Key.Public.Fingerprint(), "ab", "keyFingerprint must"},
		{list, "[]", "sigHashes must"},
		{list, "null", "sigHashes must"},
		{list, `["ab"]`, "sigHashes must"},
		{hashes[1], hashes[0], "each once"},
		{list, string(httpapi.Marshal(madeUp(maxClaims + 1))), "split the request"},
		{`"sig":"`, `"sig":"A`, "sig must"},
		{`"sig":`, `"subject":"","sig":`, "subject"},
	} {
		_, err := parseRequest([]byte(strings.Replace(good, test.from, test.to, 1)))
		Fails(t, err, test.fault)
	}
	Equal(t, "the largest fits", len(httpapi.Marshal(requestBy(shop, nil, madeUp(maxClaims)...))) < maxBody, true)
}
