package httpapi

import (
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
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
	if i := strings.IndexFunc(name, isInvisible); i >= 0 {
		return Invalid("", "unknown %s: its name holds %s; remove that", kind, describeCharacter([]byte(name[i:])))
	}
	if !plainName().MatchString(name) { // it may be a misplaced user ID
		return Invalid("", "unknown %s; %s", kind, advice)
	}

	meant, found := typed.Misspelling(name, known)
	if synonym := synonymIn(known, name); synonym != "" {
		meant, found = synonym, true
	}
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

// synonymIn returns the known name for what other APIs call name, or "".
func synonymIn(known []string, name string) string {
	var meanings []string
	switch typed.Letters(name) {
	case "time", "date", "datetime", "ts", "at", "when", "created", "createdat", "createdon", "createddate",
		"createdtime", "occurred", "occurredat", "occurredon", "happenedat", "eventtime", "eventdate",
		"eventtimestamp":
		meanings = []string{"timestamp"}
	case "user", "uid", "customer", "customerid", "accountid", "memberid", "distinctid", "userid":
		meanings = []string{"userId", "subject"}
	case "sub", "subjecthash", "subjectid":
		meanings = []string{"subject"}
	case "event", "eventtype", "eventname", "claimtype", "kind", "action":
		meanings = []string{"type"}
	case "meta", "data", "properties", "props", "attributes", "payload", "extra":
		meanings = []string{"metadata"}
	case "idempotency", "idempotencyid", "idempotencytoken", "dedupekey", "dedupkey":
		meanings = []string{"idempotencyKey"}
	case "issuer", "host", "hostname", "site":
		meanings = []string{"domain"}
	case "events", "items", "batch", "records", "ids":
		meanings = []string{"requests", "claims", "claimIds"}
	case "from", "start":
		meanings = []string{"since", "after"}
	case "to", "until", "end":
		meanings = []string{"before"}
	case "sort", "orderby":
		meanings = []string{"order"}
	case "perpage", "pagesize", "count":
		meanings = []string{"limit"}
	case "page", "offset", "pagetoken":
		meanings = []string{"cursor"}
	}
	for _, meaning := range meanings {
		if slices.Contains(known, meaning) {
			return meaning
		}
	}
	return ""
}
