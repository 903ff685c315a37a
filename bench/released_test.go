package bench

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pressly/goose/v3"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
)

// released is a database in the first schema, as that release would have filled it.
type released struct {
	b        *testing.B
	db       *sql.DB
	postgres bool
	// samples are spread over all the claims.
	samples []*claim.Claim
	// edge is the roots of the log's complete subtrees, largest first.
	edge []tlog.Hash
}

// One claim in so many still has its idempotency key.
const claimsPerKey = 10

// makeReleased builds the indexes last, which takes a fraction of the time but leaves them fuller than life would.
func makeReleased(d *daemon, size int) *released {
	b := d.b
	r := &released{b: b, postgres: d.database != ""}
	path := filepath.Join(need.Root(), "internal", "database", "migrations", "001_initial.sql")
	script := string(Must(os.ReadFile(path))(b))
	dialect := goose.DialectSQLite3
	if r.postgres {
		dialect = goose.DialectPostgres
		script = strings.NewReplacer("BLOB", "BYTEA", "INTEGER PRIMARY", "BIGINT PRIMARY", " WITHOUT ROWID", "").
			Replace(script)
		r.db = Must(sql.Open("pgx", d.database))(b)
	} else {
		OK(b, os.Mkdir(d.dataDir(), 0o700))
		file := filepath.Join(d.dataDir(), database.FileName)
		OK(b, os.WriteFile(file, nil, 0o600))
		r.db = Must(sql.Open("sqlite", file+"?_pragma=journal_mode(OFF)&_pragma=cache_size(-200000)"))(b)
	}

	indexes := regexp.MustCompile(`CREATE (UNIQUE )?INDEX .*;`)
	fill := &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
		Must(tx.ExecContext(ctx, indexes.ReplaceAllString(script, "")))(b)
		r.fill(tx, size)
		_, err := tx.ExecContext(ctx, strings.Join(indexes.FindAllString(script, -1), "\n"))
		return err
	}}
	provider := Must(goose.NewProvider(dialect, r.db, nil, goose.WithGoMigrations(goose.NewGoMigration(1, fill, nil)),
		goose.WithDisableGlobalRegistry(true), goose.WithTableName("schema_versions")))(b)
	Must(provider.Up(b.Context()))(b)
	if r.postgres {
		Must(r.db.Exec("VACUUM ANALYZE"))(b)
	} else {
		Must(r.db.Exec("PRAGMA journal_mode = WAL"))(b)
	}
	return r
}

func (r *released) fill(tx *sql.Tx, size int) {
	const blockSize = 8192
	table := func(name string) *inserter { return &inserter{released: r, tx: tx, table: name} }
	claims, streams, blocks := table("claims"), table("streams"), table("blocks")
	hashes, requests := table("log_hashes"), table("idempotency")
	streamIDs := map[[2]string]int64{}
	now := time.Now().UTC().Truncate(time.Microsecond)

	var seq, earliest int64
	for entry := range r.claims(size) {
		seq++
		c := entry.Claim
		stream := [2]string{c.Domain(), c.Type()}
		if streamIDs[stream] == 0 {
			streamIDs[stream] = int64(len(streamIDs) + 1)
			streams.add(streamIDs[stream], c.Domain(), c.Type())
		}

		ingested := now.Add(time.Duration(seq-int64(size)) * time.Millisecond)
		sig, content, nanos := c.SigHash(), sha256.Sum256(c.Canonical()), c.Time().UnixNano()
		subject, _ := hex.DecodeString(c.Subject()) // it has been parsed
		claims.add(seq, sig[:16], sig[:], content[:], ingested.UnixMicro(), streamIDs[stream], nanos,
			shortKey(c.Subject()), shortKey(c.KeyFingerprint()), subject, entry.Text)
		r.addLeaf(hashes, seq, tlogfmt.Leaf(ingested.Format("2006-01-02T15:04:05.000000Z"), sig, content))

		earliest = cmp.Or(earliest, nanos)
		if (seq+1)%blockSize == 0 || seq == int64(size) {
			blocks.add(seq/blockSize, earliest, nanos)
			earliest = 0
		}
		if seq%claimsPerKey == 0 {
			requests.add(randomBytes(32), randomBytes(32), seq, ingested.UnixMicro())
		}
		if seq == 1 || seq%int64(size/200) == 0 {
			r.samples = append(r.samples, c)
		}
	}
	for _, rest := range []*inserter{claims, streams, blocks, hashes, requests} {
		rest.flush()
	}
}

// claims are made on another core.
func (r *released) claims(size int) <-chan registry.Entry {
	entries := make(chan registry.Entry, 4096)
	go func() {
		defer close(entries)
		for n := range size {
			entry, err := madeUpClaim(n, size)
			if err != nil {
				r.b.Error(err)
				return
			}
			entries <- entry
		}
	}()
	return entries
}

func shortKey(hash string) int64 {
	sum := sha256.Sum256([]byte(hash))
	return int64(binary.BigEndian.Uint64(sum[:]))
}

func (r *released) addLeaf(hashes *inserter, seq int64, leaf []byte) {
	const storedLevel = 4
	hash := tlog.RecordHash(leaf)
	for level := 1; level <= bits.TrailingZeros64(uint64(seq)); level++ {
		last := len(r.edge) - 1
		hash = tlog.NodeHash(r.edge[last], hash)
		r.edge = r.edge[:last]
		if level >= storedLevel {
			hashes.add(tlog.StoredHashIndex(level, seq>>level-1), slices.Clone(hash[:]))
		}
	}
	r.edge = append(r.edge, hash)
}

func (r *released) root() tlog.Hash {
	root := r.edge[len(r.edge)-1]
	for _, left := range slices.Backward(r.edge[:len(r.edge)-1]) {
		root = tlog.NodeHash(left, root)
	}
	return root
}

// inserter stores some rows with each statement.
type inserter struct {
	*released
	tx     *sql.Tx
	table  string
	rows   int
	values []any
	// statement is for so many rows.
	statement *sql.Stmt
	takes     int
}

func (i *inserter) add(row ...any) {
	i.values = append(i.values, row...)
	i.rows++
	if i.rows == 16 {
		i.flush()
	}
}

func (i *inserter) flush() {
	if i.rows == 0 {
		return
	}
	if i.takes != i.rows {
		i.takes = i.rows
		i.statement = Must(i.tx.Prepare(i.query()))(i.b) // closed with the transaction
	}
	if _, err := i.statement.Exec(i.values...); err != nil {
		i.b.Fatal(err)
	}
	i.rows = 0
	i.values = i.values[:0]
}

func (i *inserter) query() string {
	marks := make([]string, len(i.values))
	for n := range marks {
		marks[n] = "?"
		if i.postgres {
			marks[n] = fmt.Sprint("$", n+1)
		}
	}
	var rows []string
	for row := range slices.Chunk(marks, len(marks)/i.rows) {
		rows = append(rows, "("+strings.Join(row, ",")+")")
	}
	return "INSERT INTO " + i.table + " VALUES " + strings.Join(rows, ",")
}
