package signer

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

const (
	// checkInterval is how often a registry is asked whether it still has what it took.
	checkInterval = 30 * time.Second
	checkTimeout  = 10 * time.Second
	// readLag is how far a registry's reads may be behind its writes.
	readLag     = 5 * time.Second
	maxReceipts = 16
)

// target is what a registry has shown of itself. By it, a restore there is noticed.
type target struct {
	LogKey  string `json:"logKey"`
	LogSize int64  `json:"logSize"`
	// Receipts are a sample of what it took since the last check, oldest first. The newest
	// alone would not do: it may have been taken after the restore.
	Receipts []receipt `json:"receipts"`
	// ShowsClaims is set once it has given a claim back. Until then, a 404 may only mean that it has no such route.
	ShowsClaims bool `json:"showsClaims"`

	RestoredAt time.Time `json:"restoredAt,omitzero"`
	// Loss is how the last restore showed, and LostUpTo where the cursor then was.
	Loss     string `json:"loss"`
	LostUpTo int64  `json:"lostUpTo"`
}

// receipt is a claim that the registry acknowledged, under the ID that it gave.
type receipt struct {
	ID string    `json:"id"`
	At time.Time `json:"at"`
}

func (f *Forwarder) loadTarget(ctx context.Context, q database.Querier) (t target, err error) {
	text, err := database.Value[string](ctx, q, "SELECT seen FROM forward_targets WHERE url = ?", f.Settings.URL)
	if err == nil && text != "" {
		err = json.Unmarshal([]byte(text), &t)
	}
	return t, err
}

func (f *Forwarder) saveTarget(ctx context.Context, tx *database.Tx, t target) error {
	const upsert = `INSERT INTO forward_targets (url, seen) VALUES (?, ?)
		ON CONFLICT (url) DO UPDATE SET seen = excluded.seen`
	return tx.Exec(ctx, upsert, f.Settings.URL, string(httpapi.Marshal(t)))
}

func (f *Forwarder) keepReceipt(ctx context.Context, tx *database.Tx, id string) error {
	if id == "" || id != terminal.Excerpt(id) {
		return nil
	}
	t, err := f.loadTarget(ctx, tx)
	if err != nil {
		return err
	}
	if len(t.Receipts) >= maxReceipts { // thinning keeps the sample spread over the whole time
		for i := range maxReceipts / 2 {
			t.Receipts[i] = t.Receipts[2*i+1]
		}
		t.Receipts = t.Receipts[:maxReceipts/2]
	}
	t.Receipts = append(t.Receipts, receipt{ID: id, At: f.Now()})
	return f.saveTarget(ctx, tx, t)
}

// checkTarget has the whole ledger sent again if the registry has lost claims.
// A registry that cannot say is sent claims all the same, once any rate limit allows.
func (f *Forwarder) checkTarget(ctx context.Context, to *remote, log *slog.Logger) error {
	now := f.Now()
	t, err := f.loadTarget(ctx, f.DB)
	if err != nil {
		return err
	}
	before := string(httpapi.Marshal(t))
	isFirst := to.checked.IsZero() // then every receipt is of an earlier run
	to.checked = now

	asking, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	isSettled := func(r receipt) bool { return isFirst || now.Sub(r.At) >= readLag }
	loss, askErr := t.checkReceipts(asking, to.client, isSettled)
	if loss == "" && !isRateLimit(askErr) {
		loss, askErr = t.checkLog(asking, to.client)
	}

	switch {
	case loss != "":
		log.Warn("the registry has lost claims, as after a restore; the whole ledger is sent again", "sign", loss)
		return f.resend(ctx, loss)
	case string(httpapi.Marshal(t)) != before:
		err = f.DB.Write(ctx, func(tx *database.Tx) error { return f.saveTarget(ctx, tx, t) })
	}
	if isRateLimit(askErr) {
		return cmp.Or(err, askErr)
	}
	return err
}

func (f *Forwarder) resend(ctx context.Context, loss string) error {
	at, err := f.loadCursor(ctx)
	if err != nil {
		return err
	}
	return f.DB.Write(ctx, func(tx *database.Tx) error {
		if err := f.rewind(ctx, tx); err != nil {
			return err
		}
		return f.saveTarget(ctx, tx, target{RestoredAt: f.Now().UTC(), Loss: loss, LostUpTo: at.sent})
	})
}

// checkLog compares the registry's log with the one last seen, and says how it shows a loss, if it does.
func (t *target) checkLog(ctx context.Context, registry *client.Client) (loss string, err error) {
	log, err := registry.Log(ctx)
	key := terminal.Excerpt(log.VerifierKey)
	if key == "" {
		return "", err
	}
	if t.LogKey != "" && t.LogKey != key {
		return "its log has another key", nil
	}
	t.LogKey = key

	tree, malformed := tlogfmt.OpenCheckpoint(log.Checkpoint, log.VerifierKey)
	if malformed != nil {
		return "", err
	}
	if tree.N < t.LogSize {
		return fmt.Sprintf("its log had %d entries, and then %d", t.LogSize, tree.N), nil
	}
	t.LogSize = tree.N
	return "", nil
}

// checkReceipts asks for the claims that the registry took, and says how that shows a loss, if it does.
// Of those that it has, only the newest is asked for again. An erased claim is not lost.
func (t *target) checkReceipts(
	ctx context.Context, registry *client.Client, isSettled func(receipt) bool,
) (loss string, err error) {
	if len(t.Receipts) == 0 {
		return "", nil
	}
	results, isBatch, err := askFor(ctx, registry, t.Receipts)
	if err != nil {
		return "", err
	}
	// A 404 within a batch is about the claim. But a registry that never shows what it takes gets only one resend.
	believed := t.ShowsClaims || isBatch && t.RestoredAt.IsZero()
	isMissing := func(r client.Result[client.Record]) bool {
		return r.Err != nil && r.Err.Status == http.StatusNotFound
	}
	for i, result := range results {
		if believed && isMissing(result) && isSettled(t.Receipts[i]) {
			return "it no longer has " + t.Receipts[i].ID + ", which it had taken", nil
		}
		t.ShowsClaims = t.ShowsClaims || result.Err == nil && result.Value.ClaimID == t.Receipts[i].ID
	}

	confirmed := slices.IndexFunc(results, isMissing)
	if confirmed < 0 {
		confirmed = len(results)
	}
	t.Receipts = t.Receipts[min(confirmed, len(t.Receipts)-1):]
	return "", nil
}

// askFor returns a result for each of the first few receipts. Without a batch route, that is only a few.
func askFor(
	ctx context.Context, registry *client.Client, receipts []receipt,
) (results []client.Result[client.Record], isBatch bool, err error) {
	ids := make([]string, len(receipts))
	for i, r := range receipts {
		ids[i] = r.ID
	}
	results, err = registry.GetBatch(ctx, ids)
	if !meansNoBatchRoute(statusOf(err)) {
		return results, true, err
	}

	const maxSingles = 4
	for _, id := range ids[:min(len(ids), maxSingles)] {
		record, err := registry.Get(ctx, id)
		answer := answerOf(err)
		if err != nil && (answer == nil || answer.Temporary()) {
			return nil, false, err
		}
		results = append(results, client.Result[client.Record]{Value: record, Err: answer})
		if statusOf(err) == http.StatusNotFound {
			break
		}
	}
	return results, false, nil
}
