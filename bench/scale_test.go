package bench

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
)

var (
	largeSize    = flag.Int("claims", 10_000_000, "the size of the large ledger on SQLite")
	postgresSize = flag.Int("postgres-claims", 3_000_000, "the same on PostgreSQL")
)

const (
	smallSize = 100_000
	domains   = 5
	// A few subjects have as many claims in either ledger, spread all through it.
	probes, claimsPerProbe = 4, 500
)

var origin = time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC)

// ledger is a daemon whose claims are one a second from origin.
type ledger struct {
	*daemon
	size int
	ids  []string
	// bytes is the size of the database before the daemon starts.
	bytes int64
}

func probe(n int) string { return claim.SubjectSHA256("probe", fmt.Sprint(n%probes)) }

// fingerprints are of keys that follow each other: the second has the middle half of a ledger.
var fingerprints = []string{
	NewIssuer("", "first").Key.Public.Fingerprint(),
	NewIssuer("", "second").Key.Public.Fingerprint(),
	NewIssuer("", "third").Key.Public.Fingerprint(),
}

var claimTypes = sync.OnceValue(func() (names []string) {
	types, _ := claimtype.Load(nil) // the built-in ones are valid
	for _, t := range types {
		names = append(names, t.Name)
	}
	return names
})

func randomBytes(n int) []byte {
	random := make([]byte, 0, n)
	for len(random) < n {
		random = binary.LittleEndian.AppendUint64(random, rand.Uint64())
	}
	return random
}

// madeUpClaim returns claim n of a ledger. Its signature is random, since none is checked once it is stored.
func madeUpClaim(n, size int) (registry.Entry, error) {
	types := claimTypes()
	claimType := types[rand.IntN(len(types))]
	domain := domainName(1 + rand.IntN(domains))
	subject := hex.EncodeToString(randomBytes(32))
	if gap := max(1, size/probes/claimsPerProbe); n%gap == 0 {
		claimType = types[rand.IntN(2)]
		domain = domainName(1)
		subject = probe(n / gap)
	}
	const format = `{"mir":1,"type":"%s","domain":"%s","subject":"%s","timestamp":"%s",` +
		`"metadata":{"currency":"EUR","total":1999},"keyFingerprint":"%s","sig":"%s"}`
	text := fmt.Appendf(make([]byte, 0, 448), format, claimType, domain, subject,
		origin.Add(time.Duration(n)*time.Second).Format(time.RFC3339), fingerprints[(4*n/size+1)/2],
		base64.RawURLEncoding.EncodeToString(randomBytes(64)))
	parsed, err := claim.Parse(text)
	return registry.Entry{Claim: parsed, Text: text}, err
}

// grow stores claims through the ledger's own writer, so that the indexes are as a long life leaves them.
func grow(b *testing.B, url string, size int) *ledger {
	const atATime = 1000
	l := &ledger{daemon: newDaemon(b, url, 1, ""), size: size, ids: make([]string, size/atATime)}
	db := Must(database.Open(b.Context(), database.Options{Dir: l.dataDir(), URL: url}))(b)
	store := registry.NewLedger(db, time.Now)
	var storing errgroup.Group
	storing.SetLimit(4)
	for batch := range l.ids {
		storing.Go(func() (err error) {
			entries := make([]registry.Entry, atATime)
			for i := range entries {
				entries[i], err = madeUpClaim(batch*atATime+i, size)
				if err != nil {
					return err
				}
			}
			l.ids[batch] = entries[0].Claim.ID()
			_, err = store.Append(b.Context(), entries)
			return err
		})
	}
	OK(b, storing.Wait())
	if url != "" {
		Must(db.Exec(b.Context(), "ANALYZE"))(b)
		l.bytes = Must(database.Value[int64](b.Context(), db, "SELECT pg_database_size(current_database())"))(b)
	}
	OK(b, db.Close())
	if url == "" {
		l.bytes = bytesIn(l.dataDir())
	}
	l.start()
	return l
}

func (d *daemon) dataDir() string { return filepath.Join(d.dir, "mir-keyd-data") }

// bytesIn passes over files that go while it looks.
func bytesIn(dir string) (total int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			total += info.Size()
		}
		return nil
	})
	return total
}

func (l *ledger) at(fraction float64) string {
	return origin.Add(time.Duration(fraction*float64(l.size)) * time.Second).Format(time.RFC3339)
}

// shapes returns, by name, a maker of requests for every shape of query.
func (l *ledger) shapes() map[string]func(n int) string {
	anyID := func(suffix string) func(int) string {
		return func(int) string { return "/v1/claims/" + l.ids[rand.IntN(len(l.ids))] + suffix }
	}
	shapes := map[string]func(int) string{
		"by ID": anyID(""), "proof": anyID("/proof"),
		"summary":          func(n int) string { return "/v1/subjects/" + probe(n) + "/summary" },
		"hints by subject": func(n int) string { return "/v1/hints?subject=" + probe(n) },
		"unknown subject":  func(int) string { return "/v1/claims?subject=" + randomSubject() },
		"hints by domain":  func(int) string { return "/v1/hints?domain=d1.test" },
	}
	params := strings.NewReplacer(" ", "&", "subject", "subject="+probe(0), "domain", "domain=d1.test",
		"type", "type=transaction.completed", "key", "key="+fingerprints[1])
	for _, filters := range []string{
		"subject", "domain", "type", "subject domain", "subject type", "domain type", "subject domain type",
		"domain key", "domain type key", "subject domain key",
	} {
		filter := params.Replace(filters)
		for _, order := range []client.Order{client.NewestFirst, client.OldestFirst, client.ByArrival} {
			path, half := "/v1/claims?"+filter+"&order="+string(order), "&after="
			if order == client.NewestFirst {
				half = "&before="
			}
			var answer bytes.Buffer
			var middle client.Page
			OK(l.b, fetch("http://"+l.public+path+"&limit=1"+half+l.at(0.5), "", nil, &answer))
			OK(l.b, json.Unmarshal(answer.Bytes(), &middle))
			Equal(l.b, "has a cursor", middle.Pagination.Cursor != "", true)
			for depth, rest := range map[string]string{
				"first page": "", "deep page": "&cursor=" + middle.Pagination.Cursor, "time range": "&after=" + l.at(0.1) + "&before=" + l.at(0.9),
			} {
				shapes[fmt.Sprint(filters, ", ", order, ", ", depth)] = func(int) string { return path + rest }
			}
		}
	}
	return shapes
}

func compareQueries(b *testing.B, small, large *ledger) {
	ledgers, shapes := []*ledger{small, large}, []map[string]func(int) string{small.shapes(), large.shapes()}
	ratios, details := map[string]float64{}, map[string]string{}
	var answer bytes.Buffer
	for name := range shapes[0] {
		var times [2][]time.Duration
		for n := range 2 * 61 {
			url := "http://" + ledgers[n%2].public + shapes[n%2][name](n/2)
			times[n%2] = append(times[n%2], timed(func() { OK(b, fetch(url, "", nil, &answer)) }))
		}
		ratios[name] = median(times[1]).Seconds() / median(times[0]).Seconds()
		details[name] = fmt.Sprintf("%v against %v", median(times[1]).Round(time.Microsecond), median(times[0]).Round(time.Microsecond))
	}
	names := slices.SortedFunc(maps.Keys(ratios), func(a, b string) int { return cmp.Compare(ratios[b], ratios[a]) })
	for _, name := range names {
		show(b, name, "%.2f× the time; %s", ratios[name], details[name])
	}
	show(b, fmt.Sprintf("median of %d shapes", len(names)), "%.2f× the time", ratios[names[len(names)/2]])
}

func largeSizeOn(url string) int {
	if url != "" {
		return *postgresSize
	}
	return *largeSize
}

func BenchmarkScale(b *testing.B) {
	eachEngine(b, func(b *testing.B, newDatabase func() string) {
		url := newDatabase()
		size := largeSizeOn(url)
		large, small := grow(b, url, size), grow(b, newDatabase(), smallSize)
		show(b, "ledgers", "%d against %d claims", size, smallSize)
		show(b, "disk", "%d bytes a claim", large.bytes/int64(size))
		show(b, "memory, idle", "%.0f MB", large.megabytes("VmRSS"))
		compareQueries(b, small, large)
		show(b, "memory, after the queries", "%.0f MB", large.megabytes("VmRSS"))

		// Each round needs a small ledger of its own, as the load would soon double it.
		onSmall := func(load func(*daemon) rate) func() rate {
			return func() rate {
				small.process.Stop(syscall.SIGTERM)
				small = grow(b, newDatabase(), smallSize)
				return load(small.daemon)
			}
		}
		batches := func(d *daemon) rate { return rate{perSecond: d.signBatches()} }
		against(b, "write rate, 64 connections", onSmall((*daemon).signSingly), large.signSingly)
		against(b, "write rate, batches", onSmall(batches), func() rate { return batches(large.daemon) })
		show(b, "memory, peak", "%.0f MB", large.megabytes("VmHWM"))
	})
}
