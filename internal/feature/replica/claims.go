package replica

import (
	"bytes"
	"context"
	"fmt"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/registry"
)

const (
	// maxSegment bounds what is held in memory, and what one erasure has written again.
	maxSegment = 32 << 20
	// Each head repeats the tail. It becomes a segment once its size times its age passes this.
	maxTailWaste = 256 << 10
)

// readStretch returns claims as an object, and how a head would name it. The caller may expect some size.
func (r *Replica) readStretch(
	ctx context.Context, q database.Querier, want registry.Stretch, maxBytes int, expected int64,
) (segment, []byte, error) {
	content := bytes.NewBuffer(make([]byte, 0, expected))
	sealed, err := age.Encrypt(content, r.recipients...)
	if err != nil {
		return segment{}, nil, err
	}
	got, err := registry.CopyOut(ctx, q, sealed, want, maxBytes)
	if err != nil {
		return segment{}, nil, err
	}
	if err := sealed.Close(); err != nil {
		return segment{}, nil, err
	}

	s := segment{
		piece:    r.newPiece(fmt.Sprintf("claims-%012d-%012d", got.From+1, got.To), content.Bytes()),
		From:     got.From,
		To:       got.To,
		KeysFrom: got.KeysFrom,
		KeysTo:   got.KeysTo,
	}
	s.Erased, err = countErased(ctx, q, s)
	return s, content.Bytes(), err
}

func countErased(ctx context.Context, q database.Querier, s segment) (int64, error) {
	return database.Value[int64](ctx, q, "SELECT COUNT(*) FROM erasures WHERE seq > ? AND seq <= ?", s.From, s.To)
}

func (m *manifest) lacks(end registry.End) bool { return end.Size > m.Size || end.LastKey > m.LastKey }

// addClaims gives a draft all that follows its last segment, or as much as one segment takes.
// The tail is always read anew, so an erased claim leaves it with the next head.
func (r *Replica) addClaims(ctx context.Context, q database.Querier, d *draft, end registry.End) error {
	last := d.sealed()
	// A key from a clock that was far ahead must not hide all later ones.
	keysTo := max(last.KeysTo, min(end.LastKey, database.Micros(r.now())))
	want := registry.Stretch{From: last.To, To: end.Size, KeysFrom: last.KeysTo, KeysTo: keysTo}
	d.Size = end.Size
	d.LastKey = end.LastKey
	d.TailAge++

	if want.To > want.From || want.KeysTo > want.KeysFrom {
		const usualClaim = 512
		expected := min((want.To-want.From)*usualClaim, maxSegment+maxSegment/32)
		read, content, err := r.readStretch(ctx, q, want, maxSegment, expected)
		if err != nil {
			return err
		}
		if len(content)*d.TailAge > maxTailWaste {
			d.Segments = append(d.Segments, read)
			d.objects[read.Object] = content
			d.Size = read.To
		} else {
			d.tail = content
		}
	}
	if d.tail == nil {
		d.TailAge = 0
	}

	d.Behind = end.Size - d.Size
	var err error
	d.Root, err = registry.TreeHashIn(ctx, q, d.Size)
	return err
}
