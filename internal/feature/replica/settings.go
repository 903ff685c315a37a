package replica

import (
	"bytes"
	"io/fs"
	"os"
	"sync"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// settingsFile is the settings as a restore should find them: as they are on disk, which may be
// newer than those in force, but never missing or half edited.
type settingsFile struct {
	path string

	mu   sync.Mutex
	text []byte
	mode fs.FileMode
}

// load reads the file that the settings in force have just come from.
func (f *settingsFile) load() error {
	info, err := os.Stat(f.path)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(f.path)
	if err != nil {
		return err
	}
	if f.text != nil && !bytes.Equal(text, f.text) {
		if _, err := config.Parse(textfile.Decode(text), f.path); err != nil {
			return err
		}
	}
	f.text = text
	f.mode = info.Mode().Perm()
	return nil
}

func (f *settingsFile) read() ([]byte, fs.FileMode) {
	f.mu.Lock()
	defer f.mu.Unlock()
	_ = f.load() // the last good text stands
	return f.text, f.mode
}
