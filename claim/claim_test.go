package claim_test

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

var (
	private = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{7}, ed25519.SeedSize))
	key     = claim.Key{Public: claim.PublicKey(private[ed25519.SeedSize:])}
	event   = claim.Event{
		Type: "mir.account.created", Domain: "example.com", Subject: strings.Repeat("ab", 32),
		Time: time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC),
	}
)

func codeOf(err error) claim.Code {
	if cause, ok := errors.AsType[*claim.Error](err); ok {
		return cause.Code
	}
	return ""
}

// plain returns a signed claim without metadata.
func plain(t testing.TB) string {
	c, err := claim.Sign(event, private)
	if err != nil {
		t.Fatal(err)
	}
	return string(c.JSON())
}

func withMetadata(t testing.TB, metadata string) []byte {
	return []byte(`{"metadata":` + metadata + "," + plain(t)[1:])
}

func nested(depth int) string {
	return strings.Repeat(`{"a":`, depth) + "1" + strings.Repeat("}", depth)
}

func TestCanonicalMetadata(t *testing.T) {
	for sent, want := range map[string]string{
		`{ "b" : [ 2, 1 ], "a" : { "z" : null, "y" : true } }`: `{"a":{"y":true,"z":null},"b":[2,1]}`,
		`{"s":"\u003c\/\u0026\u2028\u007f\u00e9"}`:             "{\"s\":\"</&\u2028\x7fé\"}",
		`{"s":"\u0008\u000B\u001F\u0022"}`:                     `{"s":"\b\u000b\u001f\""}`,
		`{"n":[-0,-0.0,0e5,1.50,1E2,1e21,1e-7,1e-400]}`:        `{"n":[0,0,0,1.5,100,1e+21,1e-7,0]}`,
		`{"n":123456789012345678901234567890}`:                 `{"n":123456789012345678901234567890}`,
		`{"a\"":1,"a#":2,"a\n":3,"a":4}`:                       `{"a":4,"a\n":3,"a\"":1,"a#":2}`,
		`{"s":"\ufffd\\ud800"}`:                                "{\"s\":\"\uFFFD\\\\ud800\"}",
		nested(64):                                             nested(64),
	} {
		c, err := claim.Parse(withMetadata(t, sent))
		if err != nil {
			t.Errorf("%s: %v", sent, err)
		} else if got := string(c.Metadata()); got != want {
			t.Errorf("%s: got %s, want %s", sent, got, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	good := plain(t)
	edit := func(old, replacement string) string { return strings.Replace(good, old, replacement, 1) }
	metadata := func(text string) string { return string(withMetadata(t, text)) }
	for code, cases := range map[claim.Code][]string{
		claim.InvalidSchema: {
			"", "null", "[]", good + "{}", good[:len(good)-1], good + strings.Repeat(" ", claim.MaxSize),
			edit(`"mir":1`, `"mir":"1"`), edit(`"mir":1`, `"mir":1.5`), edit(`"mir":1`, `"mir":1,"m\u0069r":1`),
			edit(`"mir":1`, `"Mir":1`), edit(`"mir":1,`, ""), edit(`"example.com"`, "null"),
			edit("example.com", "example.com."), edit("example.com", "-a.com"), edit("example.com", "localhost"),
			edit("example.com", strings.Repeat("a.", 126)+"com"), edit("example.com", `example.com\n`),
			edit("mir.account.created", "mir.account.created.twice"), edit("mir.account.created", "mir.a_b.c"),
			edit(`"sig":"`, `"sig":"\n`), edit("12:00:00Z", "24:00:00Z"),
			metadata("[]"), metadata("null"), metadata(nested(65)), metadata("{\"s\":\"\xff\"}"),
			metadata(`{"a":1,"b":2,"\u0061":3}`), metadata(`{"a":1e400,"a":1}`), metadata(`{"a":1,}`),
			metadata(`{"s":"` + strings.Repeat("é", 2045) + `"}`),
		},
		claim.CanonicalizationError: {
			metadata(`{"n":-1e309}`), metadata(`{"s":"\udc00"}`), metadata(`{"s":"\ud83dx"}`),
			metadata(`{"\ud800":1,"\ud801":2}`),
		},
	} {
		for _, text := range cases {
			if _, err := claim.Parse([]byte(text)); codeOf(err) != code {
				t.Errorf("%.120q: got %v, want %s", text, err, code)
			}
		}
	}
}

func TestParseTakesEveryValidSpelling(t *testing.T) {
	for _, edit := range [][2]string{
		{`"mir":1`, `"mir":1.0`}, {`"type"`, `"\u0074ype"`}, {"example.com", "shop.xn--p1ai"},
		{"example.com", "Example.COM"}, {"mir.account.created", "a.example:x1.y_z"},
	} {
		if _, err := claim.Parse([]byte(strings.Replace(plain(t), edit[0], edit[1], 1))); err != nil {
			t.Errorf("%s: %v", edit[1], err)
		}
	}
}

func TestParseTime(t *testing.T) {
	for text, want := range map[string]string{
		"2026-03-01T13:00:00+01:00":        "2026-03-01T12:00:00Z",
		"2026-03-01T13:30:00+0130":         "2026-03-01T12:00:00Z",
		"2026-03-01T11:00-01":              "2026-03-01T12:00:00Z",
		"2026-03-01t12:00:00.1234567891z":  "2026-03-01T12:00:00.123456789Z",
		"2016-12-31T23:59:60Z":             "2017-01-01T00:00:00Z",
		"2024-02-29T00:00:00Z":             "2024-02-29T00:00:00Z",
		"2026-02-29T00:00:00Z":             "",
		"2026-03-01T12:00:60Z":             "",
		"2026-03-01T12:00:00":              "",
		"2026-03-01T12:00:00.Z":            "",
		"2026-03-01T12:00:00+24:00":        "",
		"2026-03-01T12:00:00+01:":          "",
		"2026-03-01 12:00:00Z":             "",
		"2026-13-01T12:00:00Z":             "",
		"2026-03-01T12:00:00Z (in London)": "",
	} {
		got, err := claim.ParseTime(text)
		if (err != nil) != (want == "") || err == nil && got.Format(time.RFC3339Nano) != want {
			t.Errorf("%s: got %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestSignRefusesWhatVerifiersDisagreeOn(t *testing.T) {
	for metadata, named := range map[string]string{
		`{"rows":{"9":1,"10":2}}`:       "metadata.rows.9",
		`{"-":1,"0":2}`:                 "metadata.0",
		`{"😀":1,"～":2}`:                 "metadata.😀",
		`{"l":[{"__proto__":1}]}`:       "metadata.l.0.__proto__",
		`{"id":9007199254740992}`:       "metadata.id",
		`{"id":[-9007199254740992]}`:    "metadata.id.0",
		`{"id":1e20}`:                   "metadata.id",
		`{"id":9007199254740991}`:       "",
		`{"1":1,"2":{"a":1},"b":"9"}`:   "",
		`{"10":1,"4294967295":2}`:       "",
		`{"l":["__proto__","10","9"]}`:  "",
		`{"a":{"z":1},"b":{"0":1e+21}}`: "",
	} {
		_, err := claim.SignableMetadata([]byte(metadata))
		if (err == nil) != (named == "") || err != nil && !strings.Contains(err.Error(), `"`+named+`"`) {
			t.Errorf("%s: got %v, want it to name %q", metadata, err, named)
		}
	}
}

func TestVerifyTakesBothMemberOrdersAndNoOther(t *testing.T) {
	text := withMetadata(t, `{"b":0,"10":1,"9":2}`)
	c, _ := claim.Parse(text)
	for order, want := range map[string]bool{
		`{"10":1,"9":2,"b":0}`: true, `{"9":2,"10":1,"b":0}`: true, `{"b":0,"10":1,"9":2}`: false,
	} {
		signed := bytes.Replace(c.Canonical(), c.Metadata(), []byte(order), 1)
		err := c.VerifyFunc(func(message, _ []byte) bool { return bytes.Equal(message, signed) })
		if (err == nil) != want {
			t.Errorf("signed as %s: got %v", order, err)
		}
	}
}

// The expected values come from sha256sum and openssl dgst -hmac.
func TestSubjects(t *testing.T) {
	if got := claim.SubjectSHA256("example.com", "u-1"); got != "f62fcf1519a13500b85b3130d617a1fa071e5c7ff6b407392acf7c746f2292b9" {
		t.Errorf("SHA-256: got %s", got)
	}
	if got := claim.SubjectHMAC([]byte("secret"), "example.com", "u-1"); got != "dd0a80a31017f8b5c2e758521121fc4038a8b34090e07667dfba59f8e37edc09" {
		t.Errorf("HMAC: got %s", got)
	}
}

func Example() {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	signed, err := claim.Sign(claim.Event{
		Type:     "mir.transaction.completed",
		Domain:   "example.com",
		Subject:  claim.SubjectHMAC([]byte("a secret that never changes"), "example.com", "user-42"),
		Time:     time.Now(),
		Metadata: []byte(`{"total": 1999, "currency": "EUR"}`),
	}, private)
	if err != nil {
		panic(err)
	}

	received, err := claim.Parse(signed.JSON())
	if err != nil {
		panic(err)
	}
	key := claim.Key{Public: claim.PublicKey(private.Public().(ed25519.PublicKey))}
	fmt.Println(string(received.Metadata()), received.Verify(key))
	// Output: {"currency":"EUR","total":1999} <nil>
}
