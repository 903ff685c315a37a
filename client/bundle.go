package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Bundle is claims with their keys and proofs, for checking without a network.
// Whoever made it chose its keys, so they count as observed.
type Bundle struct {
	Version int           `json:"mirBundle"`
	Records []BundleEntry `json:"records"`
	// Related are what the records depend on: retractions, and the originals of copies. They get no verdict.
	Related []BundleEntry `json:"related,omitempty"`
	Keys    []DomainKey   `json:"keys"`
	// Logs holds each registry's log key, by address.
	Logs map[string]string `json:"logs"`
}

// BundleEntry is a record with each registry's proof of it.
type BundleEntry struct {
	Record
	Copies []Copy `json:"copies"`
}

const bundleVersion = 1

// Bundle returns the findings without verdicts, which the reader must reach anew.
func (f Findings) Bundle() Bundle {
	b := Bundle{Version: bundleVersion, Keys: slices.Clone(f.Keys), Logs: map[string]string{}}
	for i := range b.Keys {
		b.Keys[i].Trust = verifier.Observed
	}
	for _, report := range f.Registries {
		if report.Log != nil {
			b.Logs[report.Registry] = report.Log.VerifierKey
		}
	}
	for _, found := range f.Records {
		b.Records = append(b.Records, b.entry(found))
	}
	for _, found := range f.Related {
		b.Related = append(b.Related, b.entry(found))
	}
	for _, found := range slices.Concat(f.Records, f.Related) {
		for _, original := range found.Supersedes {
			b.Related = append(b.Related, b.entry(original))
		}
	}
	return b
}

func (b Bundle) entry(found Found) BundleEntry {
	proven := slices.DeleteFunc(slices.Clone(found.Copies), func(c Copy) bool {
		return c.Proof == nil || b.Logs[c.Registry] == ""
	})
	for i := range proven {
		proven[i].Standing = nil // nothing proves it
	}
	return BundleEntry{Record: found.Record, Copies: proven}
}

// ParseBundle reads a bundle's JSON.
func ParseBundle(text []byte) (b Bundle, err error) {
	if err := json.Unmarshal(text, &b); err != nil {
		return b, fmt.Errorf("the bundle is damaged: %.200w", err)
	}
	if b.Version != bundleVersion {
		return b, fmt.Errorf("the bundle has version %d, but this program reads version %d", b.Version, bundleVersion)
	}
	return b, nil
}

// Verify returns a verdict for each record. One whose proof does not hold is rejected.
// One that is retracted or superseded keeps its result, and gets a warning.
func (b Bundle) Verify(ctx context.Context, v *verifier.Verifier) []verifier.Verdict {
	keys := make(map[keyName]claim.Key, len(b.Keys))
	for _, key := range b.Keys {
		keys[key.name()] = key.key()
	}
	entries := slices.Concat(b.Records, b.Related)
	verdicts := make([]verifier.Verdict, len(entries))
	var checked []relation.Checked
	var indexes []int // in entries, of each that is checked
	for i, entry := range entries {
		c, err := claim.Parse(entry.Claim)
		if err != nil {
			verdicts[i] = verifier.Rejection(err)
			continue
		}
		one := relation.Checked{Claim: c, Key: keys[keyNameOf(c)]}
		verdicts[i] = b.verifyEntry(ctx, v, entry, &one)
		checked = append(checked, one)
		indexes = append(indexes, i)
	}

	for i, r := range relation.Judge(checked, time.Now()) {
		verdict := &verdicts[indexes[i]]
		if r.Warning != "" {
			verdict.Warnings = append(verdict.Warnings, r.Warning)
		}
		if r.StandIn != i && indexes[r.StandIn] < len(b.Records) {
			warning := "superseded by its copy " + checked[r.StandIn].Claim.ID() + "; count only that"
			verdict.Warnings = append(verdict.Warnings, warning)
		}
	}
	return slices.Clip(verdicts[:len(b.Records)])
}

// verifyEntry also completes checked, which comes with the claim and the bundle's key.
func (b Bundle) verifyEntry(
	ctx context.Context, v *verifier.Verifier, entry BundleEntry, checked *relation.Checked,
) verifier.Verdict {
	c := checked.Claim
	verdict := v.VerifyObserved(ctx, c, checked.Key)
	if verdict.Code == claim.DomainMismatch { // its keys are not to be looked up
		return verdict
	}

	// A pinned or discovered key's expiry counts before the one that the bundle gives.
	if found, _, err := v.FindKey(ctx, c.Domain(), c.KeyFingerprint()); err == nil {
		checked.Key = found
		checked.Confirmed = true
	}
	logKey, err := b.checkEntry(entry, c)
	if logKey != "" {
		checked.Arrived, _ = claim.ParseTime(entry.IngestedAt)
	}
	if !verdict.Accepted() {
		return verdict
	}

	warnIfLate(&verdict, checked.Key.Expires, entry.IngestedAt)
	switch {
	case err != nil:
		verdict.Result = verifier.Reject
		verdict.Code = claim.InvalidSignature
		verdict.Message = "the claim is genuine, but its record is not: " + err.Error()
	case logKey == "":
		verdict.Warnings = append(verdict.Warnings, "no proof covers its ingestedAt")
	default:
		verdict.Message += "; arrived " + entry.IngestedAt + " under log key " + logKey
	}
	checked.Accepted = verdict.Accepted()
	return verdict
}

// checkEntry checks every proof, and returns the key of a log that proves the record's time.
func (b Bundle) checkEntry(entry BundleEntry, c *claim.Claim) (logKey string, err error) {
	if !strings.EqualFold(entry.Domain, c.Domain()) {
		return "", errors.New("it names another domain")
	}
	for _, held := range entry.Copies {
		if held.Proof == nil {
			return "", errors.New("a proof is missing")
		}
		if err := held.Proof.Check(b.Logs[held.Registry], c, held.IngestedAt); err != nil {
			return "", err
		}
		if held.IngestedAt == entry.IngestedAt {
			logKey = b.Logs[held.Registry]
		}
	}
	if logKey == "" && len(entry.Copies) > 0 {
		return "", errOtherTime
	}
	return logKey, nil
}
