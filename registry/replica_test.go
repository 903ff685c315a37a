package registry

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var errReplicaDown = httpapi.Unavailable("REPLICA_DOWN", time.Second, "the replica is down")

type fakeReplica struct {
	holds           int64
	ready, holdsErr error
	await           func() error
}

func (r *fakeReplica) Ready(context.Context) error          { return r.ready }
func (r *fakeReplica) Await(context.Context) error          { return r.await() }
func (r *fakeReplica) Holds(context.Context) (int64, error) { return r.holds, r.holdsErr }

func TestNoRecordIsToldBeforeTheReplicaHasIt(t *testing.T) {
	s := newService(t, database.Options{Dir: t.TempDir()}, time.Now, newSites()) // where every domain is down
	l := s.Ledger
	replica := &fakeReplica{ready: errReplicaDown, await: func() error { return errReplicaDown }}
	l.AcknowledgeAfter(replica)
	first := underKey(numbered(t, 0, 1)[0], "key")

	_, err := l.Append(t.Context(), []Entry{first})
	Fails(t, err, "replica is down")
	OK(t, l.Check(t.Context())) // the database is well
	Equal(t, "stored while down", Must(l.Size(t.Context()))(t), 0)

	replica.ready = nil
	for _, storedReplayedKnown := range []Entry{first, first, entry(first.Claim)} {
		outcomes, err := l.Append(t.Context(), []Entry{storedReplayedKnown})
		Fails(t, err, "replica is down")
		Equal(t, "outcomes", len(outcomes), 0)
	}
	Fails(t, add(t, l, underKey(numbered(t, 1, 1)[0], "key"))[0].Err, "idempotency key") // a refusal does not wait
	Contains(t, post(s, first.Text).Body.String(), "REPLICA_DOWN")

	replica.await = func() error { return nil }
	Equal(t, "known", post(s, first.Text).Code, http.StatusOK)
	replica.ready = errReplicaDown
	Contains(t, post(s, first.Text).Body.String(), "REPLICA_DOWN")
	Contains(t, post(s, numbered(t, 1, 1)[0].Text).Body.String(), "KEY_LOOKUP_FAILED")

	l.AcknowledgeAfter(nil)
	Equal(t, "without a replica", add(t, l, first)[0].Fate, Replayed)
}

func TestCommitsGoOnWhileTheReplicaIsAwaited(t *testing.T) {
	l := freshLedger(t)
	entries := numbered(t, 0, 2)
	l.AcknowledgeAfter(&fakeReplica{await: func() error {
		Equal(t, "committed before the wait", Must(l.Size(t.Context()))(t), 1)
		l.AcknowledgeAfter(&fakeReplica{await: func() error { return nil }})
		Equal(t, "meanwhile", add(t, l, entries[1])[0].Record.Seq, 2)
		return nil
	}})
	Equal(t, "fate", add(t, l, entries[0])[0].Fate, Stored)
	Equal(t, "size", Must(l.Size(t.Context()))(t), 2)
}

// Whatever is asked, a ledger with claims that the replica lacks answers as it did before it had them.
func TestClaimsThatTheReplicaLacksAreInvisible(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		s := newService(t, options, NewClock().Now, newSites())
		l := s.Ledger
		add(t, l, numbered(t, 0, 3)...)
		var later []Entry
		for i := range 60 {
			at := epoch.Add(time.Duration(i%3-1) * time.Hour)
			later = append(later, entry(shop.Sign(t, claim.Event{Time: at, Metadata: fmt.Appendf(nil, `{"m":%d}`, i)})))
		}
		id := later[0].Claim.ID()
		fingerprint := shop.Key.Public.Fingerprint()

		paths := []string{
			"/v1/log/checkpoint", "/v1/log/consistency?from=1&to=4", "/v1/subjects/" + Subject + "/summary",
			"/v1/claims/" + id, "/v1/claims/" + id + "/proof", "/v1/claims/" + id + "/status",
			"/v1/claims/" + numbered(t, 0, 1)[0].Claim.ID() + "/proof",
			"/v1/hints?domain=shop.example", "/v1/hints?subject=" + Subject,
		}
		filters := []string{"domain=shop.example", "subject=" + Subject, "domain=shop.example&key=" + fingerprint}
		for _, filter := range filters {
			for _, order := range orders {
				for _, more := range []string{"limit=2", "limit=3"} {
					paths = append(paths, fmt.Sprintf("/v1/claims?%s&order=%s&%s", filter, order, more))
				}
			}
		}
		timeOfError := regexp.MustCompile(`"timestamp":"[^"]*"}`)
		answers := func() (all []string) {
			for _, path := range paths {
				all = append(all, path+call(s, http.MethodGet, path, nil).Body.String())
			}
			for _, path := range []string{"/v1/claims/batch", "/v1/claims/proofs", "/v1/claims/status"} {
				all = append(all, call(s, http.MethodPost, path, []byte(`{"claimIds":["`+id+`"]}`)).Body.String())
			}
			for i := range all {
				all[i] = timeOfError.ReplaceAllString(all[i], "")
			}
			return append(all, fmt.Sprint(len(Must(l.After(t.Context(), 1, 10))(t))))
		}

		before := answers()
		add(t, l, later...)
		replica := &fakeReplica{holds: 3}
		l.AcknowledgeAfter(replica)
		for i, answer := range answers() {
			Equal(t, "held back", answer, before[i])
		}

		replica.holds = 1 << 40 // the log must not outgrow the ledger
		for i, answer := range answers() {
			Equal(t, "unchanged: "+before[i], answer == before[i], false)
		}
		size, _ := OpenCheckpoint(t, get(t, s, "/v1/log/checkpoint", http.StatusOK), s.Log.VerifierKey)
		Equal(t, "checkpoint", int(size), 3+len(later))

		replica.holdsErr = errReplicaDown
		for _, path := range paths {
			get(t, s, path, http.StatusServiceUnavailable)
		}
		_, err := l.After(t.Context(), 0, 1)
		Fails(t, err, "replica is down")

		l.AcknowledgeAfter(&fakeReplica{holds: 0})
		seqs, total := walk(t, l, "domain=shop.example")
		Equal(t, "nothing held", len(seqs)+total, 0)
		count, _, err := l.SignedAfter(t.Context(), shop.Domain, fingerprint, time.Time{})
		OK(t, err)
		Equal(t, "signed", int(count), 3+len(later))
		Equal(t, "erased", Must(l.Erase(t.Context(), id, "asked"))(t), true)
	})
}
