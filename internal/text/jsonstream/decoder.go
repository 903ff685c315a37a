package jsonstream

import (
	"bytes"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// Decoder is a [Lenient] decoder of text in memory, for paths that cannot afford a new one each time.
type Decoder struct {
	jsontext.Decoder
	input bytes.Buffer
}

var decoders = sync.Pool{New: func() any { return new(Decoder) }}

// Borrow returns a decoder of text, for use until [Decoder.Release].
func Borrow(text []byte) *Decoder {
	d := decoders.Get().(*Decoder)
	d.input = *bytes.NewBuffer(text)
	d.Reset(&d.input, Lenient...)
	return d
}

// Release gives the decoder back.
func (d *Decoder) Release() {
	d.input = bytes.Buffer{}
	d.Reset(&d.input) // or the pool would keep a large text in memory
	decoders.Put(d)
}
