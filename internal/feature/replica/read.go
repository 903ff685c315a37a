package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
)

// listing is a replica's objects at about one time.
type listing struct {
	sizes map[string]int64
	// heads and pieces are in order of name. Objects that are not ours are in neither.
	heads, pieces []string
}

func list(ctx context.Context, objects store.Store) (listing, error) {
	found, err := objects.List(ctx)
	l := listing{sizes: make(map[string]int64, len(found))}
	for _, object := range found {
		l.sizes[object.Name] = object.Size
		switch {
		case headNumber(object.Name) > 0:
			l.heads = append(l.heads, object.Name)
		case piecePattern.MatchString(object.Name):
			l.pieces = append(l.pieces, object.Name)
		}
	}
	return l, err
}

func (l listing) has(name string) bool {
	_, found := l.sizes[name]
	return found
}

// top returns the highest number that a head has, or 0.
func (l listing) top() int64 {
	if len(l.heads) == 0 {
		return 0
	}
	return headNumber(l.heads[len(l.heads)-1])
}

// fault is what is wrong with one object.
type fault struct{ object, what string }

func (f *fault) Error() string { return f.what }

func (p piece) missing() *fault { return &fault{object: p.Object, what: p.describe() + " is missing"} }

func (p piece) altered() *fault {
	return &fault{object: p.Object, what: p.describe() + " is damaged: it is not as it was written"}
}

func (p piece) describe() string {
	var first, last int64
	if n, _ := fmt.Sscanf(p.Object, "claims-%d-%d-", &first, &last); n == 2 {
		return fmt.Sprintf("the segment %s (claims %d to %d)", p.Object, first, last)
	}
	return "the object " + p.Object
}

// faults returns those that show without reading the pieces.
func (l listing) faults(h *head) (faults []*fault) {
	for _, p := range h.pieces() {
		switch {
		case !l.has(p.Object):
			faults = append(faults, p.missing())
		case l.sizes[p.Object] != p.Bytes:
			faults = append(faults, p.altered())
		}
	}
	return faults
}

// fetch returns a piece, or a [*fault] if it is missing or altered.
func fetch(ctx context.Context, objects store.Store, p piece) ([]byte, error) {
	content, err := objects.Get(ctx, p.Object)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, p.missing()
	case err != nil:
		return nil, err
	case checksum(content) != p.SHA256:
		return nil, p.altered()
	}
	return content, nil
}

var errNoHead = errors.New("its head, the object that names all the others, is missing")

// readHead returns the head that a number stands for, passing over fences.
func readHead(ctx context.Context, objects store.Store, top int64) (*head, error) {
	var highest *head
	for number := top; number > 0; number-- {
		content, err := objects.Get(ctx, headName(number))
		if errors.Is(err, fs.ErrNotExist) {
			break
		}
		if err != nil {
			return nil, err
		}
		h, err := decodeHead(number, content)
		if err != nil {
			return nil, err
		}
		if highest == nil {
			highest = h
		}
		if !h.Fence {
			h.top = top
			h.owner = highest.owner
			h.checksum = highest.checksum
			return h, nil
		}
	}
	return nil, errNoHead
}

// maxRaces bounds the tries against a writer that is still at work.
const maxRaces = 200

// readLatest lists a replica and reads its head. The listing is good even with [errNoHead] or [errDamagedHead].
func readLatest(ctx context.Context, objects store.Store) (*head, listing, error) {
	top := int64(-1)
	for try := 1; ; try++ {
		l, err := list(ctx, objects)
		if err != nil {
			return nil, l, err
		}
		h, err := readHead(ctx, objects, l.top())
		mayHaveMoved := errors.Is(err, errNoHead) && l.top() != top && l.top() > 0
		if !mayHaveMoved || try == maxRaces {
			return h, l, err
		}
		top = l.top()
	}
}

// fence takes the next number for writer, and returns the last head of the writer that it has stopped.
//
// Heads are deleted lowest first. So a number was never taken before if the head below it is still there.
func fence(ctx context.Context, objects store.Store, top int64, writer string) (*head, error) {
	if err := checkConditions(ctx, objects); err != nil {
		return nil, err
	}
	for range maxRaces {
		top++
		err := objects.Create(ctx, headName(top), encodeHead(manifest{Number: top, Writer: writer, Fence: true}, nil))
		if errors.Is(err, store.ErrExists) { // trying the next at once is quicker than any writer
			continue
		}
		if err != nil {
			return nil, err
		}
		h, err := readHead(ctx, objects, top)
		if !errors.Is(err, errNoHead) {
			return h, err
		}

		// Left there, it would vouch for the next number, which is as stale.
		if err := objects.Delete(ctx, headName(top)); err != nil {
			return nil, err
		}
		l, err := list(ctx, objects)
		if err != nil {
			return nil, err
		}
		if l.top() < top {
			return nil, errNoHead
		}
		top = l.top()
	}
	return nil, errors.New("another writer is too quick to be fenced off; stop it, and try again")
}

var errNoConditions = errors.New("the store overwrote an object although it was told not to (If-None-Match), " +
	"so a second writer could not be kept out; use a store that honours conditional writes")

// checkConditions sees the store refuse to overwrite the marker, which it writes if need be.
func checkConditions(ctx context.Context, objects store.Store) error {
	// The second text differs, or a retried request could take the marker for its own work. The third undoes it.
	for _, text := range []string{markerText, markerText + "\n", markerText} {
		err := objects.Create(ctx, markerName, []byte(text))
		if errors.Is(err, store.ErrExists) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return errNoConditions
}
