package claimfile

import (
	"slices"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
)

// recordsPerLine leaves room, in the largest value that can be read, for what is related to them.
const recordsPerLine = 1000

// BundleLines splits a large bundle into several, one to a line, so that verify can stream it.
// Each line has the retractions and originals of its own records.
func BundleLines(whole client.Bundle) (text []byte) {
	if len(whole.Records) <= recordsPerLine {
		return append(httpapi.Marshal(whole), '\n')
	}
	entries := slices.Concat(whole.Records, whole.Related)
	claims := make([]*claim.Claim, len(entries))
	for i, entry := range entries {
		claims[i], _ = claim.Parse(entry.Claim) // only well-formed claims are found
	}

	for start := 0; start < len(whole.Records); start += recordsPerLine {
		end := min(start+recordsPerLine, len(whole.Records))
		part := whole
		part.Records = whole.Records[start:end]
		part.Related = nil
		concerns := relation.Concerning(claims[start:end], claims)
		for i, c := range claims {
			if (i < start || i >= end) && concerns(c) {
				part.Related = append(part.Related, entries[i])
			}
		}
		text = append(append(text, httpapi.Marshal(part)...), '\n')
	}
	return text
}
