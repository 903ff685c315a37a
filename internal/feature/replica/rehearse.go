package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Rehearse restores the replica into a scratch folder, and compares that with this installation.
// It fences nobody. No segment is merged or rewritten meanwhile.
func (r *Replica) Rehearse(ctx context.Context, identities []age.Identity, loading func(claims int64) func(int)) error {
	lock, err := r.db.Lock(ctx, r.tidyLock())
	if err != nil {
		return err
	}
	defer lock.Release()
	c := &Copy{store: r.store, identities: identities}
	if err := r.locked(ctx, c.read); err != nil {
		return err
	}
	if c.gap != nil {
		return c.gap
	}

	dir, err := os.MkdirTemp("", "mir-keyd-check")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	scratch, err := database.Open(ctx, database.Options{Dir: dir})
	if err != nil {
		return err
	}
	defer scratch.Close()
	err = scratch.Write(ctx, func(tx *database.Tx) error {
		if err := scratch.Load(ctx, tx, c.Schema, c.rows); err != nil {
			return err
		}
		if err := c.checkTables(ctx, tx); err != nil {
			return err
		}
		return c.loadLedger(ctx, scratch, tx, loading(c.Claims))
	})
	if err != nil {
		return err
	}
	if err := checkSecrets(ctx, scratch, c.MasterKey); err != nil {
		return err
	}
	return compareLedgers(ctx, scratch, r.db)
}

// checkTables holds the restored rows against the digests that were taken of the database itself.
func (c *Copy) checkTables(ctx context.Context, restored database.Querier) error {
	if c.Schema != database.SchemaVersion() { // they have been migrated
		return nil
	}
	for _, p := range c.head.State {
		var rows digest
		err := database.Export(ctx, restored, tablesOf(p.Group), func(chunk database.Rows) error {
			rows.add(chunk)
			return nil
		})
		if err != nil {
			return err
		}
		if rows.String() != p.Digest {
			return fmt.Errorf("the rows restored from %s are not those that were read", p.Object)
		}
	}
	return nil
}

func checkSecrets(ctx context.Context, restored *database.DB, masterKey string) error {
	secrets, err := vault.Open(ctx, restored, vault.Source{Text: masterKey})
	if err != nil {
		return err
	}
	entries, err := secrets.List(ctx, restored, "")
	for _, entry := range entries {
		_, unsealed := secrets.Get(ctx, restored, entry.Name)
		err = errors.Join(err, unsealed)
	}
	return err
}

// compareLedgers passes a claim that is erased only in the live one: that may have happened since.
func compareLedgers(ctx context.Context, restored, live *database.DB) error {
	copied := registry.NewLedger(restored, time.Now)
	original := registry.NewLedger(live, time.Now)
	for seq := int64(0); ; {
		got, err := copied.After(ctx, seq, 1000)
		if err != nil || len(got) == 0 {
			return err
		}
		want, err := original.After(ctx, seq, len(got))
		if err != nil {
			return err
		}
		for i, record := range got {
			same := i < len(want) && record.SigHash == want[i].SigHash && record.IngestedAt.Equal(want[i].IngestedAt) &&
				(want[i].Claim == nil || bytes.Equal(record.Claim, want[i].Claim))
			if !same {
				return fmt.Errorf("claim %d is restored as something else than the ledger holds", record.Seq)
			}
			seq = record.Seq
		}
	}
}
