package publisher

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// documentFile is a mir.json that another web server serves.
type documentFile interface {
	// read returns the file's keys. Of a damaged file it returns what still looks
	// like a key, without dates; foreign counts what looks like a key of another kind.
	read() (keys []claim.Key, foreign int, err error)
	write(keys []claim.Key) error
	String() string
}

// webroot is the folder that a site is served from.
type webroot string

func (w webroot) String() string { return filepath.Join(string(w), claim.DocumentPath) }

var pubMember = regexp.MustCompile(`"pub"\s*:\s*"([^"]*)"`)

func (w webroot) read() (keys []claim.Key, foreign int, err error) {
	text, err := textfile.Read(w.String())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	if doc, err := claim.ParseDocument(text); err == nil && len(doc.Skipped) == 0 {
		return doc.Keys, 0, nil
	}
	for _, match := range pubMember.FindAllSubmatch(text, -1) {
		if public, err := claim.ParsePublicKey(string(match[1])); err == nil {
			keys = append(keys, claim.Key{Public: public})
		} else {
			foreign++
		}
	}
	return keys, foreign, nil
}

func (w webroot) write(keys []claim.Key) error {
	if err := datadir.MakePublic(filepath.Dir(w.String())); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the webroot %s does not exist; create it, or correct the setting", string(w))
	} else if err != nil {
		return err
	}
	return datadir.WriteFile(w.String(), claim.Document{Keys: keys}.JSON(), 0o644)
}
