package eventfile

import (
	"strings"
	"testing"
)

func TestRowsBetweenStrayQuotesAreNotLostInSilence(t *testing.T) {
	const last, middle = "type,userId,metadata.n\n", "userId;metadata.n;type\n"
	for input, want := range map[string]bool{
		last + "a.b,u,\"5 disk\na.b,v,7 disk\"\n":          true,
		last + "a.b,u,\"\r\na.b,v,x\r\na.b,w,\"\r\n":       true, // ditto marks
		middle + "u;\"big;a.b\nv;small\";a.b\n":            true,
		last + "a.b,u,\"Thanks.\nRed, green, and blue\"\n": false,
		last + "a.b,u,\"a,b,c\"\n":                         false,
		middle + "u;\"one\ntwo;three\";a.b\n":              false,
		"userId,metadata\nu,\"{\n\"\"a\"\":[1,2]}\"\n":     false,
	} {
		got := readAll(t, strings.NewReader(input), Options{})
		if strings.Contains(got, "JOINED_ROWS") != want || strings.Contains(got, "refused") {
			t.Errorf("%q: got %q", input, got)
		}
	}
}
