package node_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestACheckedConfigurationIsNotReadAgain(t *testing.T) {
	dir := t.TempDir()
	schema := WriteFile(t, dir, "schema.json", `{"type":"object"}`)
	settings := "[[type]]\nname = 'transaction.completed'\nschema_file = 'schema.json'"
	c := Must(config.Load(WriteFile(t, dir, "a.toml", settings)))(t)

	checked := Must(node.NewChecked(t.Context(), c))(t)
	created := Must(filepath.Glob(c.DataDir))(t)
	Equal(t, "folders created by the check", len(created), 0)

	OK(t, os.Remove(schema))
	n := Must(node.OpenChecked(t.Context(), checked, slog.New(slog.DiscardHandler)))(t)
	defer n.DB.Close()
	Equal(t, "schema", string(n.Signer.Types.Find("mir.transaction.completed").Schema), `{"type":"object"}`)
	Fails(t, node.Check(t.Context(), c), "schema.json")
}
