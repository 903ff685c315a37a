package httpapi

import (
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

// plainName is compiled on first use, as that would take 5 ms of every command's start.
var plainName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[\pL_ -][\pL_ -]{0,39}$`) })

// unknownName refuses a member or parameter. It suggests another only with good reason:
// a wrong suggestion, once followed, is signed for good.
func unknownName(kind, name string, known []string) error {
	advice := "the known ones are: " + strings.Join(known, ", ")
	if slices.Contains(known, "metadata") {
		advice = `data of your own belongs under "metadata", and ` + advice
	}
	written := []byte(name)
	for i := range name {
		if unreadable := typo.Unreadable(written[i:]); unreadable != "" {
			return Invalid("", "unknown %s: its name holds %s; remove that", kind, unreadable)
		}
	}
	if !plainName().MatchString(name) { // it may be a misplaced user ID
		return Invalid("", "unknown %s; %s", kind, advice)
	}

	meant, found := typed.Meant(name, known)
	switch {
	case found:
		return Invalid(name, "unknown %s %q; did you mean %q?", kind, name, meant)
	case len(known) == 0:
		advice = "this route takes none"
	case name == "requests" && slices.Contains(known, "metadata"):
		advice = "a batch goes to /v1/sign/batch"
	case kind == "member" && len(known) == 1:
		advice = `this route takes a batch, as {"` + known[0] + `": […]}`
	}
	return Invalid(name, "unknown %s %q; %s", kind, name, advice)
}
