package daemon

import (
	"encoding/json"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestOpenAPIDescribesEveryRoute(t *testing.T) {
	settings := "[local]\nlisten = '127.0.0.1:0'\n[public]\nlisten = '127.0.0.1:0'\ntls = 'off'"
	c := Must(config.Load(WriteFile(t, t.TempDir(), "a.toml", settings)))(t)
	d := Must(Start(t.Context(), c, slog.New(slog.DiscardHandler), Options{}))(t)
	defer func() { OK(t, d.Stop()) }()
	var description struct {
		Paths map[string]map[string]json.RawMessage
	}
	OK(t, json.Unmarshal(openAPI, &description))
	for _, route := range slices.Concat(d.routes(d.current.Load())) {
		method, path, _ := strings.Cut(strings.TrimSuffix(route.Pattern, "{$}"), " ")
		Equal(t, route.Pattern+" is described", description.Paths[path][strings.ToLower(method)] != nil, true)
	}
}
