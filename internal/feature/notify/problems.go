package notify

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Problem is something that needs attention.
type Problem struct {
	// Scope is the part of the installation that has it, and Gist what tells it from that part's other problems.
	// Neither may change while it lasts. Text may.
	Scope, Gist string
	Text        string
	Domain      string
	// Fingerprint is set for a key that is published, but not ours.
	Fingerprint string
	// Patience is for how long it is only the usual wait.
	Patience time.Duration
}

func (p Problem) id() string {
	sum := sha256.Sum256([]byte(p.Scope + "\x00" + p.Gist))
	return fmt.Sprintf("%x", sum[:8])
}

// Look is one examination of the installation.
type Look struct {
	Problems []Problem
	// Unseen holds the scopes that were not seen whole, in which no problem ends.
	Unseen map[string]bool
	// Well is set if the heartbeat is deserved.
	Well bool
}

const (
	reminder = 24 * time.Hour

	// A daemon tells of changes once none has come for settle, or the first has waited for maxHold.
	// So a single failed try is not told, and domains that fail together share a message.
	settle  = 2 * time.Second
	maxHold = 10 * time.Second

	// A problem that has begun more than calmEpisodes times, with less than flapMemory in between, is
	// flapping. It ends only once it has been gone for flapHold.
	calmEpisodes = 2
	flapMemory   = 6 * time.Hour
	flapHold     = 15 * time.Minute
)

// record is what is remembered of a problem.
type record struct {
	id, scope, domain, fingerprint, text string
	since, told, gone                    time.Time
	episodes                             int64
}

type records map[string]record

// judgement brings the records into line with a look.
type judgement struct {
	records records
	look    Look
	now     time.Time
	// settle is zero for a command, which cannot look again. It tells everything at once.
	settle time.Duration
	// resting holds the types of which enough has been sent for now.
	resting map[string]bool

	present map[string]Problem
}

// news is the problems of one message.
type news struct {
	kind  string
	items []item
}

func (j *judgement) run() []news {
	j.notePresent()
	j.noteAbsent()
	all := []news{
		{typeUnknown, j.begin(typeUnknown)},
		{typeBegan, j.begin(typeBegan)},
		{typeContinues, j.remind()},
		{typeEnded, j.end()},
	}
	return slices.DeleteFunc(all, func(n news) bool { return len(n.items) == 0 })
}

func (j *judgement) notePresent() {
	j.present = map[string]Problem{}
	for _, p := range j.look.Problems {
		id := p.id()
		if _, repeated := j.present[id]; repeated {
			continue
		}
		j.present[id] = p

		r, known := j.records[id]
		hasEnded := r.told.IsZero() && !r.gone.IsZero()
		if !known || hasEnded {
			r = record{id: id, scope: p.Scope, domain: p.Domain, fingerprint: p.Fingerprint, episodes: r.episodes}
			r.since = j.now
		}
		r.gone = time.Time{}
		j.records[id] = r
	}
}

func (j *judgement) noteAbsent() {
	for id, r := range j.records {
		if _, present := j.present[id]; present || j.look.Unseen[r.scope] {
			continue
		}
		r.gone = cmp.Or(r.gone, j.now)
		j.records[id] = r
		if r.told.IsZero() && (r.episodes == 0 || j.now.Sub(r.gone) >= flapMemory) {
			delete(j.records, id)
		}
	}
}

func (j *judgement) begin(kind string) (items []item) {
	due := map[string]time.Time{}
	for id, p := range j.present {
		isKind := (p.Fingerprint != "") == (kind == typeUnknown)
		if r := j.records[id]; isKind && r.told.IsZero() {
			due[id] = r.since.Add(p.Patience)
		}
	}
	for _, r := range j.ripe(kind, due) {
		r.episodes++
		items = append(items, j.tell(r))
	}
	return items
}

// remind takes along those that are half due, so that lasting problems come to share one message a day.
func (j *judgement) remind() (items []item) {
	var lasting []record
	anyDue := false
	for id := range j.present {
		r := j.records[id]
		if age := j.now.Sub(r.told); !r.told.IsZero() && age >= reminder/2 {
			lasting = append(lasting, r)
			anyDue = anyDue || age >= reminder
		}
	}
	if !anyDue {
		return nil
	}
	for _, r := range inOrder(lasting) {
		it := j.tell(r)
		it.Message += " (since " + r.since.UTC().Format(time.RFC3339) + ")"
		items = append(items, it)
	}
	return items
}

func (j *judgement) end() (items []item) {
	due := map[string]time.Time{}
	for id, r := range j.records {
		switch {
		case r.told.IsZero() || r.gone.IsZero() || j.look.Unseen[r.scope]:
		case r.episodes > calmEpisodes:
			due[id] = r.gone.Add(flapHold)
		default:
			due[id] = r.gone
		}
	}
	for _, r := range j.ripe(typeEnded, due) {
		r.told = time.Time{}
		j.records[r.id] = r
		items = append(items, r.item())
	}
	return items
}

// ripe returns the records to tell of now, given when each falls due.
func (j *judgement) ripe(kind string, due map[string]time.Time) []record {
	var settled []record
	var moreComing, overdue bool
	for id, at := range due {
		switch waited := j.now.Sub(at); {
		case waited >= j.settle:
			settled = append(settled, j.records[id])
			overdue = overdue || waited >= maxHold
		case waited >= 0:
			moreComing = true
		}
	}
	if j.resting[kind] || moreComing && !overdue {
		return nil
	}
	return inOrder(settled)
}

func inOrder(list []record) []record {
	slices.SortFunc(list, func(a, b record) int { return cmp.Compare(a.scope+a.id, b.scope+b.id) })
	return list
}

// tell is the only place where a record takes on a problem's text, so changing details cause no write.
func (j *judgement) tell(r record) item {
	r.told = j.now
	r.text = defuse(j.present[r.id].Text)
	j.records[r.id] = r
	return r.item()
}

func (r record) item() item {
	return item{Problem: r.id, Domain: r.domain, Fingerprint: r.fingerprint, At: r.since, Message: r.text}
}

// judge stores what has changed since the last look, with the messages that tell of it.
func (n *Notifier) judge(ctx context.Context, look Look, settle time.Duration) error {
	var before records
	var told []news
	j := judgement{look: look, now: n.now(), settle: settle}
	decide := func(q database.Querier) (err error) {
		before, err = loadRecords(ctx, q)
		if err == nil && settle > 0 && len(before) > 0 {
			j.resting, err = n.restingTypes(ctx, q)
		}
		j.records = maps.Clone(before)
		told = j.run()
		return err
	}
	if err := decide(n.db); err != nil || maps.Equal(before, j.records) {
		return err
	}

	return n.db.Write(ctx, func(tx *database.Tx) error {
		if err := decide(tx); err != nil { // again, since the lock may have passed to another process
			return err
		}
		var messages []message
		for _, one := range told {
			messages = append(messages, n.gather(one.kind, one.items))
		}
		if err := n.enqueue(ctx, tx, messages); err != nil {
			return err
		}
		return saveRecords(ctx, tx, before, j.records)
	})
}

const recordColumns = "id, scope, domain, fingerprint, message, since, told, gone, episodes"

func loadRecords(ctx context.Context, q database.Querier) (records, error) {
	all := records{}
	err := database.Each(ctx, q, func(rows *sql.Rows) error {
		var r record
		err := rows.Scan(&r.id, &r.scope, &r.domain, &r.fingerprint, &r.text,
			database.Time(&r.since), database.Time(&r.told), database.Time(&r.gone), &r.episodes)
		all[r.id] = r
		return err
	}, "SELECT "+recordColumns+" FROM notify_problems")
	return all, err
}

func saveRecords(ctx context.Context, tx *database.Tx, before, after records) error {
	for id, r := range before {
		if after[id] == r {
			continue
		}
		if err := tx.Exec(ctx, "DELETE FROM notify_problems WHERE id = ?", id); err != nil {
			return err
		}
	}
	var values []any
	for id, r := range after {
		if before[id] != r {
			values = append(values, r.id, r.scope, r.domain, r.fingerprint, r.text,
				database.Micros(r.since), database.Micros(r.told), database.Micros(r.gone), r.episodes)
		}
	}
	return tx.Insert(ctx, "notify_problems ("+recordColumns+")", 9, values)
}
