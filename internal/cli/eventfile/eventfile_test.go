package eventfile

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
)

// readAll returns a line for each event, and one for the error that ends the reading.
func readAll(t *testing.T, input io.Reader, options Options) string {
	var lines []string
	r, err := Open(t.Context(), input, options)
	for err == nil {
		var events []Event
		events, err = r.Next(2)
		for _, e := range events {
			parts := []string{e.Request.Type, e.Request.UserID, e.Request.Timestamp, string(e.Request.Metadata)}
			text := strings.TrimRight(strings.Join(parts, "|"), "|")
			for _, warning := range e.Warnings {
				text += " " + warning.Code
			}
			if e.Err != nil {
				text = "refused: " + e.Err.Error()
			}
			lines = append(lines, fmt.Sprint(e.Line, " ", text))
		}
	}
	if !errors.Is(err, io.EOF) {
		lines = append(lines, "stopped: "+err.Error())
	}
	return strings.Join(lines, "\n")
}

// check reads each input as from a pipe. A wanted line that ends in "…" is a prefix.
func check(t *testing.T, options Options, cases map[string]string) {
	t.Helper()
	for input, want := range cases {
		readers := []io.Reader{io.MultiReader(strings.NewReader(input))}
		if len(input) < 1000 {
			readers = append(readers, iotest.OneByteReader(strings.NewReader(input)))
		}
		for _, r := range readers {
			got := strings.Split(readAll(t, r, options), "\n")
			for i, line := range strings.Split(want, "\n") {
				prefix, open := strings.CutSuffix(line, "…")
				if open && i < len(got) && strings.HasPrefix(got[i], prefix) {
					got[i] = line
				}
			}
			if strings.Join(got, "\n") != want {
				t.Errorf("%.200q:\n got %.500q\nwant %q", input, got, want)
			}
		}
	}
}

func TestEveryWayOfSavingGivesTheSameEvent(t *testing.T) {
	const plain = "type,userId,metadata.City\na.b,007,Köln\n"
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(plain, ",", "\t"))
		return text
	}
	cases := map[string]string{}
	for line, inputs := range map[int][]string{
		2: {
			plain, "\uFEFF" + plain, strings.TrimSpace(plain),
			utf16(unicode.LittleEndian, unicode.UseBOM), utf16(unicode.BigEndian, unicode.IgnoreBOM),
			strings.ReplaceAll(plain, ",", ";"), strings.ReplaceAll(plain, ",", "|"),
			strings.ReplaceAll(plain, ",", " , "),
			strings.ReplaceAll(plain, "\n", "\r\n"), strings.ReplaceAll(plain, "\n", "\r"),
			strings.ReplaceAll(plain, "\n", ",,\n"), plain + ",,\n \n\n" + "\uFEFFTYPE,user_id,metadata.City\n",
			"Metadata.City ,\" User ID\",TYPE\u00a0\n\"Köln\", \"007\" ,a.b\n",
			",type,userId,metadata.City\n,a.b,=\"007\",\"=\"\"Köln\"\"\"\n",
		},
		3: {"sep=:\n" + strings.ReplaceAll(plain, ",", ":"), "[Export] \"May, 2025\n" + plain},
		4: {"Orders;;\n;;\n" + strings.ReplaceAll(plain, ",", ";") + "Orders;;\nsep=;\n"},
		5: {"Domain,shop.test\nSubject,Orders\n\n" + plain},
	} {
		for _, input := range inputs {
			cases[input] = fmt.Sprint(line, ` a.b|007||{"City":"Köln"}`)
		}
	}
	check(t, Options{}, cases)
}

func TestRows(t *testing.T) {
	const note, dated = "userId,metadata.n\n", "userId,timestamp\n"
	long := strings.Repeat("x", sheet.MaxRow)
	check(t, Options{}, map[string]string{
		"userId\nauth0|7;x\n":                                 "2 |auth0|7;x",
		"userId\t\nu,1\t\n":                                   "2 |u,1",
		"type,userId\na.b,u,,\n":                              "2 a.b|u",
		"type,userId\na.b,u\nuserId,type\nv,c.d":              "2 a.b|u\n4 c.d|v",
		"userId,metadata\nu,\"{\"\"n\"\":1}\"":                `2 |u||{"n":1}`,
		note + "u,\"a\r\n\r\n\"\"b\"\"\"\nv,5\"":              `2 |u||{"n":"a\n\n\"b\""}` + "\n" + `5 |v||{"n":"5\""}`,
		note + "u,subject\nv,\n":                              `2 |u||{"n":"subject"}` + "\n3 |v",
		note + "u ,\n\" v\",\n":                               "2 |u PADDED_CELL\n3 | v",
		note + "u,#REF!":                                      `2 |u||{"n":"#REF!"} ERROR_CELL`,
		note + "u,1.2E+11":                                    `2 |u||{"n":"1.2E+11"} ROUNDED_CELL`,
		note + "u,\"a \"":                                     `2 |u||{"n":"a "} PADDED_CELL`,
		note + "e\u0301,":                                     "2 |e\u0301 DECOMPOSED_TEXT",
		dated + "u,":                                          "2 |u EMPTY_CELL",
		dated + "u,01/02/2024 10:00":                          "2 refused: timestamp is a date in a local spelling…",
		dated + "u,45292.5":                                   "2 refused: timestamp is a number…",
		dated + "u,2024-01-02":                                "2 refused: timestamp is a date with no time…",
		note + "u,a,b\nv,":                                    "2 refused: the row has 3 cells…\n3 |v",
		note + "Doe, Jo,":                                     "2 refused: the row has 3 cells…",
		"type,userId\na.b,Doe, Jo":                            "2 refused: the row has 3 cells…",
		note + "u":                                            "2 refused: the row has cells for 1 of…",
		"userId,\nu,x":                                        "2 refused: column 2 has a value but no name…",
		note + "Total,12":                                     "2 refused: this is a row of totals…",
		note + "J\uFFFDrg,":                                   "2 refused: userId holds a NUL or U+FFFD…",
		note + "\"u,1\nv\",2":                                 "2 refused: userId holds a line break…",
		note + "u,\"a\"b\nv,":                                 "2 refused: text follows…\n3 |v",
		"userId,metadata\nu,{n:1}":                            "2 refused: metadata must be a JSON object…",
		note + "u," + long + "\nv,":                           "2 refused: the row is over the limit…\n3 |v",
		note + "u,\"" + long + "\nv,":                         "stopped: line 2: the row is over the limit…",
		note + "u,\"a\nv,b\n":                                 "stopped: line 2: a quote opens…",
		note + "u,\"a\nv,\"b\"\nw,":                           "stopped: line 2: a quote opens…",
		note + "u,\"" + strings.Repeat("v,b\n", 20_000) + `"`: "stopped: line 2: a quote opens…",
		note + "u,\nJ\xf6rg,\nv,":                             "2 |u\nstopped: line 3: the text is not UTF-8…",
	})
}

func TestFilesThatCannotBeRead(t *testing.T) {
	check(t, Options{}, map[string]string{
		"type,userId,amount\n":          `stopped: line 1: unknown column "amount" (column 3); rename…`,
		"\nuserId;timestmp\nu;\n":       `stopped: line 2: unknown column "timestmp" (column 2); did you mean…`,
		"type,u-1001\n":                 "stopped: line 1: column 2 is an unknown column…",
		"userId,User ID\n":              `stopped: line 1: "userId" appears twice…`,
		"type,timestamp\n":              "stopped: line 1: the header has no column userId…",
		"userId,metadata,metadata.a\n":  "stopped: line 1: the header has both…",
		"userId,metadata.\uFFFD\n":      "stopped: line 1: the name of column 2 holds…",
		"a.b,u\ntype,userId\n":          "stopped: line 1: an event stands above the header…",
		"a.b,u\n":                       "stopped: line 1: neither JSON nor CSV…",
		"PK\x03\x04\x14\x00\nuserId\n":  "stopped: it is a workbook…",
		"userId\nu\ntype,userId,what\n": "2 |u\nstopped: line 3: unknown column…",
	})
}

func TestJSON(t *testing.T) {
	const event = `{"userId":7}`
	check(t, Options{}, map[string]string{
		"":                               "",
		"[]":                             "",
		"[\n  " + event + "\n]":          "2 |7",
		event + "\r" + event + "\r":      "1 |7\n2 |7",
		"// x\n" + event:                 "1 refused: column 1: a comment…\n2 |7",
		event + ",\n" + event:            "1 |7\n1 refused: column 13: a trailing comma…\n2 |7",
		"\n {\n\"userId\": 'u'\n}":       "2 refused: line 3, column 11: a single quote…",
		"{\"userId\":\"e\u0301\"}":       "1 |e\u0301 DECOMPOSED_TEXT",
		"  {\"userId\":\"J\xf6rg\"}\n{}": "1 refused: column 15: a byte that is not UTF-8…\n2 ",
	})
}

func TestCodePages(t *testing.T) {
	for name, cases := range map[string]map[string]string{
		"windows-1252": {
			"userId\nJ\xf6rg\x80":     "2 |Jörg€",
			"userId\nJ\xf6rg\nJörg\n": "2 |Jörg\nstopped: line 3: the text is Unicode here…",
		},
		"Shift_JIS": {
			"userId|type\n\x83\x7c|a.b": "2 a.b|ポ",
			"userId\nポ":                 "stopped: line 2: the text is Unicode here…",
		},
		"UTF-8": {"userId\nJörg": "2 |Jörg"},
	} {
		page, err := sheet.ParseCodePage(name)
		if err != nil {
			t.Fatal(err)
		}
		check(t, Options{CodePage: page}, cases)
	}
}

func TestUsersAreReadWhateverTheirDates(t *testing.T) {
	check(t, Options{UsersOnly: true}, map[string]string{"userId,timestamp\nu,01/02/2024\nv,": "2 |u\n3 |v"})
}

func TestAFileThatWouldStopGivesNoEvent(t *testing.T) {
	got := readAll(t, strings.NewReader("userId\nu\nJ\xf6rg"), Options{})
	if !strings.HasPrefix(got, "stopped: line 3") {
		t.Error(got)
	}
}
