//go:build compat

package compat

import (
	"crypto/sha256"
	"database/sql"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// connect opens the database directly, which migrates nothing.
func (i *install) connect() *sql.DB {
	if i.database != "" {
		return Must(sql.Open("pgx", i.database))(i.t)
	}
	return Must(sql.Open("sqlite", filepath.Join(i.dataDir, "mir-keyd.db")))(i.t)
}

// query returns each row as its values in text.
func (i *install) query(statement string) (table [][]string) {
	db := i.connect()
	defer db.Close()
	rows := Must(db.Query(statement))(i.t)
	defer rows.Close()
	for rows.Next() {
		var targets []any
		for range Must(rows.Columns())(i.t) {
			targets = append(targets, new(sql.NullString))
		}
		OK(i.t, rows.Scan(targets...))
		var row []string
		for _, target := range targets {
			row = append(row, target.(*sql.NullString).String)
		}
		table = append(table, row)
	}
	OK(i.t, rows.Err())
	return table
}

// columns returns the table, name and type of each.
func (i *install) columns() [][]string {
	if i.database != "" {
		return i.query(`SELECT table_name, column_name, data_type FROM information_schema.columns
			WHERE table_schema = current_schema() ORDER BY 1, 2`)
	}
	return i.query(`SELECT m.name, c.name, c.type FROM sqlite_master AS m, pragma_table_info(m.name) AS c
		WHERE m.type IN ('table', 'view') ORDER BY 1, 2`)
}

var (
	sqlComment = regexp.MustCompile(`--.*`)
	movesLine  = regexp.MustCompile(`(?m)^-- mir-keyd: moves (\S+)`)
)

func (s surface) addSchema(t *testing.T, tr tree) {
	for engine, database := range map[string]string{"SQLite": "", "PostgreSQL": PostgresURL(t)} {
		i := newInstall(t, tr, database).configure()
		i.newToken("app")
		for _, column := range i.columns() {
			s.add("column %s.%s (%s) on %s", column[0], column[1], column[2], engine)
		}
	}
	for n, script := range tr.scripts(t) {
		statements := strings.Fields(sqlComment.ReplaceAllString(script, ""))
		s.add("migration %d as released (%.6x)", n+1, sha256.Sum256([]byte(strings.Join(statements, " "))))
		s.addMoves(n+1, script)
	}
}

func (s surface) addMoves(number int, script string) {
	for _, match := range movesLine.FindAllStringSubmatch(script, -1) {
		s.add("move of %s in migration %d", match[1], number)
	}
}

// movesSince reports whether a line is of a column whose data a migration says it has moved. The drills hold it to
// that. A move that the earlier surface has already made excuses nothing.
func (s surface) movesSince(earlier surface, line string) bool {
	words := strings.Fields(line)
	if words[0] != "column" {
		return false
	}
	column := words[1]
	table, _, _ := strings.Cut(column, ".")
	for move := range s {
		covers := strings.HasPrefix(move, "move of "+column+" ") || strings.HasPrefix(move, "move of "+table+" ")
		if covers && !earlier[move] {
			return true
		}
	}
	return false
}

func TestAColumnMayGoOnlyIfAMigrationMovesIt(t *testing.T) {
	earlier := surface{}
	for _, column := range []string{"claims.ts", "claims.ts_old", "claims.id", "blocks.latest"} {
		earlier.add("column %s (BIGINT) on SQLite", column)
	}
	later := surface{"column claims.id (TEXT) on SQLite": true}
	later.addMoves(2, "-- mir-keyd: moves claims.ts\n-- mir-keyd: moves blocks\nALTER TABLE claims DROP COLUMN ts_old")
	Equal(t, "gone", strings.Join(gone(earlier, later), "; "),
		"column claims.id (BIGINT) on SQLite; column claims.ts_old (BIGINT) on SQLite")
}

func TestAReleasedMoveExcusesNoLaterRemoval(t *testing.T) {
	const column = "column blocks.latest (BIGINT) on SQLite"
	const move = "-- mir-keyd: moves blocks"
	earlier := surface{column: true}
	earlier.addMoves(2, move)
	later := surface{}
	later.addMoves(2, move)
	Equal(t, "gone", strings.Join(gone(earlier, later), "; "), column)
	later.addMoves(3, move)
	Equal(t, "gone after a move of its own", len(gone(earlier, later)), 0)
}
