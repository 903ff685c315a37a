package database

import (
	"errors"
	"path/filepath"
	"testing"
)

func TestABulkLoadSpillsOnlyWhileItLasts(t *testing.T) {
	db, err := Open(t.Context(), Options{Dir: filepath.Join(t.TempDir(), "it's here?")})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	settings := func(tx *Tx) (values [3]string) {
		for i, name := range []string{"temp_store", "temp_store_directory", "cache_size"} {
			values[i], _ = Value[string](t.Context(), tx, "PRAGMA "+name)
		}
		return values
	}

	givenUp := errors.New("given up")
	for _, outcome := range []error{nil, givenUp, nil} {
		err := db.Write(t.Context(), func(tx *Tx) error {
			if got := settings(tx); got != [3]string{"2", "", "-24000"} {
				t.Errorf("before: %q", got)
			}
			bulk, err := db.StartBulk(t.Context(), tx, "claims")
			if err != nil {
				return err
			}
			if got := settings(tx); got != [3]string{"1", filepath.Dir(db.engine.(*sqlite).path), "-8000"} {
				t.Errorf("during: %q", got)
			}
			return errors.Join(bulk.Scratch(t.Context(), "scratch", "claims"), bulk.Finish(t.Context()), outcome)
		})
		if !errors.Is(err, outcome) {
			t.Fatal(err)
		}
	}
}
