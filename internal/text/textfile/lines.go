package textfile

import "io"

// NewLineReader is [NewReader] with every kind of line end as \n, so that lines count as in an editor.
func NewLineReader(r io.Reader) io.Reader { return &lineReader{text: NewReader(r)} }

type lineReader struct {
	text    io.Reader
	afterCR bool
}

func (l *lineReader) Read(p []byte) (int, error) {
	n, err := l.text.Read(p)
	kept := p[:0]
	for _, c := range p[:n] {
		switch {
		case c == '\r':
			kept = append(kept, '\n')
		case c != '\n' || !l.afterCR:
			kept = append(kept, c)
		}
		l.afterCR = c == '\r'
	}
	return len(kept), err
}
