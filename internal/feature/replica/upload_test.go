package replica

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// plaintext returns all that the identity can read in the first replica.
func (s *site) plaintext() (all []byte) {
	for _, name := range s.files("") {
		content := Must(os.ReadFile(filepath.Join(s.folders[0], name)))(s.t)
		if at := bytes.Index(content, []byte("age-encryption.org/")); at >= 0 {
			all = append(all, Must(io.ReadAll(Must(age.Decrypt(bytes.NewReader(content[at:]), s.identity))(s.t)))(s.t)...)
		}
	}
	return all
}

// Two processes take turns, while any write may be lost, or applied and reported as failed.
func TestWhatWasAcknowledgedIsRestoredWhateverFails(t *testing.T) {
	for seed := range uint64(2) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random, s := rand.New(rand.NewPCG(seed, 13)), newSite(t, 1)
			s.ack = config.AckReplica
			machine := s.newMachine()
			acknowledged := map[string]time.Time{}
			for range 3 {
				processes := []*process{machine, machine.another()}
				for i, p := range processes {
					faults := rand.New(rand.NewPCG(seed, uint64(i)))
					p.faults.set(func(string, string) fate { return []fate{lost, appliedButFailed, works}[min(faults.IntN(12), 2)] })
				}
				for range 25 {
					p := processes[random.IntN(2)]
					outcomes, _ := p.ledger.Append(t.Context(), entries(t, 1+random.IntN(20)))
					for _, outcome := range outcomes {
						acknowledged[outcome.Record.ID()] = outcome.Record.IngestedAt
					}
					_ = processes[random.IntN(2)].tidy(t.Context())
				}
				for _, p := range processes {
					p.faults.always(lost) // the machine is dead
				}

				machine = s.restore()
				for id, ingested := range acknowledged {
					Equal(t, "its arrival", Must(machine.ledger.Get(t.Context(), id))(t).IngestedAt, ingested)
				}
			}
			Equal(t, "a fair share was acknowledged", len(acknowledged) > 200, true)

			OK(t, machine.flush(t.Context()))
			Equal(t, "faults", machine.check(), "")
			Equal(t, "objects, with nothing left over", len(s.files("")), len(machine.memory.head.pieces())+2)
		})
	}
}

func TestNothingIsWrittenWhileNothingHappens(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(1)
	Must(p.db.Exec(t.Context(), "INSERT INTO seen_domains VALUES ('a.example', 1, 1, 0)"))(t)
	OK(t, p.flush(t.Context()))
	p.faults.taken()

	Must(p.db.Exec(t.Context(), "UPDATE seen_domains SET tried = 2, reached = 2"))(t)
	Must(p.keys.Update(t.Context(), shop.Domain, func(r *keystore.Ring) error {
		r.Findings.CheckedAt = time.Now()
		return nil
	}))(t)
	command := p.another()
	OK(t, p.flush(t.Context()))
	OK(t, command.flush(t.Context()))
	Equal(t, "writes", fmt.Sprint(p.faults.taken(), command.faults.taken()), "[] []")
}

// Whoever makes the change, the daemon learns of it from the database.
func TestEveryTableThatABackupHoldsIsFollowed(t *testing.T) {
	daemon := newSite(t, 1).newMachine()
	daemon.fill(0)
	command := daemon.another()
	for table, row := range map[string]string{
		"tokens":       `'app', x'01', 0, '', '', 1, 0, 0`,
		"seen_domains": `'a.example', 1, 1, 0`,
		"forwards":     `'https://a.example', 2, ''`,
	} {
		Must(command.db.Exec(t.Context(), "INSERT INTO "+table+" VALUES ("+row+")"))(t)
		daemon.faults.taken()
		OK(t, daemon.set.Sync(t.Context()))
		Contains(t, fmt.Sprint(daemon.faults.taken()), "create state-"+groupOf(table))
	}
	restored := daemon.restore()
	const query = "SELECT (SELECT name FROM tokens) || (SELECT name FROM seen_domains) || (SELECT sent FROM forwards)"
	Equal(t, "rows", Must(database.Value[string](t.Context(), restored.db, query))(t), "appa.example2")

	left := slices.DeleteFunc(database.Tables(), func(table string) bool { return groupOf(table) != "" || registry.IsLedgerTable(table) })
	Equal(t, "tables that are left out", fmt.Sprint(left), "[changes replicas last_backup notify_cursor notify_problems notify_messages notify_targets]")
}

func TestItHoldsNoSigningKeyAndNothingReadable(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(1)
	plain := p.plaintext()
	Contains(t, string(plain), "subject/shop.example", Subject, "[[replica]]")
	for _, secret := range []string{keystore.PrivateKeyPrefix + shop.Domain, "PRIVATE+KEY"} {
		Equal(t, secret, bytes.Contains(plain, []byte(secret)), false)
	}
	restored := p.restore()
	Equal(t, "the log's key is the same", restored.writer == p.writer, false)
	for _, name := range p.files("") {
		Equal(t, name+" shows a subject", bytes.Contains(Must(os.ReadFile(filepath.Join(p.folders[0], name)))(t), []byte(Subject)), false)
	}
}

func TestTheSettingsAreThoseOnDiskUnlessBroken(t *testing.T) {
	p := newSite(t, 1).newMachine()
	for i, edit := range []string{"# edited\n", "# edited\n[broken"} {
		OK(t, os.WriteFile(p.config.Path, []byte(edit+"\ndata_dir = 'data'\n"+p.settings()), 0o600))
		Must(p.db.Exec(t.Context(), "INSERT INTO tokens VALUES (?, ?, 0, '', '', 1, 0, 0)", fmt.Sprint(i), []byte{byte(i)}))(t)
		OK(t, p.set.Sync(t.Context()))
		Contains(t, string(Must(p.read())(t)[0].Settings), "# edited\n\ndata_dir")
	}
}

func TestMergingBoundsTheCountAndTheCopying(t *testing.T) {
	for name, size := range map[string]func(*rand.Rand) int64{
		"a claim a second": func(*rand.Rand) int64 { return 11_000 },
		"full load":        func(r *rand.Rand) int64 { return 4<<20 + r.Int64N(1<<20) },
		"bursts":           func(r *rand.Rand) int64 { return 1 << (9 + r.IntN(10) + 6*(r.IntN(200)/199)) },
	} {
		random := rand.New(rand.NewPCG(1, 2))
		var segments []segment
		var total, copied int64
		for i := range int64(map[bool]int{true: 500, false: 20_000}[name == "full load"]) {
			segments = append(segments, segment{piece: piece{Bytes: size(random)}, From: i})
			total += segments[len(segments)-1].Bytes
			for run := toMerge(segments); run != nil; run = toMerge(segments) {
				merged := segment{From: run[0].From}
				for _, s := range run {
					merged.Bytes += s.Bytes
				}
				copied += merged.Bytes
				at := slices.Index(segments, run[0])
				segments = slices.Replace(segments, at, at+len(run), merged)
			}
			if limit := maxRun + 3*total/maxSegment; int64(len(segments)) > limit {
				t.Fatalf("%s: %d segments for %d bytes", name, len(segments), total)
			}
		}
		t.Logf("%s: %d segments for %d MB, each byte copied %.1f times", name, len(segments), total>>20, float64(copied)/float64(total))
		Equal(t, name+": each byte is copied a few times", copied < 8*total, true)
	}
}

func TestMergedSegmentsRestore(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(6)
	Equal(t, "segments", len(p.files("claims-")), 6)
	OK(t, p.flush(t.Context()))
	Equal(t, "fewer segments", len(p.files("claims-")) < 3, true)
	OK(t, p.rehearse())
	same(t, "claims", p.restore().records(), p.records())
}

func TestAnErasureLeavesNoTrace(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(2)
	OK(t, p.flush(t.Context()))
	records := Must(p.ledger.After(t.Context(), 0, 1000))(t)
	inSegment, inTail := records[5], records[len(records)-1]

	p.faults.set(func(_, name string) fate { // leaves an object that no head names
		return map[bool]fate{true: lost}[strings.HasPrefix(name, "head-")]
	})
	stray := p.add(70)[0].Record
	Fails(t, p.flush(t.Context()), "injected")
	p.faults.always(works)

	for _, r := range []registry.Record{inSegment, inTail, *stray} {
		Equal(t, "it is there", bytes.Contains(p.plaintext(), r.Claim), true)
		Must(p.another().ledger.Erase(t.Context(), r.ID(), "asked"))(t)
	}
	OK(t, p.set.Sync(t.Context()))
	OK(t, p.rehearse()) // the segment still has the claim, and the restore must not
	OK(t, p.flush(t.Context()))
	for _, r := range []registry.Record{inSegment, inTail, *stray} {
		Equal(t, "it is still there", bytes.Contains(p.plaintext(), r.Claim), false)
	}
	same(t, "claims", p.restore().records(), p.records())
}

func TestObjectsThatCannotBeDeletedAreAProblem(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(0)
	p.faults.set(func(verb, _ string) fate { return map[string]fate{"delete": lost}[verb] })
	p.fill(0)
	Fails(t, p.flush(t.Context()), "cannot be deleted")
	Contains(t, p.problems(), "may hold erased claims")
	p.faults.always(works)
	OK(t, p.flush(t.Context()))
	Equal(t, "problems and heads", fmt.Sprint(p.problems(), len(p.files("head-"))), "1")
}

func TestNewRecipientsGetEverything(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(2)
	p.identity = Must(age.GenerateX25519Identity())(t)
	_, err := p.read()
	Fails(t, err, "other recipients")
	OK(t, p.another().flush(t.Context()))
	same(t, "claims", p.restore().records(), p.records())
}

func TestClaimsWaitForTheReplicaAndShareAnUpload(t *testing.T) {
	s := newSite(t, 1)
	before := s.newMachine()
	before.add(2)
	s.ack = config.AckReplica
	p := before.another()
	Equal(t, "claims from before are shown", len(p.records()), 2)
	p.add(1)

	p.faults.always(lost)
	for range 2 { // the second is refused before it is stored
		_, err := p.ledger.Append(t.Context(), entries(t, 1))
		Equal(t, "the answer", httpapi.Public(err).Code, "REPLICA_UNAVAILABLE")
	}
	Equal(t, "stored and shown", fmt.Sprint(Must(p.ledger.Size(t.Context()))(t), len(p.records())), "4 3")
	Contains(t, p.problems(), "injected")
	Equal(t, "behind", Must(p.status(t.Context()))(t).Behind, 1)
	p.faults.always(works)
	OK(t, p.set.Ready(t.Context()))

	// The first upload is held up until all the others have been stored.
	OK(t, p.set.Sync(t.Context())) // waits for the last deletions
	p.faults.taken()
	stored := make(chan struct{})
	release := sync.OnceFunc(func() { close(stored) })
	defer release()
	p.faults.set(func(string, string) fate {
		<-stored
		return works
	})
	var callers sync.WaitGroup
	for range 20 {
		callers.Go(func() { p.add(1) })
	}
	Eventually(t, "all are stored", func() bool { return Must(p.ledger.Size(t.Context()))(t) == 24 })
	release()
	callers.Wait()
	heads := strings.Count(fmt.Sprint(p.faults.taken()), "create head-")
	Equal(t, "at most two heads", heads <= 2, true)
	OK(t, p.set.Sync(t.Context())) // waits for the last deletions
	Equal(t, "shown", len(p.records()), 24)

	OK(t, ForgetRemoved(t.Context(), p.db, nil))
	before.add(1)
	Equal(t, "shown once it is named again", len(p.another().records()), 25)
}

func TestAStoreThatOverwritesIsNotUsed(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.faults.always(overwrites)
	Fails(t, p.set.Sync(t.Context()), "conditional writes")
	Equal(t, "objects", fmt.Sprint(p.files("")), "["+markerName+"]")
	p.faults.always(works)
	OK(t, p.set.Sync(t.Context()))
	Equal(t, "faults", p.check(), "")

	daemon := p.another()
	daemon.faults.always(overwrites)
	Fails(t, daemon.sync(t.Context(), request{probe: true}), "conditional writes")
}
