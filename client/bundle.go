package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Bundle is claims with their keys and proofs, for checking without a network.
// Whoever made it chose its keys, so they count as observed.
type Bundle struct {
	Version int           `json:"mirBundle"`
	Records []BundleEntry `json:"records"`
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
		proven := slices.DeleteFunc(slices.Clone(found.Copies), func(c Copy) bool {
			return c.Proof == nil || b.Logs[c.Registry] == ""
		})
		for i := range proven {
			proven[i].Standing = nil // nothing proves it
		}
		b.Records = append(b.Records, BundleEntry{Record: found.Record, Copies: proven})
	}
	return b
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
func (b Bundle) Verify(ctx context.Context, v *verifier.Verifier) []verifier.Verdict {
	keys := make(map[keyName]claim.Key, len(b.Keys))
	for _, key := range b.Keys {
		keys[key.name()] = key.key()
	}
	verdicts := make([]verifier.Verdict, len(b.Records))
	for i, entry := range b.Records {
		verdicts[i] = b.verifyEntry(ctx, v, keys, entry)
	}
	return verdicts
}

func (b Bundle) verifyEntry(
	ctx context.Context, v *verifier.Verifier, keys map[keyName]claim.Key, entry BundleEntry,
) verifier.Verdict {
	c, err := claim.Parse(entry.Claim)
	if err != nil {
		return verifier.Rejection(err)
	}
	key := keys[keyNameOf(c)]
	verdict := v.VerifyObserved(ctx, c, key)
	if !verdict.Accepted() {
		return verdict
	}

	// A pinned or discovered key's expiry counts before the one that the bundle gives.
	if found, _, err := v.FindKey(ctx, c.Domain(), c.KeyFingerprint()); err == nil {
		key = found
	}
	warnIfLate(&verdict, key.Expires, entry.IngestedAt)

	logKey, err := b.checkEntry(entry, c)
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
