package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

// Report is what a check found.
type Report struct {
	URL     string `json:"url"`
	Claims  int64  `json:"claims"`
	Objects int    `json:"objects"`
	Bytes   int64  `json:"bytes"`
	// Behind counts the claims that it lacks, which is no fault while they are on their way.
	Behind int64 `json:"behind"`
	// Restored is set if it was restored into a scratch folder, and compared.
	Restored bool     `json:"restored"`
	Faults   []string `json:"faults"`
}

// onItsWay is how long a check gives a claim to reach the replica.
const onItsWay = 5 * time.Second

// Check reads every object, and holds it against the head, and the head against the database.
// It changes nothing in the replica, but records what has to be written again. progress may be nil.
func (r *Replica) Check(ctx context.Context, progress func(bytes int)) (Report, error) {
	report := Report{URL: r.url}
	h, err := r.checkHead(ctx, &report)
	if h == nil {
		return report, err
	}
	report.Claims = h.Size
	report.Objects = len(h.pieces()) + 2 // with the head and the marker

	var faults []*fault
	for _, p := range h.pieces() {
		_, err := fetch(ctx, r.store, p)
		if found, ok := errors.AsType[*fault](err); ok {
			faults = append(faults, found)
		} else if err != nil {
			return report, err
		}
		report.Bytes += p.Bytes
		if progress != nil {
			progress(int(p.Bytes))
		}
	}
	if len(faults) > 0 {
		faults, err = r.dropReplaced(ctx, faults)
		if err != nil {
			return report, err
		}
	}

	for _, f := range faults {
		report.Faults = append(report.Faults, f.what)
	}
	if err := r.noteFaults(ctx, faults); err != nil {
		return report, err
	}
	checked := r.now().UTC().Truncate(time.Second)
	return report, r.update(ctx, func(rec *record) { rec.Checked = checked })
}

// readOwnHead reads the head and the record while neither can change.
func (r *Replica) readOwnHead(ctx context.Context) (h *head, rec record, err error) {
	err = r.locked(ctx, func(ctx context.Context) (err error) {
		rec, err = r.load(ctx, r.db)
		if err != nil {
			return err
		}
		h, _, err = readLatest(ctx, r.store)
		return err
	})
	return h, rec, err
}

// checkHead returns the head if its pieces are worth checking.
func (r *Replica) checkHead(ctx context.Context, report *Report) (*head, error) {
	note := func(format string, args ...any) { report.Faults = append(report.Faults, fmt.Sprintf(format, args...)) }
	started := r.now()
	h, rec, err := r.readOwnHead(ctx)
	if errors.Is(err, errNoHead) && rec.Number == 0 {
		note(`nothing is in it yet; start the daemon, or run "mir-keyd sync"`)
		return nil, nil
	}
	if errors.Is(err, errNoHead) || errors.Is(err, errDamagedHead) {
		return nil, r.noteBadHead(ctx, report, rec, err.Error())
	}
	if err != nil {
		return nil, err
	}

	inLedger, err := r.ledgerExtends(ctx, h)
	switch {
	case err != nil:
		return nil, err
	case h.owner != r.writer:
		note("it follows another installation, %s, which may have been restored from it", h.origin())
		return nil, nil
	case h.top < rec.Number:
		return nil, r.noteBadHead(ctx, report, rec, headName(rec.Number)+", its newest head, is missing")
	case h.top == rec.Number && h.checksum != rec.Checksum:
		return nil, r.noteBadHead(ctx, report, rec, headName(h.top)+" is not as it was written")
	case !inLedger:
		note("%v", errAhead)
		return nil, nil
	}

	marker, err := r.store.Get(ctx, markerName)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		note("%s is missing", markerName)
	case err != nil:
		return nil, err
	case string(marker) != markerText:
		note("%s is not as it was written", markerName)
	}

	var oldest *time.Time
	report.Behind, oldest, err = r.lag(ctx, h.Size)
	if oldest != nil && started.Sub(*oldest) > onItsWay {
		note("it lacks the last %d claims, from %s on", report.Behind, oldest.Format(time.RFC3339))
	}
	return h, err
}

func (r *Replica) noteBadHead(ctx context.Context, report *Report, rec record, what string) error {
	report.Faults = append(report.Faults, what)
	r.forget(ctx)
	return r.noteFaults(ctx, []*fault{{object: headName(rec.Number), what: what}})
}

// dropReplaced drops the faults of objects that the writer has replaced during the check.
func (r *Replica) dropReplaced(ctx context.Context, faults []*fault) (kept []*fault, err error) {
	h, _, err := r.readOwnHead(ctx)
	if err != nil {
		return nil, err
	}
	names := h.names()
	for _, f := range faults {
		if names[f.object] {
			kept = append(kept, f)
		}
	}
	return kept, nil
}

// mend checks the replica, and writes again what is missing or damaged. The report is of what it found.
func (r *Replica) mend(ctx context.Context) (Report, error) {
	report, err := r.Check(ctx, nil)
	if err != nil {
		return report, err
	}
	return report, r.flush(ctx)
}

// Repair is a check that mends what it finds. It also fills a replica that has been emptied,
// which nothing else does: that looks just like a disk that is not mounted.
func (r *Replica) Repair(ctx context.Context) (Report, error) {
	if err := r.store.Prepare(ctx); err != nil {
		return Report{}, err
	}
	report, err := r.Check(ctx, nil)
	if err != nil {
		return report, err
	}

	err = r.flush(ctx)
	if errors.Is(err, errEmptied) {
		err = r.update(ctx, func(rec *record) { *rec = record{Writer: rec.Writer, Acks: rec.Acks, Shown: rec.Shown} })
		if err == nil {
			err = r.flush(ctx)
		}
	}
	if err != nil {
		return report, err
	}
	return report, r.renewMarker(ctx)
}

func (r *Replica) renewMarker(ctx context.Context) error {
	return r.locked(ctx, func(ctx context.Context) error {
		marker, err := r.store.Get(ctx, markerName)
		if string(marker) == markerText || err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := r.store.Delete(ctx, markerName); err != nil {
			return err
		}
		return checkConditions(ctx, r.store)
	})
}
