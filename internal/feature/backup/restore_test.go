package backup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"filippo.io/age"
	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

const oneDomain = "[[domain]]\nname = 'a.example'\nwebroot = 'a'\n"

// saved is a backup of a.example, whose two keys have not signed yet.
type saved struct {
	t        *testing.T
	file     []byte
	identity *age.X25519Identity
	keys     []keystore.Key
}

func parse(t *testing.T, settings string) *config.Config {
	return Must(config.Parse([]byte(settings), WriteFile(t, t.TempDir(), "mir-keyd.toml", settings)))(t)
}

func open(t *testing.T, c *config.Config) *node.Node {
	n := Must(node.Open(t.Context(), c, slog.New(slog.DiscardHandler)))(t)
	t.Cleanup(func() { n.DB.Close() })
	return n
}

func save(t *testing.T) saved {
	c := parse(t, oneDomain)
	n := open(t, c)
	identity := Must(age.GenerateX25519Identity())(t)
	var file bytes.Buffer
	installation := backup.Installation{Config: c, DB: n.DB, Vault: n.Vault}
	Must(installation.Write(t.Context(), &file, []age.Recipient{identity.Recipient()}, func(int) {}))(t)
	return saved{t, file.Bytes(), identity, Must(n.Keys.Load(t.Context(), "a.example"))(t).Keys}
}

func (s saved) source(current bool) backup.Source {
	source := Must(backup.Open(bytes.NewReader(s.file), s.identity))(s.t).Source()
	source.Current = current
	return source
}

func restoration(t *testing.T, settings string) backup.Restoration {
	c := parse(t, settings)
	db := Must(node.OpenDatabase(t.Context(), c))(t)
	t.Cleanup(func() { db.Close() })
	return backup.Restoration{Config: c, DB: db, MasterKey: node.MasterKey(c), Progress: func(int) {}}
}

func states(done backup.Restored) string {
	var all []string
	for _, key := range done.Keys {
		all = append(all, string(key.State))
	}
	return strings.Join(all, " ")
}

func TestAReplicaNeedsNothingElseAndMayBeTriedAgain(t *testing.T) {
	s := save(t)
	dead := FreeAddr(t)
	r := restoration(t, fmt.Sprintf("[discovery]\nca_file = 'absent.pem'\nresolvers = [%q]\n%s[domain.dns]\n"+
		"provider = 'rfc2136'\nserver = %[1]q\ntsig_name = 'k'\ntsig_secret_file = 'absent'", dead, oneDomain))
	first := s.source(true)
	first.Finish = func(context.Context, *database.Tx, string) error { return errors.New("overtaken") }
	_, err := r.Run(t.Context(), first)
	Fails(t, err, "overtaken")

	done := Must(r.Run(t.Context(), s.source(true)))(t)
	Equal(t, "keys", states(done), "retiring retiring next next")
	Equal(t, "report", fmt.Sprint(done.Current, done.Warnings, done.Lost), "true [] []")
}

func TestAReplicaTakesNewerKeysFromDNSWithoutItsCredentials(t *testing.T) {
	s := save(t)
	newer := NewIssuer("a.example", "newer").Key.Public
	dns := StartResolver(t, "a.example. 1 SOA ns.a.example. x.a.example. 1 1 1 1 1",
		"_mir-key.a.example. 1 TXT "+s.keys[1].Public.TXT(), "_mir-key.a.example. 1 TXT "+newer.TXT())
	r := restoration(t, fmt.Sprintf("[discovery]\nresolvers = [%q]\n%s[domain.dns]\ncheck_servers = [%[1]q]\n"+
		"provider = 'rfc2136'\nserver = %[1]q\ntsig_name = 'k'\ntsig_secret_file = 'absent'", dns.Addr, oneDomain))
	done := Must(r.Run(t.Context(), s.source(true)))(t)
	Equal(t, "keys", states(done), "retiring retiring retiring next next")
	Equal(t, "adopted", fmt.Sprint(done.Adopted), "["+newer.Fingerprint()+"]")
	Contains(t, fmt.Sprint(done.Warnings), s.keys[0].ShortID()+" is absent from DNS")
}

func TestWhatIsNewerThanABackupIsKeptOrNamed(t *testing.T) {
	s := save(t)
	EachEngine(t, func(t *testing.T, options database.Options) {
		r := restoration(t, fmt.Sprintf("database = %q\n", options.URL)+oneDomain+
			"[[domain]]\nname = 'b.example'\nwebroot = 'b'\nsubject_secret_file = 'secret'\n"+
			"[[domain]]\nname = 'c.example'\nwebroot = 'c'\n")
		r.Config.Replicas = []config.Replica{{}}
		dir := filepath.Dir(r.Config.Path)
		key := claim.Key{Public: NewIssuer("b.example", "").Key.Public, Created: s.keys[0].Created}
		known := claim.Document{Keys: []claim.Key{s.keys[0].Key, s.keys[1].Key}}
		WriteFile(t, dir, "a"+claim.DocumentPath, known.JSON())
		WriteFile(t, dir, "b"+claim.DocumentPath, claim.Document{Keys: []claim.Key{key}}.JSON())

		done := Must(r.Run(t.Context(), s.source(false)))(t)
		Contains(t, fmt.Sprint(done.Lost), "claims stored after", "401", "signs twice",
			"b.example, which is newer than the backup; its published keys are kept",
			"c.example, which is newer than the backup; its subject secret is lost", "keys import")
		Contains(t, fmt.Sprint(done.Warnings), "restore --replica")

		// The secret comes back only after the restore, and must still be the one in force.
		secret := strings.Repeat("s3cret", 8)
		WriteFile(t, dir, "secret", secret)
		r.Config.Replicas = nil
		n := open(t, r.Config)
		Equal(t, "secret", string(Must(n.Keys.SubjectSecret(t.Context(), "b.example"))(t)), secret)
		ring := Must(n.Keys.Load(t.Context(), "b.example"))(t)
		Equal(t, "the published key is kept", len(ring.Keys) == 3 && ring.Keys[0].Key == key, true)
	})
}

func registryWith(t *testing.T, keys ...client.SeenKey) []string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_ = json.MarshalWrite(w, client.KeyHistory{Keys: keys})
	}))
	t.Cleanup(server.Close)
	return []string{server.URL}
}

func TestARegistryDoesNotPurgeKeysThatOnlyWentOutOfSight(t *testing.T) {
	s := save(t)
	now := time.Now().UTC()
	seen := func(name, standing string, expires, withdrawn time.Time) client.SeenKey {
		public := NewIssuer("a.example", name).Key.Public
		return client.SeenKey{Public: public, Standing: standing, Expires: expires, WithdrawnAt: withdrawn}
	}
	var never time.Time
	past := now.Add(-time.Hour)
	for stop, history := range map[string][]client.SeenKey{
		"merely left DNS": {seen("old", "withdrawn", past, now), seen("live", "published", never, never)},
		"no published key": {
			seen("old", "expired", past, never),
			seen("purged", "withdrawn", never, past),
			seen("live", "withdrawn", never, now),
		},
	} {
		r := restoration(t, oneDomain)
		r.Registries = registryWith(t, history...)
		_, err := r.Run(t.Context(), s.source(false))
		Fails(t, err, stop, r.Registries[0], "--force")
		r.Force = true
		done := Must(r.Run(t.Context(), s.source(false)))(t)
		Equal(t, "adopted", len(done.Adopted), 2)
		for _, key := range done.Keys {
			Equal(t, "purged", key.Purged, false)
		}
	}
}
