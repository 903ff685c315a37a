package cli

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

// logMemory is the folder in which lookup keeps each registry's last checkpoint.
// There is one file for each, so that lookups can run side by side.
type logMemory string

type rememberedLog struct {
	Registry string `json:"registry"`
	client.Log
}

func openLogMemory() (logMemory, error) {
	state := os.Getenv("XDG_STATE_HOME")
	if state == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", errors.New("there is nowhere to keep checkpoints; set $HOME or $XDG_STATE_HOME")
		}
		state = filepath.Join(home, ".local", "state")
	}
	dir := filepath.Join(state, "mir-keyd")
	return logMemory(dir), datadir.Make(dir)
}

func (m logMemory) file(registry string) string {
	sum := sha256.Sum256([]byte(registry))
	return filepath.Join(string(m), fmt.Sprintf("log-%x.json", sum[:12]))
}

func (m logMemory) load() (map[string]client.Log, error) {
	names, err := fs.Glob(os.DirFS(string(m)), "log-*.json")
	if err != nil {
		return nil, err
	}
	known := map[string]client.Log{}
	for _, name := range names {
		var log rememberedLog
		path := filepath.Join(string(m), name)
		text, err := os.ReadFile(path)
		if err == nil {
			err = json.Unmarshal(text, &log)
		}
		if err == nil {
			_, err = tlogfmt.OpenCheckpoint(log.Checkpoint, log.VerifierKey)
		}
		if err != nil { // passing over it would let a fork through
			return nil, fmt.Errorf("%s is damaged (%w); delete it to trust that registry afresh", path, err)
		}
		known[log.Registry] = log.Log
	}
	return known, nil
}

func (m logMemory) save(reports []client.Report) (err error) {
	for _, r := range reports {
		if r.Log != nil {
			text := httpapi.Marshal(rememberedLog{Registry: r.Registry, Log: *r.Log})
			err = errors.Join(err, datadir.WriteFile(m.file(r.Registry), text, 0o600))
		}
	}
	return err
}

func (m logMemory) forget(registries []*client.Client) error {
	for _, registry := range registries {
		if err := os.Remove(m.file(registry.String())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
