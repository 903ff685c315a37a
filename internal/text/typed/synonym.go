package typed

import "slices"

// Meant returns the known member, parameter or column that name is another word for, or else a [Misspelling] of.
func Meant(name string, known []string) (meant string, found bool) {
	if synonym := synonymIn(known, name); synonym != "" {
		return synonym, true
	}
	return Misspelling(name, known)
}

// synonymIn returns the known name for what other APIs call name, or "".
func synonymIn(known []string, name string) string {
	var meanings []string
	switch letters(name) {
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
