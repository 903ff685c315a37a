package aside

import (
	"context"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// Answer is what became of one try.
type Answer[K Key] struct {
	Key K
	// Claim is the claim's text. It is not stored.
	Claim []byte
	// Refusal is nil if nothing is left to do for the claim.
	Refusal *client.Error
}

// Add sets aside those claims that were refused at their first try. It returns how many are refused for good.
func (l List[K]) Add(ctx context.Context, tx *database.Tx, answers []Answer[K], now time.Time) (int, error) {
	refused := 0
	for _, answer := range answers {
		if answer.Refusal == nil {
			continue
		}
		if !MayPass(answer.Refusal, 0) {
			refused++
		}
		if err := l.put(ctx, tx, answer, now, now); err != nil {
			return 0, err
		}
	}
	return refused, nil
}

// Update records the answers to retries, and returns how many claims are now refused for good.
//
// Claims with one cause share their tries: when one is refused again the others
// wait with it, and when one gets through the others are due at once.
func (l List[K]) Update(ctx context.Context, tx *database.Tx, answers []Answer[K], now time.Time) (int, error) {
	refused := 0
	ended := map[string]bool{}
	lasting := map[string]*client.Error{}
	for _, answer := range answers {
		before, listed, err := l.Find(ctx, tx, answer.Key)
		if err != nil {
			return 0, err
		}
		if !listed { // it was erased meanwhile
			continue
		}

		if answer.Refusal == nil {
			ended[before.Cause] = true
			err = tx.Exec(ctx, l.sql("DELETE FROM {table} WHERE {mine} AND {key} = ?"), l.args(answer.Key)...)
		} else {
			since := now
			if before.Code == Code(answer.Refusal) { // another reason starts staleCachePeriod anew
				since = before.Since
			}
			if !MayPass(answer.Refusal, now.Sub(since)) {
				refused++
			}
			lasting[Cause(answer.Refusal, answer.Claim)] = answer.Refusal
			err = l.put(ctx, tx, answer, since, now)
		}
		if err != nil {
			return 0, err
		}
	}

	delete(ended, "")
	delete(lasting, "")
	for cause, refusal := range lasting {
		delete(ended, cause)
		if err := l.postpone(ctx, tx, cause, refusal, now); err != nil {
			return 0, err
		}
	}
	for cause := range ended {
		const wake = "UPDATE {table} SET retry_at = ? WHERE retry_at > ? AND cause = ? AND {mine}"
		args := slices.Concat([]any{database.Micros(now), database.Micros(now), cause}, l.scope)
		if err := tx.Exec(ctx, l.sql(wake), args...); err != nil {
			return 0, err
		}
	}
	return refused, nil
}

func (l List[K]) put(ctx context.Context, tx *database.Tx, answer Answer[K], since, now time.Time) error {
	const upsert = `INSERT INTO {table} ({scope}, {key}, code, message, cause, since, tried, retry_at)
		VALUES ({scope values}, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT ({scope}, {key}) DO UPDATE SET
		code = excluded.code, message = excluded.message, cause = excluded.cause,
		since = excluded.since, tried = excluded.tried, retry_at = excluded.retry_at`
	refusal := answer.Refusal
	var retryAt time.Time
	if age := now.Sub(since); MayPass(refusal, age) {
		retryAt = now.Add(wait(refusal, age))
	}
	args := l.args(answer.Key, Code(refusal), terminal.Excerpt(refusal.Message), Cause(refusal, answer.Claim),
		database.Micros(since), database.Micros(now), database.Micros(retryAt))
	return tx.Exec(ctx, l.sql(upsert), args...)
}

// postpone has the claims of one cause wait as long as the oldest of them would. A claim
// whose time has run out stays due, since only an answer of its own may refuse it for good.
func (l List[K]) postpone(
	ctx context.Context, tx *database.Tx, cause string, refusal *client.Error, now time.Time,
) error {
	const waiting = "retry_at > 0 AND cause = ? AND since > ? AND {mine}"
	var runOut time.Time
	if !refusal.Temporary() {
		runOut = now.Add(-staleCachePeriod)
	}
	args := slices.Concat([]any{cause, database.Micros(runOut)}, l.scope)

	var oldest time.Time
	query := l.sql("SELECT COALESCE(MIN(since), 0) FROM {table} WHERE " + waiting)
	if _, err := database.Row(ctx, tx, query, args...)(database.Time(&oldest)); err != nil {
		return err
	}
	next := database.Micros(now.Add(wait(refusal, now.Sub(oldest))))
	return tx.Exec(ctx, l.sql("UPDATE {table} SET retry_at = ? WHERE "+waiting), slices.Concat([]any{next}, args)...)
}
