package replica

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// The new machine has deleted the fence by then, so the old one finds its next number free.
func TestAnOldMachineThatWakesCannotAcknowledgeOrDoHarm(t *testing.T) {
	for name, headsSince := range map[string]int{"at the fence": 0, "long after it": 3} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, 1)
			s.ack = config.AckReplica
			old := s.newMachine()
			old.fill(1)
			current := s.restore()
			for range headsSince {
				current.add(1)
			}

			old.memory.confirmed = old.now() // so that it does not look before it writes
			_, err := old.ledger.Append(t.Context(), entries(t, 70))
			Equal(t, "the answer", httpapi.Public(err).Code, "REPLICA_UNAVAILABLE")
			Fails(t, err, "fenced off")
			Contains(t, old.problems(), "fenced off", "restored elsewhere")
			Fails(t, old.flush(t.Context()), "fenced off")
			Fails(t, old.sweep(t.Context()), "fenced off")
			_, err = old.Repair(t.Context())
			Fails(t, err, "fenced off")
			Contains(t, old.check(), "another installation")

			current.add(1)
			OK(t, current.rehearse())
			OK(t, current.another().flush(t.Context()))
			Equal(t, "what the old one left", len(s.files("")), Must(current.Check(t.Context(), nil))(t).Objects)
		})
	}
}

func TestARestoreTakesWhatWasWrittenUpToItsFence(t *testing.T) {
	for _, merges := range []bool{false, true} {
		old := newSite(t, 1).newMachine()
		old.fill(1)
		copies := Must(old.read())(t)
		old.fill(5) // the numbers that the restore will try first have been used, and deleted
		if merges {
			OK(t, old.flush(t.Context()))
		}
		restored, done, err := old.restoreFrom(copies, false)
		OK(t, err)
		same(t, "claims", restored.records(), old.records())
		Equal(t, "the report", fmt.Sprint(done.Claims, done.Warnings), fmt.Sprint(len(old.records()), " []"))
	}
}

func TestAfterARestoreOnlyWhatIsNewIsUploaded(t *testing.T) {
	old := newSite(t, 1).newMachine()
	old.fill(2)
	restored := old.restore()
	restored.fill(0)
	Equal(t, "a segment was written", strings.Contains(fmt.Sprint(restored.faults.taken()), "claims-"), false)
	same(t, "claims", old.restore().records(), restored.records())
}

var damages = map[string]func(path string) error{
	"missing": os.Remove,
	"cut":     func(path string) error { return os.Truncate(path, 100) },
	"altered": func(path string) error {
		content, _ := os.ReadFile(path)
		content[len(content)/2] ^= 1
		return os.WriteFile(path, content, 0o600)
	},
}

func TestDamageToAnyObjectIsNamedAndMended(t *testing.T) {
	for kind, damage := range damages {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			p := newSite(t, 1).newMachine()
			p.fill(2)
			for _, prefix := range []string{"claims-000000000001", "claims-000000000071", "state-core", "state-cursors", markerName, "head-"} {
				name := p.files(prefix)[0]
				OK(t, damage(filepath.Join(p.folders[0], name)))
				named := map[bool]string{true: "head", false: name}[prefix == "head-"]
				Contains(t, p.check(), named)
				if prefix == markerName {
					Must(p.Repair(t.Context()))(t)
				} else {
					copies, err := p.read()
					if err == nil {
						_, _, err = p.restoreFrom(copies, false) // which must not fence this machine off
					}
					Fails(t, err, named)
					Contains(t, p.problems(), named)
					OK(t, p.flush(t.Context())) // as the daemon does
				}
				Equal(t, "after "+name, p.check()+p.problems(), "")
			}
			OK(t, p.rehearse())
		})
	}
}

func TestUpToGapRestoresWhatPrecedesIt(t *testing.T) {
	for kind, damage := range damages {
		p := newSite(t, 1).newMachine()
		p.fill(3)
		OK(t, damage(filepath.Join(p.folders[0], p.files("claims-")[1])))
		restored, done, err := p.restoreFrom(Must(p.read())(t), true)
		OK(t, err)
		same(t, kind, restored.records(), p.records()[:70])
		Contains(t, fmt.Sprint(done.Warnings), "(claims 71 to 145)", "claims 71 to 228 are not restored")
		Fails(t, restored.set.Sync(t.Context()), "restored without", "another url") // and so the rest is not destroyed
	}
}

func TestTheMostCompleteReplicaIsRestoredAndTheOtherFollows(t *testing.T) {
	old := newSite(t, 2).newMachine()
	old.fill(1)
	old.faults.always(lost)
	old.add(5)
	Fails(t, old.set.Sync(t.Context()), old.folders[0])
	old.faults.always(works)

	restored, done, err := old.restoreFrom(Must(old.read())(t), false)
	OK(t, err)
	Equal(t, "the replica", done.Replica, "file://"+old.folders[1])
	same(t, "claims", restored.records(), old.records())
	OK(t, restored.set.Sync(t.Context()))
	OK(t, restored.rehearse())
	Fails(t, old.sync(t.Context(), request{}), "fenced off")
}

func TestADamagedReplicaGivesWayToAWholeOne(t *testing.T) {
	old := newSite(t, 2).newMachine()
	old.fill(2)
	copies := Must(old.read())(t)
	best := slices.Index(copies, Best(copies))
	segment := copies[best].head.Segments[1].Object
	OK(t, damages["altered"](filepath.Join(old.folders[best], segment)))

	restored, done, err := old.restoreFrom(copies, false)
	OK(t, err)
	same(t, "claims", restored.records(), old.records())
	Equal(t, "warnings", len(done.Warnings), 1)
	Contains(t, done.Warnings[0], segment)
	OK(t, restored.set.Sync(t.Context()))
	Fails(t, restored.set.CheckIfDue(t.Context()), segment, "mended now")
	OK(t, restored.set[best].Rehearse(t.Context(), []age.Identity{old.identity}, noProgress))
}

func TestAReplicaThatHasMoreIsNeverOverwritten(t *testing.T) {
	for name, more := range map[string]func(*process){
		"claims": func(p *process) { p.add(1) },
		"a token": func(p *process) {
			Must(p.db.Exec(t.Context(), "INSERT INTO tokens VALUES ('app', x'01', 0, '', '', 1, 0, 0)"))(t)
		},
	} {
		t.Run(name, func(t *testing.T) {
			old := newSite(t, 2).newMachine()
			old.fill(0)
			copied := filepath.Join(t.TempDir(), "machine")
			OK(t, os.CopyFS(copied, os.DirFS(filepath.Dir(old.config.Path))))
			more(old)
			OK(t, old.sync(t.Context(), request{}))
			OK(t, old.sweep(t.Context()))
			objects := fmt.Sprint(old.files(""))

			fromTheSecond, _, err := old.restoreFrom(Must(old.read())(t)[1:], false)
			OK(t, err)
			Fails(t, fromTheSecond.flush(t.Context()), "restored without")
			Fails(t, old.open(old.newConfig(copied)).flush(t.Context()), "later data")
			Fails(t, old.newMachine().flush(t.Context()), "another installation", "restore --replica")
			Equal(t, "objects", fmt.Sprint(old.files("")), objects)

			OK(t, os.Remove(filepath.Join(old.folders[0], old.files("head-")[0])))
			Fails(t, old.newMachine().flush(t.Context()), "another installation")
		})
	}
}

func TestAnEmptiedFolderIsFilledOnlyOnRequest(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(1)
	OK(t, os.RemoveAll(p.folders[0]))
	p.add(1)
	Fails(t, p.flush(t.Context()), "mounted")
	OK(t, os.Mkdir(p.folders[0], 0o700))
	Fails(t, p.flush(t.Context()), "mounted", "replica repair")
	Must(p.Repair(t.Context()))(t)
	Equal(t, "problems", p.problems(), "")
	same(t, "claims", p.restore().records(), p.records())
}

func TestARehearsalComparesWithTheDatabase(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(1)
	Must(p.db.Exec(t.Context(), "UPDATE claims SET body = body || ' ' WHERE seq = 7"))(t)
	Fails(t, p.rehearse(), "claim 7")
}

func TestAHeadThatStillParsesIsHeldAgainstItsChecksum(t *testing.T) {
	content := encodeHead(manifest{Number: 1, Restores: 1}, nil)
	Must(decodeHead(1, content))(t)
	_, err := decodeHead(1, []byte(strings.Replace(string(content), `"restores":1`, `"restores":2`, 1)))
	Fails(t, err, "damaged")
	_, err = decodeHead(2, content)
	Fails(t, err, "damaged")
	_, err = decodeHead(1, []byte(strings.Replace(string(content), "replica 1", "replica 2", 1)))
	Fails(t, err, "upgrade mir-keyd")
}

func TestClaimsThatAreNotTheHeadsLogAreNotRestored(t *testing.T) {
	p := newSite(t, 1).newMachine()
	p.fill(1)
	h := p.memory.head
	OK(t, os.WriteFile(filepath.Join(p.folders[0], headName(h.Number)), encodeHead(h.manifest, nil), 0o600))
	Contains(t, p.check(), "not as it was written")
	_, _, err := p.restoreFrom(Must(p.read())(t), false)
	Fails(t, err, "70 claims are not the 73")
}
