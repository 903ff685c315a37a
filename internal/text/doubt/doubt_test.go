package doubt_test

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/text/doubt"
)

const uuid = "550e8400-e29b-41d4-a716-446655440000"

func TestUserID(t *testing.T) {
	for want, ids := range map[string][]string{
		doubt.PlaceholderID: {
			"undefined", "NULL", "Null", "nil", "<nil>", "None", "nan", "NaT", "<NA>", "NA", "N/A", `\N`, "(null)",
			"#N/A", "#REF!", "[object Promise]", "<no value>", "%!s(<nil>)", "Array", "System.DBNull", "false",
			"Optional.empty", "<app.User object at 0x7f00>", "#<User:0x0001>", "{{ user.id }}", "${userId}", "{id}",
			"00000000-0000-0000-0000-000000000000", "{00000000-0000-0000-0000-000000000000}", `""`, "{}", "-",
			" null\n", `"null"`, "\u200b", "user-undefined", "auth0|null", "user_None", "$userId",
		},
		doubt.DamagedID: {
			"88 ", "\t88", "88\n", "\ufeff88", "88\u00a0", "\u200b88", "88\u200e", "88\x00", "\u316488", "8\u200b8",
			"j\ufffdrg", "ï»¿88", "88.0", "88.000", "88,0", "1.23457E+17", "1,23457E+17", "1e+21", "1.2345678E7",
			`"88"`, "b'88'", "Optional[88]",
		},
		"": {
			"nullable-7", "Nancy", "Nan", "Nat", "Nil", "nonesuch", "dev-null", "jane.null", "undefined-behaviour",
			"1.2.3", "10.0.0.0", "1.10", "12e345", "0", "007", "-7", "42", uuid, "{" + uuid + "}", "Mary Ann",
			"01ARZ3NDEKTSV4RRFFQ69G5FAV", "auth0|5f7c8ec7", "O'Brien", "jörg",
			"山田", "❤️", "می\u200cخواهم",
			"00000000-0000-0000-0000-000000000001", "gid://shopify/Customer/7", "<jo@example.com>", "_x", "x",
		},
	} {
		for _, id := range ids {
			if got := doubt.UserID(id).Code; got != want {
				t.Errorf("%+q: got %q, want %q", id, got, want)
			}
		}
	}
}

func TestSubject(t *testing.T) {
	hash := func(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }
	Equal(t, "zeros", doubt.Subject(strings.Repeat("0", 64)).Code, doubt.PlaceholderID)
	Equal(t, "of nothing", doubt.Subject(hash("")).Code, doubt.PlaceholderID)
	Equal(t, "of a user", doubt.Subject(hash("u-1")).Code, "")
}

func TestPlainHashed(t *testing.T) {
	for want, ids := range map[string][]string{
		doubt.ShortID: {
			"bob", "cus_NffrFeUfNV2Hib", "507f1f77bcf86cd799439011", "customer-000000000042", "山田太郎の口座番号",
		},
		"": {
			uuid, strings.ReplaceAll(uuid, "-", ""), "01ARZ3NDEKTSV4RRFFQ69G5FAV", "V1StGXR8_Z5jdHi6B-myT",
			"user_" + uuid, "tz4a98xxat96iws9zmbrgj3a",
		},
	} {
		for _, id := range ids {
			Equal(t, id, doubt.PlainHashed(id).Code, want)
		}
	}
}

func TestTimestamp(t *testing.T) {
	for want, texts := range map[string][]string{
		doubt.UnsetDate: {
			"1970-01-01T00:00:00Z", "1970-01-01T00:00:00+09:00", "1969-12-31T19:00:00Z", "1969-12-31T23:59:59Z",
			"1970-01-20T03:04:05.678Z", "1899-12-30T00:00:00-05:00", "1899-12-31T00:00:00Z", "1899-12-29T23:50:39Z",
			"1900-01-01T00:00:00Z", "1904-01-01T00:00:00Z", "1601-01-01T01:00:00Z", "1753-01-01T00:00:00Z",
			"1000-01-01T00:00:00Z", "1901-12-13T20:45:52Z", "1980-01-01T00:00:00+05:30", "1980-01-06T00:00:00Z",
			"2001-01-01T00:00:00Z", "2001-01-01T00:00:00-08:00", "0026-03-01T10:00:00Z",
		},
		"": {
			"1969-07-20T20:17:40Z", "1970-06-01T00:00:00Z", "1912-04-15T00:00:00Z", "1980-01-03T00:00:00Z",
			"1999-12-31T23:59:59Z", "2000-01-01T00:00:00Z", "2001-01-01T09:41:07Z", "2001-01-01T12:00:00Z",
			"2001-01-02T00:00:00Z", "2020-01-01T00:00:00Z", "1895-05-05T00:00:00Z",
		},
	} {
		for _, text := range texts {
			Equal(t, text, doubt.Timestamp(Must(claim.ParseTime(text))(t)).Code, want)
		}
	}
}

// found lists the doubts about metadata as "CODE member".
func found(object string, allowPII ...string) string {
	var list []string
	for _, d := range doubt.Metadata([]byte(object), allowPII) {
		list = append(list, d.Code+" "+d.Member)
	}
	return strings.Join(list, ", ")
}

func TestNumbers(t *testing.T) {
	for want, numbers := range map[string][]string{
		"FRAGILE_NUMBER metadata.n": {
			"1e21", "-6.02E23", "1000000000000000000000.0", "3.14159265358979323846", "1e-400", "1234567890123.456789",
			"[1,1e30,1e31]",
		},
		"": {
			"19.90", "0.30000000000000004", "1.0", "-0.0", "1e3", "1.50E+2", "1e-7", "9007199254740991", "0e99",
			"19.900000000000000000000", "0.000000000000000000012", `"1e21"`,
		},
	} {
		for _, number := range numbers {
			Equal(t, number, found(`{"n":`+number+`}`), want)
		}
	}
}

func TestEncodedPersonalData(t *testing.T) {
	std := func(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }
	url := func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	for want, values := range map[string][]string{
		"PERSONAL_DATA metadata.v": {
			"/call?n=%2b442079460958", "n=%2B44+20+7946+0958", "jo%2540example.com", "jo%40example%2Ecom",
			"078%2D05%2D1120", `{"to":"jo\u0040example.com"}`, `\u002b442079460958`, `jo\x40example.com`,
			"jo&#64;example.com", "jo&commat;example.com", "&#x2b;442079460958", "jo=40example.com", "jo＠example.com",
			std("jo@example.com"), std("+442079460958"), std("is it ??? >>> jo@example.com"),
			"https://shop.test/u/" + url("jörg@example.com") + "/x", hex.EncodeToString([]byte("jo@example.com")),
			url(`{"alg":"none"}`) + "." + url(`{"sub":"jo\u0040example.com"}`) + ".",
			"https://shop.test/?phone=4155550132&a=1", `{"dob": "1990-04-01"}`,
		},
		"": {
			"https://shop.test/a%20b?q=c%2B%2B&n=12345678901", "100%", "%2B1500.0000", "R&amp;D", `C:\users\x`,
			std("an ordinary sentence"), uuid, "icon%402x.png", `{"phoneModel":"8310"}`, "t=10%3A00%3A00%2B01%3A00",
		},
	} {
		for _, value := range values {
			Equal(t, value, found(fmt.Sprintf(`{"v":%q}`, value)), want)
		}
	}
}

func TestPersonalMemberNames(t *testing.T) {
	for object, member := range map[string]string{
		`{"customerPhone":4155550132}`:            "customerPhone",
		`{"PHONE_NO":"020 7946 0958"}`:            "PHONE_NO",
		`{"a":{"phones":["415.555.0132"]}}`:       "a.phones",
		`{"mobile":{"number":"07700900123"}}`:     "mobile.number",
		`{"e-mail":"jo at example dot com"}`:      "e-mail",
		`{"userSSN":"078051120"}`:                 "userSSN",
		`{"date_of_birth":"1 April 1990"}`:        "date_of_birth",
		`{"dob":"1990-04-01T00:00:00Z"}`:          "dob",
		`{"lastName":"Ng"}`:                       "lastName",
		`{"shipping_address":"221B Baker St"}`:    "shipping_address",
		`{"iban":"DE89 3704 0044 0532 0130 00"}`:  "iban",
		`{"ip":"203.0.113.7"}`:                    "ip",
		`{"seen":{"jo%2540example.com":{"n":1}}}`: "seen",
	} {
		Equal(t, object, found(object), "PERSONAL_DATA metadata."+member)
		Equal(t, "exempt", found(object, member), "")
	}
	for _, object := range []string{
		`{"emailVerified":true}`, `{"email":true}`, `{"email":"bounced"}`, `{"phone":null}`, `{"phone":""}`,
		`{"phoneModel":"SM-1234567"}`, `{"microphone":"12345678"}`, `{"hotel":12345678}`, `{"mobile":1}`,
		`{"phone":{"price":1299000}}`, `{"ssn":"***-**-1120"}`, `{"cardNumber":"**** 4242"}`, `{"name":"Blue mug"}`,
		`{"full_name":"golang/go"}`, `{"address":"0x52908400098527886E0F7030069857D2E4169EE7"}`, `{"zip":"94107"}`,
		`{"verifiedPhone":"2026-01-01T10:00:00Z"}`, `{"ip":"10.0.0.1"}`, `{"channel":"email"}`, `{}`, `{"":[[],{}]}`,
	} {
		Equal(t, object, found(object), "")
	}
}

func TestTheWarningsAboutOneEventAreFewAndShort(t *testing.T) {
	long := strings.Repeat("x", 3000)
	doubts := doubt.Metadata([]byte(`{"`+long+`":1e30,"b":1e30,"c":1e30,"d":1e30,"e":1e30,"tel":"5550132"}`), nil)
	Equal(t, "doubts", len(doubts), 5)
	Equal(t, "the last", doubts[4].Code, doubt.PersonalData)
	Equal(t, "short", len(doubts[0].Message) < 400, true)
}

func TestRandomIDsRaiseNoDoubt(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for range 20_000 {
		var raw [24]byte
		_, _ = random.Read(raw[:])
		for _, id := range []string{
			hex.EncodeToString(raw[:4]), hex.EncodeToString(raw[:]), base64.StdEncoding.EncodeToString(raw[:]),
			base64.RawURLEncoding.EncodeToString(raw[:9]),
		} {
			Equal(t, id, doubt.UserID(id).Code+found(`{"id":"`+id+`"}`), "")
		}
	}
}

func BenchmarkOrdinaryEvent(b *testing.B) {
	metadata := []byte(`{"orderId":"` + uuid + `","total":19.90,"currency":"EUR","emailVerified":true}`)
	when := time.Date(2026, time.February, 16, 15, 30, 0, 0, time.UTC)
	b.ReportAllocs()
	for b.Loop() {
		doubt.UserID(uuid)
		doubt.Timestamp(when)
		doubt.Metadata(metadata, nil)
	}
}
