package replica

import (
	"context"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// record is what the database says of a replica, so that all processes know it without asking the store.
type record struct {
	Writer string `json:"writer"`
	// Number, Checksum, Size and Written are those of the newest head that is known to be there.
	Number   int64     `json:"number"`
	Checksum string    `json:"checksum"`
	Size     int64     `json:"size"`
	Written  time.Time `json:"written"`
	keyMarks

	// Acks is set while claims wait for this replica. Shown is then the last that may be shown, and never falls.
	Acks  bool  `json:"acks"`
	Shown int64 `json:"shown"`

	// Failure is why the last upload failed, and Untidy why something could not be rewritten or deleted.
	Failure string `json:"failure"`
	Untidy  string `json:"untidy"`
	// Damaged says what is wrong with each object that has to be written again.
	Damaged map[string]string `json:"damaged"`
	// Checked is when every object was last read.
	Checked time.Time `json:"checked"`
}

// load returns an empty record if the stored one is another installation's, as after a restore from a backup.
func (r *Replica) load(ctx context.Context, q database.Querier) (record, error) {
	var stored record
	text, err := database.Value[string](ctx, q, "SELECT record FROM replicas WHERE url = ?", r.url)
	if err == nil && text != "" {
		err = json.Unmarshal([]byte(text), &stored)
	}
	if stored.Writer != r.writer {
		stored = record{Writer: r.writer}
	}
	if stored.Damaged == nil {
		stored.Damaged = map[string]string{}
	}
	return stored, err
}

// update changes the record, and writes only if that makes a difference. change may be called twice.
func (r *Replica) update(ctx context.Context, change func(*record)) error {
	changed := func(q database.Querier) (string, error) {
		rec, err := r.load(ctx, q)
		before := string(httpapi.Marshal(rec))
		change(&rec)
		rec.Shown = max(rec.Shown, rec.Size)
		if after := string(httpapi.Marshal(rec)); after != before {
			return after, err
		}
		return "", err
	}
	if text, err := changed(r.db); text == "" || err != nil {
		return err
	}
	return r.db.Write(ctx, func(tx *database.Tx) error {
		text, err := changed(tx)
		if text == "" || err != nil {
			return err
		}
		const upsert = "INSERT INTO replicas (url, record) VALUES (?, ?) " +
			"ON CONFLICT (url) DO UPDATE SET record = excluded.record"
		return tx.Exec(ctx, upsert, r.url, text)
	})
}

// reach notes that a head is the newest. A damaged object that it does not name no longer matters.
func (rec *record) reach(h *head) {
	rec.Number = h.top
	rec.Checksum = h.checksum
	rec.Size = h.Size
	rec.Written = h.Written
	if len(rec.Damaged) == 0 {
		return
	}
	names := h.names()
	for object := range rec.Damaged {
		if !names[object] && object != headName(h.top) {
			delete(rec.Damaged, object)
		}
	}
}

// noteFaults has damaged objects written again, and logs each once.
func (r *Replica) noteFaults(ctx context.Context, faults []*fault) error {
	news := map[string]string{}
	err := r.update(ctx, func(rec *record) {
		for _, f := range faults {
			if rec.Damaged[f.object] == "" {
				news[f.object] = f.what
			}
			rec.Damaged[f.object] = f.what
		}
	})
	for _, what := range news {
		r.log.Error("the replica is damaged, and is mended from the database", "fault", what)
	}
	return err
}
