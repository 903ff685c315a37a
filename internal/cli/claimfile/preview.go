package claimfile

import (
	"bytes"
	"context"
	"io"
	"os"
	"time"
)

// Of a pipe, only the start can be read twice. The wait is short, since its writer may want an answer first.
const (
	maxPreview  = 32 << 20
	previewWait = time.Second
)

// Preview lets an input be searched for retractions before it is verified. start gives a reader
// each time, of all of a file or the start of a pipe. whole is then to be read in place of file.
func Preview(ctx context.Context, file *os.File) (start func() io.Reader, whole io.Reader) {
	info, statErr := file.Stat()
	offset, seekErr := file.Seek(0, io.SeekCurrent)
	if statErr == nil && seekErr == nil && info.Mode().IsRegular() {
		return func() io.Reader { return io.NewSectionReader(file, offset, info.Size()-offset) }, file
	}
	p := &pipe{chunks: make(chan []byte)}
	go p.fill(ctx, file)
	head := p.readHead(ctx)
	return func() io.Reader { return bytes.NewReader(head) }, io.MultiReader(bytes.NewReader(head), p)
}

// pipe is a reader that can be waited for with a limit.
type pipe struct {
	chunks chan []byte
	// err is set before chunks is closed.
	err    error
	unread []byte
}

func (p *pipe) fill(ctx context.Context, r io.Reader) {
	defer close(p.chunks)
	buffer := make([]byte, 256<<10)
	for p.err == nil {
		var n int
		n, p.err = r.Read(buffer)
		select {
		case p.chunks <- bytes.Clone(buffer[:n]):
		case <-ctx.Done():
			p.err = ctx.Err()
		}
	}
}

func (p *pipe) readHead(ctx context.Context) (head []byte) {
	var timeout <-chan time.Time // counts from the first byte
	for len(head) < maxPreview {
		select {
		case chunk, open := <-p.chunks:
			if !open {
				return head
			}
			head = append(head, chunk...)
			if timeout == nil {
				timeout = time.After(previewWait)
			}
		case <-timeout:
			return head
		case <-ctx.Done():
			return head
		}
	}
	return head
}

func (p *pipe) Read(into []byte) (int, error) {
	for len(p.unread) == 0 {
		chunk, open := <-p.chunks
		if !open {
			return 0, p.err
		}
		p.unread = chunk
	}
	n := copy(into, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}
