package claimfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/verifier"
)

var (
	shop     = NewIssuer("shop.example", "")
	shopNext = NewIssuer("shop.example", "next")
	other    = NewIssuer("other.example", "")
	dated    = time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
)

func retract(t *testing.T, by Issuer, target *claim.Claim, reason string) *claim.Claim {
	metadata := Must(retraction.Notice{SigHash: target.SigHash(), Reason: reason}.Metadata())(t)
	return by.Sign(t, claim.Event{Type: retraction.Type(by.Domain), Metadata: metadata})
}

func newRetractions() *Retractions {
	pinned := map[string][]claim.Key{shop.Domain: {shop.Key, shopNext.Key}, other.Domain: {other.Key}}
	return NewRetractions(verifier.New(verifier.Options{Pinned: pinned}))
}

// marks has a character for each verdict: r for retracted, x for rejected, and a dot for any other.
func marks(t *testing.T, r *Retractions, lines ...[]byte) (marks string) {
	text := bytes.Join(lines, []byte("\n"))
	r.Gather(t.Context(), jsonstream.New(bytes.NewReader(text)))
	r.Match(t.Context(), jsonstream.New(bytes.NewReader(text)))
	for line := range bytes.Lines(text) {
		Verify(t.Context(), r, line, func(verdict verifier.Verdict) {
			switch {
			case !verdict.Accepted():
				marks += "x"
			case strings.Contains(fmt.Sprint(verdict.Warnings), "the domain retracted"):
				marks += "r"
			default:
				marks += "."
			}
		})
	}
	return marks
}

func TestARetractionInTheInputGivesAWarning(t *testing.T) {
	t.Parallel()
	wrong := shop.Sign(t, claim.Event{Time: dated})
	text := wrong.JSON()
	notice := retract(t, shop, wrong, "why").JSON()
	for name, c := range map[string]struct {
		lines [][]byte
		want  string
	}{
		"after":       {[][]byte{text, notice}, "r."},
		"before":      {[][]byte{notice, text, text}, ".rr"},
		"in a page":   {[][]byte{fmt.Appendf(nil, `{"data":[{"claim":%s},{"claim":%s}]}`, text, notice)}, "r."},
		"of a copy":   {[][]byte{shopNext.Sign(t, claim.Event{Time: dated}).JSON(), notice, text}, "r.r"},
		"escaped":     {[][]byte{text, bytes.Replace(notice, []byte(":claim"), []byte(`\u003aclaim`), 1)}, "r."},
		"altered":     {[][]byte{text, bytes.Replace(notice, []byte("why"), []byte("who"), 1)}, ".x"},
		"by another":  {[][]byte{text, retract(t, other, wrong, "").JSON()}, ".."},
		"of a bundle": {[][]byte{bytes.TrimSpace(BundleLines(bundleOf(wrong))), notice}, "r."},
	} {
		r := newRetractions()
		Equal(t, name, marks(t, r, c.lines...), c.want)
		Equal(t, name+": missed", r.Missed(), 0)
	}
}

func TestRetractionsBeyondTheLimitAreCounted(t *testing.T) {
	t.Parallel()
	one, two := shop.Sign(t, claim.Event{Time: dated}), shop.Sign(t, claim.Event{})
	forged := bytes.Replace(retract(t, shop, two, "why").JSON(), []byte("why"), []byte("who"), 1)
	r := newRetractions()
	r.room = 1
	lines := [][]byte{forged, one.JSON(), two.JSON()}
	lines = append(lines, retract(t, shop, one, "").JSON(), retract(t, shop, two, "").JSON())
	Equal(t, "marks", marks(t, r, lines...), "xr...")
	Equal(t, "missed", r.Missed(), 1)
}

func bundleOf(claims ...*claim.Claim) client.Bundle {
	var findings client.Findings
	for _, c := range claims {
		record := client.Record{Domain: c.Domain(), Claim: c.JSON()}
		findings.Records = append(findings.Records, client.Found{Record: record})
	}
	return findings.Bundle()
}

func TestEachLineOfABundleHasItsRetractions(t *testing.T) {
	t.Parallel()
	wrong := shop.Sign(t, claim.Event{Time: dated})
	claims := []*claim.Claim{retract(t, shop, wrong, "")}
	for filler := shop.Sign(t, claim.Event{}); len(claims) < recordsPerLine; {
		claims = append(claims, filler)
	}
	text := BundleLines(bundleOf(append(claims, wrong)...))
	Equal(t, "lines", bytes.Count(text, []byte("\n")), 2)
	Equal(t, "marks", marks(t, newRetractions(), text), strings.Repeat(".", recordsPerLine)+"r")
}

func TestAPipeThatStaysOpenIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	reading, writing, err := os.Pipe()
	OK(t, err)
	defer reading.Close()
	Must(writing.WriteString("first "))(t)
	start, whole := Preview(t.Context(), reading)
	Must(writing.WriteString("second"))(t)
	OK(t, writing.Close())
	Equal(t, "start", string(Must(io.ReadAll(start()))(t)), "first ")
	Equal(t, "whole", string(Must(io.ReadAll(whole))(t)), "first second")
}
