package pii

import "testing"

func TestKind(t *testing.T) {
	for want, texts := range map[string][]string{
		"an e-mail address": {
			"jo@example.com", "Jo <JO+x@Mail.Example.CO.UK>", "write to jo@shop.test.", "mailto:a@163.com", "jörg@bücher.de",
			"jo%40example.org", "иван@пример.рф", "a@b.io", "x@firm.co.za",
		},
		"a phone number":           {"+14155552671", "call +44 20 7946 0958 today", "tel:+1-415-555-2671", "+1 (415) 555.2671", "+49 30/901820", "+33\u00a01\u00a023456789"},
		"a social security number": {"123-45-6789", "SSN: 078-05-1120.", "123 45 6789"},
		"": {
			"ORD-123-45-6789", "112-3456789-0123456", "123456789", "2026-02-16", "550e8400-e29b-41d4-a716-446655440000",
			"pkg@1.2.3", "@scope/pkg@latest", "pkg@1.2.3-beta.rc", "pkg@v1.2.3.zip", "icon@2x.png", "logo@1.5x.ai", "hero@dark.webp",
			"image@sha256:abc", "@handle", "git@github.com:a/b.git", "2026-02-16T15:30:00+01:00", "2026-02-16 15:30:00 +0100", "1.0.0+20130313144700",
			"+1500", "+1234567.89", "1e+21", "ab+12345678cd==", "000-12-3456", "5 + 3",
		},
	} {
		for _, text := range texts {
			if got := Kind(text); got != want {
				t.Errorf("%q: got %q, want %q", text, got, want)
			}
		}
	}
}

func TestFindNamesTheMemberAndNeverTheData(t *testing.T) {
	for object, want := range map[string]string{
		`{"a":[{"b":"jo@example.com"}]}`:       "metadata.a.b",
		`{"a":"jo\u0040example.com"}`:          "metadata.a",
		`{"a":{"jo@example.com":1}}`:           "metadata.a",
		`{"support":{"to":["x@example.com"]}}`: "",
		`{"supporter":"x@example.com"}`:        "metadata.supporter",
	} {
		if got, _ := Find([]byte(object), []string{"support"}); got != want {
			t.Errorf("%s: got %q, want %q", object, got, want)
		}
	}
}

func TestGuessable(t *testing.T) {
	for id, want := range map[string]bool{
		"42": true, "-7": true, "(415) 555-2671": true, "a@example.com": true,
		"u_8f3a91": false, "12345678-1234-1234-1234-123456789012": false,
	} {
		if got := Guessable(id) != ""; got != want {
			t.Errorf("%q: got %v", id, got)
		}
	}
}
