package claim_test

import (
	"encoding/base64"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

func document(keys ...claim.Key) string { return string(claim.Document{Keys: keys}.JSON()) }

func TestDocumentSkipsOnlyTheBadEntry(t *testing.T) {
	good := document(key)
	entry := strings.TrimSuffix(strings.TrimPrefix(good, `{"keys": [`), "]}\n")
	smallOrder := claim.PublicKey{1}
	for bad, reason := range map[string]string{
		strings.Replace(entry, "Ed25519", "RS256", 1):                                  "alg",
		strings.Replace(entry, key.Public.Fingerprint(), strings.Repeat("0", 64), 1):   "fingerprint",
		strings.Replace(entry, "null", `"soon"`, 1):                                    "expires",
		strings.Replace(entry, key.Public.String(), smallOrder.String(), 1):            "small-order",
		strings.Replace(entry, key.Public.String(), key.Public.String()[:42]+"\\n", 1): "32 bytes",
		"7": "object",
	} {
		doc, err := claim.ParseDocument([]byte(`{"keys":[` + bad + "," + entry + "]}"))
		if err != nil || len(doc.Keys) != 1 || len(doc.Skipped) != 1 || !strings.Contains(doc.Skipped[0], reason) {
			t.Errorf("%s: got %+v, %v", reason, doc, err)
		}
	}
}

func TestDocumentKeepsTheEarliestExpiryOfARepeatedKey(t *testing.T) {
	expiring := claim.Key{Public: key.Public, Expires: event.Time}
	for _, text := range []string{document(key, expiring), document(expiring, key)} {
		if doc, _ := claim.ParseDocument([]byte(text)); len(doc.Keys) != 1 || !doc.Keys[0].Expires.Equal(event.Time) {
			t.Errorf("got %+v", doc)
		}
	}
}

func TestHandWrittenDates(t *testing.T) {
	text := strings.NewReplacer("0001-01-01T00:00:00Z", "last spring", "null", `"2026-03-01 12:00:00Z"`).Replace(document(key))
	doc, _ := claim.ParseDocument([]byte(text))
	if len(doc.Keys) != 1 || !doc.Keys[0].Expires.Equal(event.Time) || len(doc.Warnings) != 1 {
		t.Errorf("got %+v", doc)
	}
}

func TestWhatIsNoDocument(t *testing.T) {
	tooMany := `{"keys":[` + strings.Repeat("0,", claim.MaxDocumentKeys) + "0]}"
	for _, text := range []string{"", "<html>", "{}", `{"keys":null}`, `{"keys":{}}`, "[]", tooMany} {
		if _, err := claim.ParseDocument([]byte(text)); err == nil {
			t.Errorf("%.40q was taken for a key document", text)
		}
	}
}

func TestTXTInBothEncodings(t *testing.T) {
	for _, value := range []string{key.Public.TXT(), "mir-key=" + base64.StdEncoding.EncodeToString(key.Public[:])} {
		if got, ok := claim.ParseTXT(value); !ok || got != key.Public {
			t.Errorf("%s: got %v, %v", value, got, ok)
		}
	}
	if _, ok := claim.ParseTXT("v=spf1 -all"); ok {
		t.Error("an unrelated value was taken for a key")
	}
}

func FuzzDocument(f *testing.F) {
	f.Add([]byte(document(claim.Key{Public: key.Public, Created: event.Time, Expires: event.Time.Add(time.Hour)})))
	f.Fuzz(func(t *testing.T, data []byte) {
		doc, err := claim.ParseDocument(data)
		if err != nil {
			return
		}
		if again, err := claim.ParseDocument(doc.JSON()); err != nil || !reflect.DeepEqual(again.Keys, doc.Keys) {
			t.Fatalf("%q does not survive a round trip: %+v, %v", data, again, err)
		}
	})
}

func FuzzTXT(f *testing.F) {
	f.Add(key.Public.TXT())
	f.Fuzz(func(t *testing.T, value string) {
		if public, ok := claim.ParseTXT(value); ok {
			if again, ok := claim.ParseTXT(public.TXT()); !ok || again != public {
				t.Fatalf("%q does not survive a round trip", value)
			}
		}
	})
}
