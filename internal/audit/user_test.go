package audit

import "testing"

func TestTheUserComesFromTheUID(t *testing.T) {
	t.Setenv("USER", "someone-else")
	const passwd = "#old:x:1000:0\nroot:x:0:1000::/root:/bin/sh\n\nalice:x:1000:1000::/home/alice:/bin/sh\n"
	for want, got := range map[string]string{
		"alice":                  withSudo(nameOf(1000, passwd), ""),
		"100":                    withSudo(nameOf(100, passwd), ""),
		"root (sudo: alice)":     withSudo(nameOf(0, passwd), "alice"),
		`0 (sudo: a\u000aforge)`: withSudo(nameOf(0, ""), "a\nforge"),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
