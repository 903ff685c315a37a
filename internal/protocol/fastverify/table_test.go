package fastverify

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha512"
	"encoding/hex"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"filippo.io/edwards25519"
)

// agree holds one input against crypto/ed25519, and returns the answer.
func agree(t *testing.T, public [32]byte, k *key, message, sig []byte) bool {
	t.Helper()
	want := ed25519.Verify(public[:], message, sig)
	if got := k != nil && k.verify(message, sig); got != want {
		t.Fatalf("key %x, message %x, sig %x: got %v, want %v", public, message, sig, got, want)
	}
	return want
}

func scalarOf(parts ...[]byte) *edwards25519.Scalar {
	sum := sha512.Sum512(slices.Concat(parts...))
	s, _ := edwards25519.NewScalar().SetUniformBytes(sum[:])
	return s
}

// torsion returns the eight points of small order.
func torsion() (points []*edwards25519.Point) {
	raw, _ := hex.DecodeString("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")
	generator, _ := new(edwards25519.Point).SetBytes(raw)
	for p := edwards25519.NewIdentityPoint(); len(points) < 8; p = new(edwards25519.Point).Add(p, generator) {
		points = append(points, p)
	}
	return points
}

// encodings returns a point's canonical encoding, and any other that decodes to it.
func encodings(p *edwards25519.Point) (all [][]byte) {
	canonical := p.Bytes()
	wrapped := slices.Concat([]byte{canonical[0] + 0xed}, bytes.Repeat([]byte{0xff}, 30), []byte{0x7f}) // y plus the prime, if y is small
	for _, candidate := range [][]byte{canonical, wrapped} {
		for _, sign := range []byte{0, 0x80} {
			candidate := append(slices.Clone(candidate[:31]), candidate[31]&0x7f|sign)
			if q, err := new(edwards25519.Point).SetBytes(candidate); err == nil && q.Equal(p) == 1 {
				all = append(all, candidate)
			}
		}
	}
	return all
}

func littleEndian(b []byte) []byte {
	b = slices.Clone(b)
	slices.Reverse(b)
	return b
}

var order, _ = new(big.Int).SetString("7237005577332262213973186563042994240857116359379907606001950938285454250989", 10)

// Keys and nonces of small and of mixed order, in every encoding. Whether such a
// signature holds depends on the hash, so both answers come up.
func TestTorsionAndEncodings(t *testing.T) {
	answers, zero := map[bool]int{}, edwards25519.NewScalar()
	for _, secret := range []*edwards25519.Scalar{zero, scalarOf([]byte("key"))} {
		for _, keyTorsion := range torsion() {
			for _, public := range encodings(new(edwards25519.Point).Add(new(edwards25519.Point).ScalarBaseMult(secret), keyTorsion)) {
				k := newKey([32]byte(public))
				for _, nonce := range []*edwards25519.Scalar{zero, scalarOf(public)} {
					for n, nonceTorsion := range torsion() {
						for _, r := range encodings(new(edwards25519.Point).Add(new(edwards25519.Point).ScalarBaseMult(nonce), nonceTorsion)) {
							message := []byte{byte(n)}
							s := edwards25519.NewScalar().MultiplyAdd(scalarOf(r, public, message), secret, nonce).Bytes()
							answers[agree(t, k.encoded, k, message, slices.Concat(r, s))]++
							plusOrder := new(big.Int).Add(new(big.Int).SetBytes(littleEndian(s)), order)
							answers[agree(t, k.encoded, k, message, slices.Concat(r, littleEndian(plusOrder.FillBytes(make([]byte, 32)))))]++
						}
					}
				}
			}
		}
	}
	if answers[true] < 20 || answers[false] < 20 {
		t.Errorf("too few of one answer to show anything: %v", answers)
	}
}

// Under the identity as key, any S has a valid signature, so each digit and carry can be tried.
func TestEdgeScalars(t *testing.T) {
	k := newKey([32]byte{1})
	scalars := [][]byte{littleEndian(new(big.Int).Sub(order, big.NewInt(1)).Bytes())}
	for octet := range 256 {
		scalars = append(scalars, append(bytes.Repeat([]byte{byte(octet)}, 31), byte(octet%16)), append([]byte{byte(octet)}, make([]byte, 31)...))
	}
	for _, raw := range scalars {
		s, _ := edwards25519.NewScalar().SetCanonicalBytes(raw)
		if !agree(t, k.encoded, k, nil, slices.Concat(new(edwards25519.Point).ScalarBaseMult(s).Bytes(), raw)) {
			t.Fatalf("S = %x is rejected", raw)
		}
	}
}

func TestKeysTurnHotAndStayBounded(t *testing.T) {
	keys, random := NewKeys(), rand.New(rand.NewPCG(1, 1))
	for n := range maxTables + 2 {
		private := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(n)}, 32))
		public, sig := [32]byte(private[32:]), ed25519.Sign(private, nil)
		for use := range usesBeforeTable + 10 {
			if !keys.Verify(public, nil, sig) {
				t.Fatalf("key %d, use %d: rejected", n, use)
			}
		}
		if sig[random.IntN(64)] ^= 1 << random.IntN(8); keys.Verify(public, nil, sig) || !keys.hot.Contains(public) {
			t.Fatalf("key %d is not hot, or accepts an altered signature", n)
		}
	}
	if keys.hot.Len() != maxTables {
		t.Errorf("%d tables", keys.hot.Len())
	}
}

func FuzzAgreesWithStandardLibrary(f *testing.F) {
	for _, p := range torsion() {
		f.Add(p.Bytes(), []byte("m"), append(p.Bytes(), make([]byte, 32)...))
	}
	private := ed25519.NewKeyFromSeed(make([]byte, 32))
	f.Add([]byte(private[32:]), []byte("m"), ed25519.Sign(private, []byte("m")))
	honest := newKey([32]byte(private[32:]))
	f.Fuzz(func(t *testing.T, public, message, sig []byte) {
		// Random bytes are hardly ever a valid signature, so one is made too.
		if !agree(t, honest.encoded, honest, message, ed25519.Sign(private, message)) {
			t.Fatal("an honest signature is rejected")
		}
		if agree(t, honest.encoded, honest, message, sig); len(public) == 32 {
			agree(t, [32]byte(public), newKey([32]byte(public)), message, sig)
		}
	})
}
