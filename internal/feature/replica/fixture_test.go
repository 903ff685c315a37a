package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

var (
	shop  = NewIssuer("shop.example", "")
	quiet = slog.New(slog.DiscardHandler)
)

// site is what outlives a machine: the replicas' folders, and the identity.
type site struct {
	t        *testing.T
	identity *age.X25519Identity
	folders  []string
	ack      string
}

func newSite(t *testing.T, replicas int) *site {
	s := &site{t: t, identity: Must(age.GenerateX25519Identity())(t), ack: config.AckLocal}
	for range replicas {
		s.folders = append(s.folders, filepath.Join(t.TempDir(), "replica"))
	}
	return s
}

func (s *site) settings() string {
	text := "[discovery]\nresolvers = ['127.0.0.1:9']\n[public]\nlisten = '127.0.0.1:0'\ntls = 'off'\n[[domain]]\nname = 'shop.example'\n"
	for _, folder := range s.folders {
		text += fmt.Sprintf("[[replica]]\nurl = %q\nrecipients = [%q]\nack = %q\n", folder, s.identity.Recipient(), s.ack)
	}
	return text
}

// files returns the names in the first replica that start with prefix.
func (s *site) files(prefix string) (names []string) {
	for _, entry := range Must(os.ReadDir(s.folders[0]))(s.t) {
		if strings.HasPrefix(entry.Name(), prefix) {
			names = append(names, entry.Name())
		}
	}
	return names
}

// process is one process of an installation.
type process struct {
	*site
	config *config.Config
	db     *database.DB
	keys   *keystore.Store
	ledger *registry.Ledger
	set    Set
	// Replica is the first, and faults stands in front of its store.
	*Replica
	faults *faultyStore
}

func (s *site) newConfig(dir string) *config.Config {
	return Must(config.Load(WriteFile(s.t, dir, "mir-keyd.toml", "data_dir = 'data'\n"+s.settings())))(s.t)
}

func (s *site) newMachine() *process { return s.open(s.newConfig(s.t.TempDir())) }

// another returns a second process of the same installation, under the site's present settings.
func (p *process) another() *process { return p.open(p.newConfig(filepath.Dir(p.config.Path))) }

func (s *site) open(c *config.Config) *process {
	t := s.t
	p := &process{site: s, config: c, db: OpenDatabase(t, database.Options{Dir: c.DataDir})}
	secrets := Must(vault.Open(t.Context(), p.db, vault.Source{File: c.MasterKeyFile}))(t)
	p.set = Must(Open(t.Context(), c, p.db, secrets, quiet))(t)
	p.keys = keystore.NewStore(p.db, secrets, quiet)
	OK(t, p.keys.Ensure(t.Context(), time.Now(), c.Domains, registry.HasClaims))
	p.ledger = registry.NewLedger(p.db, time.Now)
	p.ledger.AcknowledgeAfter(Must(p.set.Gate(t.Context()))(t))
	p.Replica = p.set[0]
	p.faults = &faultyStore{Store: p.store}
	p.store = p.faults
	return p
}

// entries returns claims of some 4 KiB each, so that few fill a segment.
func entries(t *testing.T, n int) (all []registry.Entry) {
	for range n {
		c := shop.Sign(t, claim.Event{Metadata: fmt.Appendf(nil, `{"n":"%d","pad":"%04000d"}`, time.Now().UnixNano(), 0)})
		all = append(all, registry.Entry{Claim: c, Text: c.JSON()})
	}
	return all
}

func (p *process) add(n int) []registry.Outcome {
	return Must(p.ledger.Append(p.t.Context(), entries(p.t, n)))(p.t)
}

// fill adds some segments, and a tail.
func (p *process) fill(segments int) {
	for i := range segments {
		p.add(70 + 5*i)
		OK(p.t, p.set.Sync(p.t.Context()))
	}
	p.add(3)
	OK(p.t, p.set.Sync(p.t.Context()))
}

// records describes the ledger, as far as a restore must keep it.
func (p *process) records() (lines []string) {
	for _, r := range Must(p.ledger.After(p.t.Context(), 0, 1<<20))(p.t) {
		lines = append(lines, fmt.Sprint(r.Seq, r.ID(), r.IngestedAt, checksum(r.Claim)))
	}
	return lines
}

func (p *process) problems() string {
	return strings.Join(Must(p.status(p.t.Context()))(p.t).Problems, "; ")
}

func (p *process) check() string {
	return strings.Join(Must(p.Check(p.t.Context(), nil))(p.t).Faults, "; ")
}

func noProgress(int64) func(int) { return func(int) {} }

func (p *process) rehearse() error {
	return p.Rehearse(p.t.Context(), []age.Identity{p.identity}, noProgress)
}

func (s *site) read() (copies []*Copy, err error) {
	for _, folder := range s.folders {
		c, unread := Read(s.t.Context(), config.Replica{URL: "file://" + folder}, []age.Identity{s.identity})
		if unread == nil {
			copies = append(copies, c)
		}
		err = errors.Join(err, unread)
	}
	return copies, err
}

// restoreFrom restores onto an empty machine.
func (s *site) restoreFrom(copies []*Copy, upToGap bool) (*process, Restored, error) {
	c := s.newConfig(s.t.TempDir())
	db := OpenDatabase(s.t, database.Options{Dir: c.DataDir})
	restoration := Restoration{
		Restoration: backup.Restoration{Config: c, DB: db, MasterKey: vault.Source{File: c.MasterKeyFile}, Progress: func(int) {}},
		UpToGap:     upToGap,
		Loading:     noProgress,
	}
	done, err := restoration.Run(s.t.Context(), copies)
	if err != nil {
		OK(s.t, database.CheckEmpty(s.t.Context(), db))
		return nil, done, err
	}
	return s.open(c), done, nil
}

func (s *site) restore() *process {
	restored, _, err := s.restoreFrom(Must(s.read())(s.t), false)
	OK(s.t, err)
	return restored
}

func same(t *testing.T, what string, got, want []string) {
	t.Helper()
	Equal(t, what+": how many", len(got), len(want))
	Equal(t, what, checksum([]byte(strings.Join(got, "\n"))), checksum([]byte(strings.Join(want, "\n"))))
}

// fate is what becomes of a write.
type fate int

const (
	works fate = iota
	lost
	appliedButFailed
	overwrites
)

var errInjected = errors.New("injected fault")

// faultyStore asks decide about each write, and counts them.
type faultyStore struct {
	store.Store
	mu     sync.Mutex
	decide func(verb, name string) fate
	writes []string
}

func (f *faultyStore) set(decide func(verb, name string) fate) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.decide = decide
}

func (f *faultyStore) always(what fate) { f.set(func(string, string) fate { return what }) }

// taken returns the writes since the last call.
func (f *faultyStore) taken() (writes []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	writes, f.writes = f.writes, nil
	return writes
}

func (f *faultyStore) write(ctx context.Context, verb, name string, do func() error) error {
	f.mu.Lock()
	f.writes = append(f.writes, verb+" "+name)
	what := works
	if f.decide != nil {
		what = f.decide(verb, name)
	}
	f.mu.Unlock()
	switch what {
	case lost:
		return errInjected
	case appliedButFailed:
		_ = do()
		return errInjected
	case overwrites:
		_ = f.Store.Delete(ctx, name)
	}
	return do()
}

func (f *faultyStore) Create(ctx context.Context, name string, content []byte) error {
	return f.write(ctx, "create", name, func() error { return f.Store.Create(ctx, name, content) })
}

func (f *faultyStore) Delete(ctx context.Context, name string) error {
	return f.write(ctx, "delete", name, func() error { return f.Store.Delete(ctx, name) })
}
