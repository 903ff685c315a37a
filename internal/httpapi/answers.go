package httpapi

import (
	"container/list"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"
)

const (
	// answerOverhead is about what a blocked answer holds besides its body: stacks, and TLS and HTTP/2 buffers.
	answerOverhead = 96 << 10
	// answerPart is how much a reader must take to count as making progress.
	answerPart = 64 << 10
	// A reader that makes progress is still slow once it has taken this many times the patience.
	patienceForAll = 8
	// An answer that waits for room is in memory already, so few may wait, and not for long.
	maxAnswersWaiting = 16
	maxAnswerWait     = 2 * time.Second
)

// Answers bounds the memory that answers take while clients read them. It never refuses
// one, since its request may have stored claims. When room runs out:
//
//  1. Slow readers are disconnected.
//  2. If none is slow yet, a large answer waits. It keeps its place in a [Gate], which holds back more.
//  3. What cannot wait may fill twice the room. Past that, whoever has stalled longest is disconnected.
type Answers struct {
	room     int
	patience time.Duration

	mu      sync.Mutex
	used    int
	waiting int
	sending list.List // of *answer; the one that has stalled longest is first
}

// NewAnswers returns a budget of room bytes. A reader is slow once it has stalled for patience.
func NewAnswers(room int, patience time.Duration) *Answers {
	return &Answers{room: room, patience: patience}
}

// Limit puts the budget in front of a handler that gives its answer's Content-Length.
func (a *Answers) Limit(next Handler) Handler { return a.limit(next, false) }

// LimitShared is [Answers.Limit] for a body that is in memory anyway. It never waits.
func (a *Answers) LimitShared(next Handler) Handler { return a.limit(next, true) }

func (a *Answers) limit(next Handler, shared bool) Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		charged := &answer{ResponseWriter: w, budget: a, request: r, shared: shared}
		defer charged.finish()
		err := next(charged, r)
		if err != nil && r.ProtoMajor > 1 { // where even an error can stall, and so must count
			SendError(charged, Report(charged, err))
			return nil
		}
		return err
	}
}

func (a *Answers) admit(next *answer, mayWait bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	full := func(room int) bool { return a.used > 0 && a.used+next.cost > room }

	for giveUp := time.Now().Add(maxAnswerWait); full(a.room); {
		if slow := a.slowReader(); slow != nil {
			a.cutOff(slow)
			continue
		}
		if !mayWait || a.waiting >= maxAnswersWaiting || time.Now().After(giveUp) {
			break
		}
		a.waiting++
		a.mu.Unlock()
		time.Sleep(5 * time.Millisecond) // room comes with time too, not only when an answer ends
		a.mu.Lock()
		a.waiting--
	}
	for full(2 * a.room) {
		a.cutOff(a.sending.Front().Value.(*answer))
	}

	a.used += next.cost
	next.started = time.Now()
	next.progressed = next.started
	next.place = a.sending.PushBack(next)
}

// slowReader returns an answer that must give way, or nil. The caller holds a.mu.
func (a *Answers) slowReader() *answer {
	now := time.Now()
	for place := a.sending.Front(); place != nil; place = place.Next() {
		sent := place.Value.(*answer)
		if now.Sub(sent.progressed) > a.patience || now.Sub(sent.started) > patienceForAll*a.patience {
			return sent
		}
	}
	return nil
}

// cutOff ends the whole connection: a stalled one cannot carry the reset of an HTTP/2
// stream. The caller holds a.mu.
func (a *Answers) cutOff(slow *answer) {
	a.release(slow)
	disconnect(slow.request.Context())
}

// release gives back what an answer was charged. The caller holds a.mu.
func (a *Answers) release(sent *answer) {
	if sent.place != nil {
		a.used -= sent.cost
		a.sending.Remove(sent.place)
		sent.place = nil
	}
}

// answer is a response that counts against a budget.
type answer struct {
	http.ResponseWriter
	budget  *Answers
	request *http.Request
	shared  bool
	cost    int // 0 if it is exempt

	// These are guarded by the budget's lock.
	place               *list.Element
	started, progressed time.Time
}

func (a *answer) Unwrap() http.ResponseWriter { return a.ResponseWriter }

func (a *answer) WriteHeader(status int) {
	size, _ := strconv.Atoi(a.Header().Get("Content-Length"))
	// HTTP/1 has one answer at a time on a connection, so the limit on those bounds the small ones.
	if size > small || a.request.ProtoMajor > 1 {
		if a.shared {
			size = 0
		}
		a.cost = size + answerOverhead
		a.budget.admit(a, size > small)
	}
	a.ResponseWriter.WriteHeader(status)
}

func (a *answer) Write(body []byte) (written int, err error) {
	if a.cost == 0 {
		return a.ResponseWriter.Write(body)
	}
	for part := range slices.Chunk(body, answerPart) {
		n, err := a.ResponseWriter.Write(part)
		written += n
		if err != nil {
			return written, err
		}
		a.noteProgress()
	}
	return written, nil
}

func (a *answer) noteProgress() {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	if a.place != nil {
		a.progressed = time.Now()
		a.budget.sending.MoveToBack(a.place)
	}
}

func (a *answer) finish() {
	if a.cost == 0 {
		return
	}
	_ = http.NewResponseController(a.ResponseWriter).Flush() // or the last part would block uncounted
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	a.budget.release(a)
}
