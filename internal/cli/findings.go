package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func (a *app) printFound(findings client.Findings, fingerprint string) {
	for _, key := range findings.Keys {
		if !strings.EqualFold(key.Public.Fingerprint(), fingerprint) {
			continue
		}
		if key.Trust == verifier.Observed {
			a.printf("%s: only a registry says that it had this key (%s)", key.Domain, key.Trust)
		} else {
			a.printf("%s: publishes this key (%s); expires %s",
				key.Domain, key.Trust, when(httpapi.OrNull(key.Expires)))
		}
	}
	for _, found := range findings.Records {
		c, _ := claim.Parse(found.Claim) // only well-formed claims are found
		result := string(found.Verdict.Result)
		if found.Retracted != nil && found.Verdict.Accepted() {
			result = "RETRACTED"
		}
		a.printf("%s %s %s %s %s", result, when(new(c.Time())), c.Domain(), c.Type(), found.ClaimID)
		a.printf("  %s", explainVerdict(found.Verdict))
		if found.Retracts != "" {
			a.printf("  is a retraction of %s", found.Retracts)
		}
		for _, original := range found.Supersedes {
			a.printf("  stands in for %s, which arrived %s", original.ClaimID, original.IngestedAt)
		}
		if c.Metadata() != nil {
			a.printf("  metadata %s", c.Metadata())
		}
		for _, held := range found.Copies {
			proof := "proven"
			if held.Proof == nil {
				proof = "not proven"
			}
			a.printf("  arrived %s at %s (%s)", held.IngestedAt, held.Registry, proof)
			if s := held.Standing; s != nil && s.IngestedBefore != nil {
				a.printf("    standing there: %s", s.Message)
			}
		}
	}
	if fingerprint == "" || len(findings.Records) > 0 {
		a.printf("%s found.", count(len(findings.Records), "claim"))
	}
	a.printStanding(findings.Records)
}

// printStanding says how many events to count, where retractions make that differ from what was accepted.
func (a *app) printStanding(records []client.Found) {
	var standing, retracted, retractions int
	for _, found := range records {
		switch {
		case found.Stands():
			standing++
		case found.Retracted != nil:
			retracted++
		case found.Retracts != "":
			retractions++
		}
	}
	if retracted+retractions > 0 {
		a.printf("Of these: %d standing, %d retracted, %s.", standing, retracted, count(retractions, "retraction"))
	}
}

func (a *app) printRemarks(reports []client.Report) {
	for _, r := range reports {
		a.sayRemarks("warning", r.Registry, r.Warnings)
		a.sayRemarks("FAULT", r.Registry, r.Faults)
		if slices.ContainsFunc(r.Faults, func(remark client.Remark) bool { return remark.Kind == client.KeyChanged }) {
			a.sayf("hint: if its operator has announced a restore, run this once with --forget")
		}
	}
}

func (a *app) sayRemarks(label, registry string, remarks []client.Remark) {
	const shown = 20
	for _, remark := range remarks[:min(len(remarks), shown)] {
		what := strings.TrimSpace(fmt.Sprint(remark.Kind, " ", remark.ClaimID))
		a.sayf("%s: %s: %s: %s", label, registry, what, remark.Message)
	}
	if len(remarks) > shown {
		a.sayf("%s: %s: %d more; --json lists all", label, registry, len(remarks)-shown)
	}
}
