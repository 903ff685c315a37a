package registry

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// A stretch is copied in a form that does not depend on the database's schema. Copies outlive releases,
// so the form may only gain flags and kinds of item, which an older reader refuses.
//
//	stretch = 0x01 from claim* key* end
//	claim   = 'c' flags time [asker] (length bytes | sigHash contentHash)  the hashes if flagErased is set
//	key     = 'k' flags time seq keyHash [requestHash]                     no request if flagErased is set
//	end     = 'e' claims keys                                              how many there were
//
// flags is one byte, and a hash has 32. All numbers are signed varints, as in encoding/binary. The claims are
// numbered on from from + 1. A time is a claim's arrival or a key's first use, in Unix microseconds, less the
// time of the item before (0 for the first). A key's seq is that of its claim, less from. A claim has an asker
// if flagAsker is set.
const (
	stretchVersion = 1

	claimItem = 'c'
	keyItem   = 'k'
	endItem   = 'e'

	flagErased = 1 << 0
	flagAsker  = 1 << 1
	knownFlags = flagErased | flagAsker
)

// Stretch is the claims after From, up to and including To, and the idempotency keys first used after KeysFrom,
// up to and including KeysTo (Unix microseconds).
type Stretch struct{ From, To, KeysFrom, KeysTo int64 }

// copiedClaim has a text or, if it is erased, only the hashes.
type copiedClaim struct {
	seq, ingested        int64
	asker                trail.Asker
	text                 []byte
	sigHash, contentHash [sha256.Size]byte
}

// copiedKey is a used idempotency key. If its claim is erased, its request is not copied.
type copiedKey struct {
	Idempotency
	seq, created int64
	erased       bool
}

// lostRequest reports whether a request hash was left out of a copy. That of an erased claim is,
// since it would confirm a guess at the content.
func lostRequest(request [32]byte) bool { return request == [32]byte{} }

// tally is what both ends of a copy keep track of.
type tally struct{ from, time, claims, keys int64 }

type stretchWriter struct {
	tally
	// out keeps its first error, so only the last write of an item is checked.
	out *bufio.Writer
	// size is how many bytes have been written.
	size int
}

func newStretchWriter(w io.Writer, from int64) *stretchWriter {
	s := &stretchWriter{tally: tally{from: from}, out: bufio.NewWriterSize(w, 32<<10)}
	_ = s.write(binary.AppendVarint([]byte{stretchVersion}, from))
	return s
}

func (s *stretchWriter) write(data []byte) error {
	s.size += len(data)
	_, err := s.out.Write(data)
	return err
}

func (s *stretchWriter) startItem(kind byte, erased bool, time int64, asker trail.Asker) []byte {
	var flags byte
	if erased {
		flags |= flagErased
	}
	if asker != trail.Unrecorded {
		flags |= flagAsker
	}
	item := binary.AppendVarint(append(s.out.AvailableBuffer(), kind, flags), time-s.time)
	s.time = time
	if asker != trail.Unrecorded {
		item = binary.AppendVarint(item, int64(asker))
	}
	return item
}

func (s *stretchWriter) claim(c *copiedClaim) error {
	s.claims++
	item := s.startItem(claimItem, c.text == nil, c.ingested, c.asker)
	if c.text == nil {
		return s.write(append(append(item, c.sigHash[:]...), c.contentHash[:]...))
	}
	_ = s.write(binary.AppendVarint(item, int64(len(c.text))))
	return s.write(c.text)
}

func (s *stretchWriter) key(k *copiedKey) error {
	s.keys++
	item := binary.AppendVarint(s.startItem(keyItem, k.erased, k.created, trail.Unrecorded), k.seq-s.from)
	item = append(item, k.Key[:]...)
	if !k.erased {
		item = append(item, k.Request[:]...)
	}
	return s.write(item)
}

func (s *stretchWriter) end() error {
	_ = s.write(binary.AppendVarint(binary.AppendVarint([]byte{endItem}, s.claims), s.keys))
	return s.out.Flush()
}

var (
	errNewerCopy   = errors.New("it is in a form that this release does not know; upgrade mir-keyd")
	errCutCopy     = errors.New("it is cut short")
	errDamagedCopy = errors.New("it is damaged")
)

// stretchReader keeps its first error, after which all that it reads is zero.
type stretchReader struct {
	tally
	in  *bufio.Reader
	err error
}

func newStretchReader(r io.Reader) *stretchReader {
	s := &stretchReader{in: bufio.NewReaderSize(r, 32<<10)}
	if s.byte() != stretchVersion {
		s.fail(errNewerCopy)
	}
	s.from = s.number()
	return s
}

func (s *stretchReader) fail(err error) {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCutCopy
	}
	if s.err == nil {
		s.err = err
	}
}

func (s *stretchReader) fill(data []byte) {
	if s.err == nil {
		_, err := io.ReadFull(s.in, data)
		s.fail(err)
	}
}

func (s *stretchReader) byte() byte {
	if s.err != nil {
		return 0
	}
	b, err := s.in.ReadByte()
	s.fail(err)
	return b
}

func (s *stretchReader) number() int64 {
	if s.err != nil {
		return 0
	}
	n, err := binary.ReadVarint(s.in)
	s.fail(err)
	return n
}

func (s *stretchReader) startItem() (erased bool, asker trail.Asker) {
	flags := s.byte()
	if flags&^knownFlags != 0 {
		s.fail(errNewerCopy)
	}
	s.time += s.number()
	if flags&flagAsker != 0 {
		asker = trail.Asker(s.number())
	}
	return flags&flagErased != 0, asker
}

func (s *stretchReader) claim() copiedClaim {
	erased, asker := s.startItem()
	s.claims++
	c := copiedClaim{seq: s.from + s.claims, ingested: s.time, asker: asker}
	if erased {
		s.fill(c.sigHash[:])
		s.fill(c.contentHash[:])
		return c
	}
	length := s.number()
	if length <= 0 || length > claim.MaxSize {
		s.fail(fmt.Errorf("%w: claim %d has an impossible length", errDamagedCopy, c.seq))
		return c
	}
	c.text = make([]byte, length)
	s.fill(c.text)
	return c
}

func (s *stretchReader) key() copiedKey {
	erased, _ := s.startItem()
	s.keys++
	k := copiedKey{created: s.time, seq: s.from + s.number(), erased: erased}
	s.fill(k.Key[:])
	if !erased {
		s.fill(k.Request[:])
	}
	return k
}

// end reads on to the end of the input, since a reader that decrypts may report damage only there.
func (s *stretchReader) end() {
	claims := s.number()
	keys := s.number()
	if claims != s.claims || keys != s.keys {
		s.fail(fmt.Errorf("%w: it does not hold as many claims and keys as it says", errDamagedCopy))
	}
	if s.err != nil {
		return
	}
	_, err := s.in.ReadByte()
	if err == nil {
		err = fmt.Errorf("%w: there is more after its end", errDamagedCopy)
	}
	if err != io.EOF { //nolint:errorlint // a wrapped one is the reader's failure
		s.fail(err)
	}
}
