package claim

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"testing"
	"time"
	"unicode/utf8"
)

// FuzzSignableMetadata holds the rule for when findDisagreement may be skipped against running it always.
func FuzzSignableMetadata(f *testing.F) {
	numbers := []string{
		"999999999999999", "9007199254740991", "9007199254740992", "-9007199254740992", "1e15", "1e16", "9.1E15",
		"1e21", "0.1234567890123456", "-0",
	}
	for _, number := range numbers {
		f.Add([]byte(`{"a":[{"b":` + number + `}],"c":1}`))
	}
	names := []string{"__proto__", `\u005f_proto__`, "9", "10", "-", "a", "\uFFFF", "😀"}
	for _, one := range names {
		for _, other := range names {
			f.Add([]byte(`{"x":{"` + one + `":1,"` + other + `":2},"y":{}}`))
		}
	}
	f.Fuzz(func(t *testing.T, metadata []byte) {
		got, err := SignableMetadata(metadata)
		r := newReader(metadata)
		defer r.release()
		canonical, unreadable := r.readMetadata()
		if unreadable != nil || r.expectEnd() != nil || r.unwritable != nil || !utf8.Valid(metadata) {
			return
		}
		want := findDisagreement(canonical)
		if fmt.Sprint(err) != fmt.Sprint(want) || err == nil && !bytes.Equal(got, canonical) {
			t.Fatalf("%s: got %s, %v; want %s, %v", metadata, got, err, canonical, want)
		}
	})
}

func TestNothingThatIsReturnedSharesAReadersBuffer(t *testing.T) {
	t.Parallel()
	const metadata = `{"10":1,"9":2}`
	const signable = `{"a":1}`
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	event := Event{"mir.a.b", "a.test", SubjectSHA256("a.test", "u"), time.Now(), []byte(signable)}
	signed, err := Sign(event, private)
	if err != nil {
		t.Fatal(err)
	}
	parsed, err := Parse(signed.JSON())
	if err != nil {
		t.Fatal(err)
	}
	canonical, _ := SignableMetadata([]byte(signable))
	reordered := inSDKOrder([]byte(metadata))
	_, _ = SignableMetadata([]byte(`{"z":0}`))

	got := fmt.Sprintf("%s%s%s%s", signed.Metadata(), parsed.Metadata(), canonical, reordered)
	if want := signable + signable + signable + `{"9":2,"10":1}`; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}
