package claimfile

import (
	"bytes"
	"context"
	"crypto/sha256"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// maxRetractionBytes bounds the text of the retractions that are kept: some 70,000 with a short reason.
const maxRetractionBytes = 32 << 20

// Retractions are those of a set of inputs, so that a claim gets its warning wherever they stand.
// Call [Retractions.Gather] on every input, then [Retractions.Match] on every input, and then [Verify].
type Retractions struct {
	verifier *verifier.Verifier
	seed     maphash.Seed
	missed   atomic.Int64

	// mu guards the rest until verifying begins, which only reads.
	mu   sync.Mutex
	room int
	// byTarget has the text of genuine retractions, by the sigHash that they name.
	byTarget map[[sha256.Size]byte][][]byte
	// warnings are by the hash of a meaning, so that a claim's copies get them too.
	warnings map[uint64]string
}

// NewRetractions returns an empty set.
func NewRetractions(v *verifier.Verifier) *Retractions {
	return &Retractions{
		verifier: v,
		seed:     maphash.MakeSeed(),
		room:     maxRetractionBytes,
		byTarget: map[[sha256.Size]byte][][]byte{},
		warnings: map[uint64]string{},
	}
}

// Gather keeps an input's retractions. Those in a bundle are left to the bundle, which has their proofs.
func (r *Retractions) Gather(ctx context.Context, values *jsonstream.Splitter) {
	worthParsing := func(text []byte) bool {
		return bytes.Contains(text, []byte(retraction.Suffix)) || bytes.Contains(text, []byte(`\u00`))
	}
	scan(ctx, values, worthParsing, func(c *claim.Claim, inBundle bool) {
		notice, isRetraction := retraction.Read(c)
		if !isRetraction || inBundle || r.isFull() {
			return
		}
		if checked := r.check(ctx, c); checked.Genuine() {
			r.keep(notice, c.JSON())
		}
	})
}

func (r *Retractions) isFull() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.room <= 0
}

// maxPerTarget keeps the work for one claim small. More than one comes only of signing again.
const maxPerTarget = 16

func (r *Retractions) keep(notice retraction.Notice, text []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.byTarget[notice.SigHash]) < maxPerTarget && !r.has(notice, text) {
		r.byTarget[notice.SigHash] = append(r.byTarget[notice.SigHash], text)
		r.room -= len(text)
	}
}

func (r *Retractions) has(notice retraction.Notice, text []byte) bool {
	return slices.ContainsFunc(r.byTarget[notice.SigHash], func(kept []byte) bool { return bytes.Equal(kept, text) })
}

// Match finds the claims that the retractions name. It reads nothing if there are none.
func (r *Retractions) Match(ctx context.Context, values *jsonstream.Splitter) {
	if len(r.byTarget) == 0 {
		return
	}
	scan(ctx, values, func([]byte) bool { return true }, func(c *claim.Claim, _ bool) {
		found := r.relate(ctx, c)
		if found.Warning == "" {
			return
		}
		meaning := r.meaningOf(c)
		r.mu.Lock()
		defer r.mu.Unlock()
		if found.RetractedBy != nil || r.warnings[meaning] == "" {
			r.warnings[meaning] = found.Warning
		}
	})
}

// Missed returns how many accepted retractions were verified, but had not been gathered.
func (r *Retractions) Missed() int64 { return r.missed.Load() }

func (r *Retractions) meaningOf(c *claim.Claim) uint64 {
	return maphash.Comparable(r.seed, retraction.MeaningOf(c))
}

// relate holds a claim against the retractions that name it.
func (r *Retractions) relate(ctx context.Context, c *claim.Claim) relation.Relation {
	texts := r.byTarget[c.SigHash()]
	if len(texts) == 0 {
		return relation.Relation{}
	}
	claims := []relation.Checked{r.check(ctx, c)}
	for _, text := range texts {
		parsed, _ := claim.Parse(text) // it has been parsed before
		claims = append(claims, r.check(ctx, parsed))
	}
	return relation.Judge(claims, time.Now())[0]
}

func (r *Retractions) check(ctx context.Context, c *claim.Claim) relation.Checked {
	verdict := r.verifier.VerifyClaim(ctx, c)
	checked := relation.Checked{Claim: c, Accepted: verdict.Accepted()}
	if verdict.Trust != "" { // a key was found
		key, _, err := r.verifier.FindKey(ctx, c.Domain(), c.KeyFingerprint())
		checked.Key = key
		checked.Confirmed = err == nil
	}
	return checked
}

// warn adds to an accepted claim's verdict what the retractions say of it.
func (r *Retractions) warn(ctx context.Context, c *claim.Claim, inBundle bool, verdict *verifier.Verdict) {
	if !verdict.Accepted() {
		return
	}
	if notice, isRetraction := retraction.Read(c); isRetraction && !inBundle && !r.has(notice, c.JSON()) {
		r.missed.Add(1)
	}
	if len(r.byTarget) == 0 {
		return
	}
	warning := r.warnings[r.meaningOf(c)]
	if warning == "" { // it may be beyond the start of a pipe
		warning = r.relate(ctx, c).Warning
	}
	if warning != "" && !slices.Contains(verdict.Warnings, warning) {
		verdict.Warnings = append(verdict.Warnings, warning)
	}
}

// scan calls use, on all cores, with each well-formed claim of the values that are wanted.
func scan(
	ctx context.Context, values *jsonstream.Splitter, wanted func([]byte) bool, use func(*claim.Claim, bool),
) {
	const batch = 256
	work := func(values []jsonstream.Value) struct{} {
		for _, value := range values {
			if wanted(value.Text) {
				walk(scanner(use), value.Text, 0)
			}
		}
		return struct{}{}
	}
	_ = jsonstream.Process(ctx, values, batch, work, func(struct{}) error { return nil }) // verifying reports it
}

// scanner is a visitor that verifies nothing.
type scanner func(c *claim.Claim, inBundle bool)

func (s scanner) claim(c *claim.Claim, _ members) { s(c, false) }

func (s scanner) malformed(error) {}

func (s scanner) bundle(b client.Bundle) {
	for _, entry := range slices.Concat(b.Records, b.Related) {
		if c, err := claim.Parse(entry.Claim); err == nil {
			s(c, true)
		}
	}
}
