package registry

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func underKey(e Entry, key string) Entry {
	e.Idempotency = &Idempotency{Key: sha256.Sum256([]byte(key)), Request: sha256.Sum256(e.Text)}
	return e
}

func freshLedger(t testing.TB) *Ledger {
	return NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), time.Now)
}

// copyAfter returns what follows done, in stretches of about maxBytes, and where they end.
func copyAfter(t testing.TB, l *Ledger, done End, maxBytes int) (stretches [][]byte, end End) {
	OK(t, l.db.Snapshot(t.Context(), func(q database.Querier) error {
		end = Must(EndIn(t.Context(), q))(t)
		for done != end {
			var out bytes.Buffer
			want := Stretch{From: done.Size, To: end.Size, KeysFrom: done.LastKey, KeysTo: end.LastKey}
			wrote := Must(CopyOut(t.Context(), q, &out, want, maxBytes))(t)
			stretches = append(stretches, out.Bytes())
			done = End{Size: wrote.To, LastKey: wrote.KeysTo}
		}
		return nil
	}))
	return stretches, end
}

func load(t testing.TB, l *Ledger, stretches ...[]byte) error {
	var counted int64
	err := l.db.Write(t.Context(), func(tx *database.Tx) error {
		count := func(claims int) { counted += int64(claims) }
		return CopyIn(t.Context(), l.db, tx, count, func(add func(io.Reader) error) error {
			for _, stretch := range stretches {
				if err := add(bytes.NewReader(stretch)); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if err == nil {
		Equal(t, "progress", counted, Must(l.Size(t.Context()))(t))
	}
	return err
}

// rowsOf prints what a query returns.
func rowsOf(t testing.TB, l *Ledger, query string) string {
	var out strings.Builder
	OK(t, database.Each(t.Context(), l.db, func(rows *sql.Rows) error {
		values := make([]any, len(Must(rows.Columns())(t)))
		targets := make([]any, len(values))
		for i := range values {
			targets[i] = &values[i]
		}
		err := rows.Scan(targets...)
		fmt.Fprintln(&out, values...)
		return err
	}, query))
	return out.String()
}

func schemaOf(t testing.TB, l *Ledger) string {
	if l.db.IsPostgres() {
		return rowsOf(t, l, `SELECT indexdef FROM pg_indexes WHERE schemaname = current_schema()
			UNION SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1`)
	}
	return rowsOf(t, l, "SELECT name, sql FROM sqlite_master ORDER BY name")
}

func fillWithAllSorts(t *testing.T, l *Ledger) {
	var entries []Entry
	for i := range 700 {
		c := shop.Sign(t, claim.Event{
			Domain:   []string{"a.example", "B.example"}[i%2],
			Type:     []string{"mir.a.a", "mir.b.b", "mir.c." + strings.Repeat("c", maxIndexedType)}[i%3],
			Time:     epoch.Add(time.Duration(i * 7 % 50)),
			Metadata: fmt.Appendf(nil, `{"n":%d}`, i),
		})
		text := bytes.Replace(c.JSON(), []byte(","), []byte(" ,\r\n"), i%2)
		entries = append(entries, underKey(Entry{Claim: c, Text: text}, fmt.Sprint(i)))
	}
	for group := range slices.Chunk(entries, 90) {
		add(t, l, group...)
	}
	add(t, l, underKey(entries[3], "a second key"))
	for _, i := range []int{20, 21, 699} {
		Must(l.Erase(t.Context(), entries[i].Claim.ID(), "asked"))(t)
	}
}

func TestACopyIsTheSameLedger(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		original := NewLedger(OpenDatabase(t, options), time.Now)
		fillWithAllSorts(t, original)
		maxBytes := map[bool]int{true: 20_000}[original.db.IsPostgres()]
		stretches, end := copyAfter(t, original, End{}, maxBytes)
		Equal(t, "cut", len(stretches) > 1, maxBytes > 0)

		EachEngine(t, func(t *testing.T, options database.Options) {
			restored := NewLedger(OpenDatabase(t, options), time.Now)
			schema := schemaOf(t, restored)
			OK(t, load(t, restored, stretches...))
			Equal(t, "schema", schemaOf(t, restored), schema)
			Equal(t, "end", Must(EndIn(t.Context(), restored.db))(t), end)
			for _, query := range []string{
				"SELECT * FROM claims ORDER BY seq",
				"SELECT * FROM streams ORDER BY id",
				"SELECT * FROM blocks",
				"SELECT * FROM log_hashes ORDER BY position",
				"SELECT seq FROM erasures ORDER BY seq",
				"SELECT key, seq, created FROM idempotency ORDER BY key",
				"SELECT request FROM idempotency WHERE seq NOT IN (SELECT seq FROM erasures) ORDER BY key",
			} {
				Equal(t, query, rowsOf(t, restored, query) == rowsOf(t, original, query), true)
			}
			for _, text := range []string{"domain=b.example", "type=b.b&order=ingested:asc", "subject=" + Subject} {
				got, _ := walk(t, restored, text)
				want, _ := walk(t, original, text)
				Equal(t, text, len(got) > 200 && slices.Equal(got, want), true)
			}
			for _, size := range []int64{0, 1, 21, 512, 700} {
				want := Must(TreeHashIn(t.Context(), original.db, size))(t)
				Equal(t, "root", Must(TreeHashIn(t.Context(), restored.db, size))(t), want)
			}
			Equal(t, "the next claim", add(t, restored, numbered(t, 0, 1)...)[0].Record.Seq, 701)
			Fails(t, load(t, restored), "already holds claims")
		})
	})
}

func TestErasedStaysErasedInACopy(t *testing.T) {
	original := freshLedger(t)
	entries := numbered(t, 0, 3)
	for i := range entries {
		entries[i] = underKey(entries[i], fmt.Sprint(i))
	}
	add(t, original, entries...)
	Must(original.Erase(t.Context(), entries[0].Claim.ID(), "asked"))(t)
	stretches, _ := copyAfter(t, original, End{}, 0)
	for i, e := range entries {
		Equal(t, "text copied", bytes.Contains(stretches[0], e.Text), i > 0)
		Equal(t, "request copied", bytes.Contains(stretches[0], e.Idempotency.Request[:]), i > 0)
	}

	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		for _, newer := range []string{
			"INSERT INTO erasures VALUES (2, 1, 'later'), (4, 1, 'beyond')",
			"INSERT INTO forwards VALUES ('a', 2, ''), ('b', 9, '')",
			`INSERT INTO refusals (url, seq, code, message, since, retry_at)
				VALUES ('b', 1, '', '', 1, 1), ('b', 3, '', '', 1, 1), ('b', 4, '', '', 1, 1)`,
		} {
			Must(l.db.Exec(t.Context(), newer))(t)
		}
		OK(t, load(t, l, stretches...))
		Equal(t, "erasures", rowsOf(t, l, "SELECT seq FROM erasures ORDER BY seq"), "1\n2\n")
		Equal(t, "refusals", rowsOf(t, l, "SELECT seq FROM refusals"), "3\n")
		Equal(t, "forwards", rowsOf(t, l, "SELECT sent FROM forwards ORDER BY url"), "2\n3\n")
		Equal(t, "root", Must(TreeHashIn(t.Context(), l.db, 3))(t), Must(TreeHashIn(t.Context(), original.db, 3))(t))
		Equal(t, "request", rowsOf(t, l, "SELECT request FROM idempotency WHERE seq = 2"), fmt.Sprintln([32]byte{}))

		for i, retry := range numbered(t, 10, 3) { // signed anew, as the signer does
			retry.Idempotency = entries[i].Idempotency
			outcome := add(t, l, retry)[0]
			Equal(t, "fate", outcome.Fate, Replayed)
			Equal(t, "erased", errors.Is(outcome.Err, errErased), i < 2)
		}
		Equal(t, "size", Must(l.Size(t.Context()))(t), 3)
	})
}

func TestKeysInACopy(t *testing.T) {
	clock := NewClock()
	clock.Advance(-IdempotencyLifetime - time.Hour)
	original := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), clock.Now)
	entries := numbered(t, 0, 7)
	var stretches [][]byte
	var end End
	step := func(wait time.Duration, added ...Entry) {
		clock.Advance(wait)
		add(t, original, added...)
		var more [][]byte
		more, end = copyAfter(t, original, end, 1)
		stretches = append(stretches, more...)
	}
	step(0, underKey(entries[0], "expired"))
	step(2*time.Hour, underKey(entries[1], "used twice"))
	Must(original.db.Exec(t.Context(), "DELETE FROM idempotency"))(t)
	step(time.Hour, underKey(entries[2], "used twice"))
	step(time.Hour, underKey(entries[0], "for a known claim"))
	step(-time.Minute, underKey(entries[3], "clock set back"))
	step(time.Hour, entries[4], underKey(entries[5], "before its claim"), underKey(entries[6], "claim never comes"))

	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		OK(t, load(t, l, stretches[:len(stretches)-1]...))
		Equal(t, "claims with keys", rowsOf(t, l, "SELECT seq FROM idempotency ORDER BY created"), "3\n4\n1\n6\n")
	})
}

func TestABadCopyIsRefusedByName(t *testing.T) {
	original := freshLedger(t)
	entries := numbered(t, 0, 3)
	add(t, original, underKey(entries[0], "key"), entries[1], entries[2])
	parts, _ := copyAfter(t, original, End{}, 1)
	first := parts[0]
	with := func(at int, b byte) []byte { return slices.Concat(first[:at], []byte{b}, first[at+1:]) }

	l := freshLedger(t)
	schema := schemaOf(t, l)
	Fails(t, load(t, l, first, parts[2]), "gap", "claims 2 to 2")
	Fails(t, load(t, l, first, parts[1], parts[1]), "overlap", "claims 2 to 2")
	for _, at := range []int{0, 2, 3} { // the version, the kind of item, and the flags
		Fails(t, load(t, l, with(at, 4)), "upgrade mir-keyd")
	}
	Fails(t, load(t, l, with(len(first)-2, 4)), "as many claims")
	Fails(t, load(t, l, with(len(first)-1, 4)), "as many claims")
	Fails(t, load(t, l, with(bytes.Index(first, entries[0].Text), '[')), "claim 1 is malformed")
	Fails(t, load(t, l, slices.Concat(first, parts[1])), "more after its end")
	Fails(t, load(t, l, []byte("\x01\x00c\x00\x00\x01")), "impossible length")
	Fails(t, load(t, l, []byte("\x01\x00c\x00\x00\xfe\xff\x7f")), "impossible length")
	for length := range first {
		if length < 20 || length > len(first)-90 {
			Fails(t, load(t, l, first[:length]), "cut short")
		}
	}
	Fails(t, l.db.Write(t.Context(), func(tx *database.Tx) error {
		return CopyIn(t.Context(), l.db, tx, func(int) {}, func(add func(io.Reader) error) error {
			return add(io.MultiReader(bytes.NewReader(first), iotest.ErrReader(errors.New("not authentic"))))
		})
	}), "not authentic")

	Equal(t, "schema", schemaOf(t, l), schema)
	OK(t, load(t, l, parts...))
}

func TestALedgerWithAHoleIsNotCopied(t *testing.T) {
	l := freshLedger(t)
	add(t, l, numbered(t, 0, 3)...)
	_, err := CopyOut(t.Context(), l.db, io.Discard, Stretch{To: 4}, 0)
	Fails(t, err, "lacks claim 4")
	Must(l.db.Exec(t.Context(), "DELETE FROM claims WHERE seq = 2"))(t)
	_, err = CopyOut(t.Context(), l.db, io.Discard, Stretch{To: 3}, 0)
	Fails(t, err, "lacks claim 2")
}

// Copies outlive releases.
func TestTheFormOfACopyIsFixed(t *testing.T) {
	var out bytes.Buffer
	w := newStretchWriter(&out, 5)
	hash := func(b string) [32]byte { return [32]byte([]byte(strings.Repeat(b, 32))) }
	hashes := Idempotency{Key: hash("K"), Request: hash("R")}
	OK(t, w.claim(&copiedClaim{ingested: 100, text: []byte("{}")}))
	OK(t, w.claim(&copiedClaim{ingested: 99, sigHash: hash("S"), contentHash: hash("C")}))
	OK(t, w.key(&copiedKey{Idempotency: hashes, seq: 6, created: 100}))
	OK(t, w.key(&copiedKey{Idempotency: hashes, seq: 4, created: 100, erased: true}))
	OK(t, w.end())
	const form = "\x01\x0a" +
		"c\x00\xc8\x01\x04{}" +
		"c\x01\x01%s%s" +
		"k\x00\x02\x02%s%s" +
		"k\x01\x00\x01%[3]s" +
		"e\x04\x04"
	want := fmt.Sprintf(form, hash("S"), hash("C"), hash("K"), hash("R"))
	Equal(t, "bytes", out.String(), want)
}

func TestACopyMayComeSlowlyIntoPostgres(t *testing.T) {
	l := NewLedger(OpenDatabase(t, database.Options{URL: PostgresURL(t)}), time.Now)
	OK(t, l.db.Write(t.Context(), func(tx *database.Tx) error {
		OK(t, tx.Exec(t.Context(), "SET LOCAL statement_timeout = '1min'"))
		return CopyIn(t.Context(), l.db, tx, func(int) {}, func(func(io.Reader) error) error {
			for _, name := range []string{"statement_timeout", "idle_in_transaction_session_timeout"} {
				Equal(t, name, Must(database.Value[string](t.Context(), tx, "SHOW "+name))(t), "0")
			}
			return nil
		})
	}))
}

func TestACutStretchLeavesLaterKeysToTheNext(t *testing.T) {
	clock := NewClock()
	l := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), clock.Now)
	start := clock.Now().UnixMicro()
	for i, e := range numbered(t, 0, 3) {
		add(t, l, underKey(e, fmt.Sprint(i)))
		clock.Advance(time.Microsecond)
	}
	want := Stretch{To: 3, KeysFrom: start + 1, KeysTo: start + 9}
	size := len(numbered(t, 0, 1)[0].Text)
	cut := Must(CopyOut(t.Context(), l.db, io.Discard, want, size*3/2))(t)
	Equal(t, "cut", cut, Stretch{To: 2, KeysFrom: start - 1, KeysTo: start + 1})
	whole := Must(CopyOut(t.Context(), l.db, io.Discard, want, size*5/2))(t)
	Equal(t, "passed by the last claim", whole, Stretch{To: 3, KeysFrom: start - 1, KeysTo: start + 9})
}
