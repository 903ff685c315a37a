package database

import (
	"embed"
	"regexp"
	"slices"
	"strings"
)

// A released migration is never edited; a change is a new, higher-numbered file. docs/compatibility.md has the rules.
//
//go:embed migrations/*.sql
var migrationFiles embed.FS

// history is the scripts of migrations, in order. Its first n make schema n.
type history []string

var migrations = readMigrations()

func readMigrations() history {
	var scripts history
	files, _ := migrationFiles.ReadDir("migrations") // embedded, so reading cannot fail
	for _, file := range files {
		text, _ := migrationFiles.ReadFile("migrations/" + file.Name())
		scripts = append(scripts, string(text))
	}
	return scripts
}

// SchemaVersion returns the version that this program writes.
func SchemaVersion() int64 { return int64(len(migrations)) }

var toPostgres = strings.NewReplacer(
	"BLOB", "BYTEA",
	"INTEGER PRIMARY KEY", "BIGINT PRIMARY KEY",
	" WITHOUT ROWID", "",
)

var tableStatement = regexp.MustCompile(`(?m)^(CREATE|DROP|ALTER) TABLE (\w+)(?: RENAME TO (\w+))?`)

// tables returns the tables that the scripts leave. The database's own catalogue would not do: it knows no older
// schema, and on PostgreSQL may hold another program's tables.
func (h history) tables() []string {
	var names []string
	remove := func(name string) {
		names = slices.DeleteFunc(names, func(other string) bool { return other == name })
	}
	for _, statement := range tableStatement.FindAllStringSubmatch(strings.Join(h, "\n"), -1) {
		verb := statement[1]
		name := statement[2]
		newName := statement[3]
		switch {
		case verb == "CREATE":
			names = append(names, name)
		case verb == "DROP":
			remove(name)
		case newName != "":
			remove(name)
			names = append(names, newName)
		}
	}
	return names
}

// stopLine marks a migration after which an older daemon would write wrong rows.
var stopLine = regexp.MustCompile(`(?m)^-- mir-keyd: stop older writers(?: of (.+))?$`)

// guarded returns the tables that refuse older writers: those that such a line names, or else all.
func (h history) guarded() []string {
	var named []string
	for _, line := range stopLine.FindAllStringSubmatch(strings.Join(h, "\n"), -1) {
		if line[1] == "" {
			return h.tables()
		}
		named = append(named, strings.Split(line[1], ", ")...)
	}
	return slices.DeleteFunc(h.tables(), func(table string) bool { return !slices.Contains(named, table) })
}
