// Package fastverify checks Ed25519 signatures under keys in heavy use, about three
// times as fast as crypto/ed25519, and with the same answer for every input.
//
// It runs in variable time, and so must only ever see public data.
package fastverify

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha512"
	"sync"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"
)

// A scalar is 32 signed digits of 8 bits. With every digit's multiple at hand, a
// multiplication is 32 additions and no doubling.
const (
	windows   = 32
	multiples = 128
)

// addend is an affine point in the form that is cheapest to add: y+x, y−x and 2dxy.
type addend struct{ sum, difference, product field.Element }

// table holds (j+1)·256^i·P at [i][j]. It takes 480 KiB.
type table [windows][multiples]addend

var baseTable = sync.OnceValue(func() *table { return newTable(edwards25519.NewGeneratorPoint()) })

func newTable(p *edwards25519.Point) *table {
	one := new(field.Element).One()
	d2 := new(field.Element).Invert(new(field.Element).Mult32(one, 121666)) // d is −121665/121666
	d2.Negate(d2.Mult32(d2, 2*121665))

	t := new(table)
	unit := new(edwards25519.Point).Set(p)
	for i := range t {
		var x, y, z, products [multiples]field.Element
		point := edwards25519.NewIdentityPoint()
		running := *one
		for j := range multiples {
			px, py, pz, _ := point.Add(point, unit).ExtendedCoordinates()
			x[j] = *px
			y[j] = *py
			z[j] = *pz
			products[j] = running
			running.Multiply(&running, pz)
		}
		unit.Add(point, point)

		running.Invert(&running) // one inversion serves the whole row
		for j := multiples - 1; j >= 0; j-- {
			inverse := new(field.Element).Multiply(&running, &products[j])
			running.Multiply(&running, &z[j])
			affineX := x[j].Multiply(&x[j], inverse)
			affineY := y[j].Multiply(&y[j], inverse)
			entry := &t[i][j]
			entry.sum.Add(affineY, affineX)
			entry.difference.Subtract(affineY, affineX)
			entry.product.Multiply(entry.product.Multiply(affineX, affineY), d2)
		}
	}
	return t
}

// extended is a point in extended coordinates.
type extended struct{ x, y, z, t field.Element }

// addMultiple adds scalar times the table's point. The formula is complete on this
// curve, so small-order points are no special case.
func (p *extended) addMultiple(t *table, scalar *edwards25519.Scalar) {
	carry := 0 // a scalar is below 2^253, so none is left at the end
	for i, octet := range scalar.Bytes() {
		digit := int(octet) + carry
		carry = 0
		if digit > multiples {
			digit -= 256
			carry = 1
		}
		if digit == 0 {
			continue
		}

		q := &t[i][max(digit, -digit)-1]
		var a, b, c, d, e, f, g, h field.Element
		sum, difference := &q.sum, &q.difference
		plus, minus := &g, &f
		if digit < 0 { // negating a point swaps y+x with y−x, and changes the sign of 2dxy
			sum, difference = difference, sum
			plus, minus = minus, plus
		}

		a.Multiply(a.Subtract(&p.y, &p.x), difference)
		b.Multiply(b.Add(&p.y, &p.x), sum)
		c.Multiply(&p.t, &q.product)
		d.Add(&p.z, &p.z)
		e.Subtract(&b, &a)
		h.Add(&b, &a)
		plus.Add(&d, &c)
		minus.Subtract(&d, &c)
		p.x.Multiply(&e, &f)
		p.y.Multiply(&g, &h)
		p.z.Multiply(&f, &g)
		p.t.Multiply(&e, &h)
	}
}

// key is a public key with the table of its negation.
type key struct {
	encoded [ed25519.PublicKeySize]byte
	negated *table
}

// newKey returns nil for bytes that are no point.
func newKey(encoded [ed25519.PublicKeySize]byte) *key {
	point, err := new(edwards25519.Point).SetBytes(encoded[:])
	if err != nil {
		return nil
	}
	return &key{encoded: encoded, negated: newTable(point.Negate(point))}
}

// verify checks that R is the canonical encoding of [S]B − [k]A, without the cofactor.
func (k *key) verify(message, sig []byte) bool {
	if len(sig) != ed25519.SignatureSize {
		return false
	}
	s, err := edwards25519.NewScalar().SetCanonicalBytes(sig[32:])
	if err != nil {
		return false
	}
	hash := sha512.New()
	hash.Write(sig[:32])
	hash.Write(k.encoded[:])
	hash.Write(message)
	digest := hash.Sum(make([]byte, 0, sha512.Size))
	challenge, _ := edwards25519.NewScalar().SetUniformBytes(digest) // fails only on length

	var r extended
	r.y.One()
	r.z.One()
	r.addMultiple(baseTable(), s)
	r.addMultiple(k.negated, challenge)
	r.z.Invert(&r.z)
	encoded := r.y.Multiply(&r.y, &r.z).Bytes()
	encoded[31] |= byte(r.x.Multiply(&r.x, &r.z).IsNegative() << 7)
	return bytes.Equal(encoded, sig[:32])
}
