package web

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// row is a stored claim.
type row struct {
	*claim.Claim
	Record *registry.Record
	// Relation is set in a listing.
	Relation registry.Relation
}

type listingView struct {
	registry.Page
	Rows []row
}

func (p *Page) newListingView(ctx context.Context, page registry.Page) (*listingView, error) {
	records := make([]*registry.Record, len(page.Records))
	for i := range records {
		records[i] = &page.Records[i]
	}
	relations, err := p.registry.Relations(ctx, records...)
	if err != nil {
		return nil, err
	}
	l := &listingView{Page: page}
	for i, record := range records {
		if c, err := claim.Parse(record.Claim); err == nil {
			l.Rows = append(l.Rows, row{Claim: c, Record: record, Relation: relations[i]})
		}
	}
	return l, nil
}

type claimView struct {
	row
	Standing registry.Standing
	// Suspect is set for a claim that arrived after its key had ended.
	Suspect bool
	Proof   registry.Proof
	// Retracts is the ID that a retraction names.
	Retracts string
}

func (p *Page) showClaim(ctx context.Context, v *view) error {
	record, err := p.registry.Ledger.Get(ctx, v.Query)
	if err != nil {
		return err
	}
	c, parseErr := claim.Parse(record.Claim)
	standings, standingErr := p.registry.Standings(ctx, record)
	proofs, proofErr := p.registry.Prove(ctx, record)
	if err := cmp.Or(parseErr, standingErr, proofErr); err != nil {
		return err
	}

	before := standings[0].IngestedBefore
	v.Title = c.Type()
	v.Claim = &claimView{
		row:      row{Claim: c, Record: record},
		Standing: standings[0],
		Suspect:  before != nil && !*before,
		Proof:    proofs[0],
	}
	v.Claim.Retracts = relation.Target(c)
	v.Verdict = newVerdictView(p.registry.Verify(ctx, record.Claim))
	if v.Claim.Suspect && v.Verdict.Accepted() { // a green box would drown out the warning
		v.Verdict.Tone = "unsure"
		v.Verdict.Headline = "The signature is valid, but the claim arrived late"
	}
	return nil
}

// readable indents JSON, and spells out characters that would hide or reorder text.
func readable(text []byte) string {
	value := jsontext.Value(text).Clone()
	_ = value.Indent(jsontext.WithIndent("  ")) // it has been parsed before
	lines := strings.Split(string(value), "\n")
	for i, line := range lines {
		lines[i] = terminal.Line(line)
	}
	return strings.Join(lines, "\n")
}

// ReadableMetadata returns the metadata for showing.
func (c *claimView) ReadableMetadata() string { return readable(c.Metadata()) }

// ReadableClaim returns the claim for showing; it still verifies.
func (c *claimView) ReadableClaim() string { return readable(c.Record.Claim) }

// Leaf returns the log's entry.
func (c *claimView) Leaf() string { return string(c.Proof.Leaf) }

type verdictView struct {
	verifier.Verdict
	Tone, Headline, Detail string
}

var headlines = map[claim.Code]string{
	claim.InvalidSchema:         "This is not a well-formed claim",
	claim.CanonicalizationError: "This claim holds a value that cannot be signed",
	claim.KeyNotFound:           "The domain does not publish this claim’s key",
	claim.KeyExpired:            "This claim is dated after its key expired",
	claim.InvalidSignature:      "This claim was altered, or never signed by the domain",
	claim.ClaimExpired:          "This claim is dated in the future",
}

func newVerdictView(verdict verifier.Verdict) *verdictView {
	v := &verdictView{
		Verdict:  verdict,
		Tone:     "bad",
		Headline: headlines[verdict.Code],
		Detail:   sentence(terminal.Line(verdict.Message)),
	}
	saysRetracted := func(warning string) bool { return strings.HasPrefix(warning, "its domain retracted") }
	switch {
	case verdict.Accepted() && slices.ContainsFunc(verdict.Warnings, saysRetracted):
		v.Tone = "unsure"
		v.Headline = "The signature is valid, but the claim is retracted"
	case verdict.Accepted():
		v.Tone = "good"
		v.Headline = "The domain signed this claim, and it is unaltered"
	case verdict.Unavailable:
		v.Tone = "unsure"
		v.Headline = "The domain’s keys could not be looked up"
	}
	return v
}
