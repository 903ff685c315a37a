// Package trail says who asked for a claim, and selects claims by that. No public route shows it.
package trail

// Asker is a token or a command. Its number is stored with each claim, and so never changes.
// A copy has the negative number of its original's asker.
type Asker int64

// The askers that are no token.
const (
	// Unrecorded is what a release without a trail stores.
	Unrecorded Asker = 0
	// Ingested claims were signed elsewhere, or at least reached the ledger from there.
	Ingested       Asker = 1
	SignCommand    Asker = 2
	RetractCommand Asker = 3
	// Unknown stands for [Unrecorded] wherever the number needs a sign.
	Unknown Asker = 4

	// LastBuiltIn is followed by the numbers of tokens.
	LastBuiltIn Asker = 100
)

// BuiltIn names the askers that are no token.
var BuiltIn = map[Asker]string{
	Unknown:        "unknown",
	Ingested:       "ingested",
	SignCommand:    "mir-keyd sign",
	RetractCommand: "mir-keyd claims retract",
}

// Original returns who asked for a claim or, if it is a copy, for its original.
func (a Asker) Original() Asker {
	if a == Unrecorded {
		return Unknown
	}
	return max(a, -a)
}

// Copy returns the asker of a claim's copy.
func (a Asker) Copy() Asker { return -a.Original() }

// IsCopy reports whether "claims resign" made the claim.
func (a Asker) IsCopy() bool { return a < 0 }

// SignedHere reports whether this installation is known to have signed the claim.
func (a Asker) SignedHere() bool { return a.IsCopy() || a != Ingested && a.Original() != Unknown }
