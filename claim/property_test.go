package claim_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
)

// spelling is one JSON value, written canonically and in some other way.
type spelling struct{ canonical, other string }

func spellString(s string) spelling {
	short := map[rune]string{'"': `\"`, '\\': `\\`, '\b': `\b`, '\f': `\f`, '\n': `\n`, '\r': `\r`, '\t': `\t`}
	var canonical, escaped strings.Builder
	for _, r := range s {
		switch {
		case short[r] != "":
			canonical.WriteString(short[r])
		case r < 0x20:
			fmt.Fprintf(&canonical, `\u%04x`, r)
		default:
			canonical.WriteRune(r)
		}
		for _, unit := range utf16.Encode([]rune{r}) {
			fmt.Fprintf(&escaped, `\u%04X`, unit)
		}
	}
	return spelling{`"` + canonical.String() + `"`, `"` + escaped.String() + `"`}
}

func drawObject(t *rapid.T, depth int) spelling {
	members := map[string]spelling{}
	for _, name := range rapid.SliceOfN(rapid.StringN(0, 3, -1), 0, 4).Draw(t, "names") {
		members[name] = drawValue(t, depth+1)
	}
	var canonical, other []string
	for _, name := range slices.Sorted(maps.Keys(members)) {
		canonical = append(canonical, spellString(name).canonical+":"+members[name].canonical)
		other = append(other, spellString(name).other+" :\t"+members[name].other)
	}
	other = rapid.Permutation(other).Draw(t, "order")
	return spelling{"{" + strings.Join(canonical, ",") + "}", "{\r\n" + strings.Join(other, " ,") + " }"}
}

func drawValue(t *rapid.T, depth int) spelling {
	switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
	case kind == 0 && depth < 3:
		return drawObject(t, depth)
	case kind == 1 && depth < 3:
		item := drawValue(t, depth+1)
		return spelling{"[null," + item.canonical + "]", "[ null , " + item.other + "]"}
	case kind == 2:
		n := strconv.Itoa(int(rapid.Int32().Draw(t, "number")))
		return spelling{n, n + rapid.SampledFrom([]string{"", ".0", "e0", ".00E+0"}).Draw(t, "suffix")}
	}
	return spellString(rapid.StringN(0, 5, -1).Draw(t, "text"))
}

func TestEverySpellingHasOneCanonicalForm(t *testing.T) {
	need.FixedSeed(t)
	head := plain(t)[1:]
	rapid.Check(t, func(t *rapid.T) {
		metadata := drawObject(t, 0)
		c, err := claim.Parse([]byte(`{"metadata":` + metadata.other + "," + head))
		if err != nil || string(c.Metadata()) != metadata.canonical {
			t.Fatalf("%s: got %v, %v; want %s", metadata.other, c, err, metadata.canonical)
		}
	})
}

func TestNoChangedByteChangesWhatVerifies(t *testing.T) {
	need.FixedSeed(t)
	rapid.Check(t, func(t *rapid.T) {
		event := event
		event.Metadata = []byte(drawObject(t, 0).other)
		signed, err := claim.Sign(event, private)
		if err != nil {
			t.Skip("verifiers would disagree on it")
		}
		text := signed.JSON()
		if c, err := claim.Parse(text); err != nil || c.Verify(key) != nil {
			t.Fatalf("%s does not verify: %v", text, err)
		}
		text[rapid.IntRange(0, len(text)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "flip")
		if c, err := claim.Parse(text); err == nil && c.Verify(key) == nil && !bytes.Equal(c.JSON(), signed.JSON()) {
			t.Fatalf("%s verifies, though altered", text)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(plain(f)))
	f.Add(withMetadata(f, `{"9":[1.0,"\ud83d\ude00"],"10":{"__proto__":null}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := claim.Parse(data)
		if err != nil {
			if codeOf(err) == "" {
				t.Fatalf("error without a code: %v", err)
			}
			return
		}
		again, err := claim.Parse(c.JSON())
		if err != nil || !bytes.Equal(again.Canonical(), c.Canonical()) || again.ID() != c.ID() {
			t.Fatalf("%q does not survive a round trip: %v", data, err)
		}
		_ = c.Verify(key) // must not panic
	})
}

// FuzzCanonicalForm holds the canonical form against another JSON parser.
func FuzzCanonicalForm(f *testing.F) {
	f.Add(`{"b":[1e3,-0.0,"\u0000\/"],"a":{"😀":1,"～":2.5}}`)
	f.Fuzz(func(t *testing.T, metadata string) {
		var sent, signed any
		c, err := claim.Parse(withMetadata(t, metadata))
		if err != nil || json.Unmarshal([]byte(metadata), &sent) != nil {
			return
		}
		if err := json.Unmarshal(c.Metadata(), &signed); err != nil || !reflect.DeepEqual(sent, signed) {
			t.Fatalf("%q became %q: %v", metadata, c.Metadata(), err)
		}
	})
}
