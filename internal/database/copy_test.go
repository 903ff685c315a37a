package database

import (
	"slices"
	"testing"
)

func TestBackupsAndMovesCoverEveryTable(t *testing.T) {
	db, err := Open(t.Context(), Options{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	inSchema, err := All(t.Context(), db, Column[string],
		"SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT IN ('schema_versions', 'sqlite_sequence') ORDER BY name")
	if err != nil || !slices.Equal(inSchema, slices.Sorted(slices.Values(tables))) {
		t.Errorf("the schema has %v (%v), but %v are copied", inSchema, err, tables)
	}
}
