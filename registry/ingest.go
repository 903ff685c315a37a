package registry

import (
	"context"
	"crypto/sha256"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/verifier"
)

const (
	// discoveryBudget bounds all the lookups of one request.
	discoveryBudget = 20 * time.Second
	parallelDomains = 32
)

func (s *Service) accepts(domain string) bool {
	return s.Own(domain) != nil || slices.Contains(s.Accept, "*") || slices.Contains(s.Accept, domain)
}

// Verify gives a verdict on any domain's claim, alone or in its record, and stores nothing.
func (s *Service) Verify(ctx context.Context, text []byte) verifier.Verdict {
	c, err := claim.Parse(text)
	if err != nil {
		record, _ := jsonstream.Members(text)
		isRecord := record["claim"] != nil && record["sig"] == nil && record["mir"] == nil
		if isRecord {
			c, err = claim.Parse(record["claim"])
		}
	}
	if err != nil {
		return verifier.Rejection(err)
	}
	return s.verdict(ctx, s.checking, c)
}

// verdict judges a claim of our own by the keystore's keys, and any other by discovery.
func (s *Service) verdict(ctx context.Context, v *verifier.Verifier, c *claim.Claim) verifier.Verdict {
	domain := strings.ToLower(c.Domain())
	own := s.Own(domain)
	if own == nil {
		verdict := v.VerifyClaim(ctx, c)
		if verdict.Unavailable { // the cause may name this network's resolvers or database
			verdict.Message = "the keys of " + domain + " could not be looked up; " +
				`retry later, or run "mir-keyd doctor ` + domain + `"`
		}
		return verdict
	}
	if key, found := own.Published[c.KeyFingerprint()]; found {
		return v.VerifyWithKey(c, key, verifier.Discovered)
	}
	return verifier.Verdict{
		Result:  verifier.Reject,
		Code:    claim.KeyNotFound,
		Message: domain + " does not publish key " + c.KeyFingerprint()[:8],
	}
}

// verdicts verifies claims, of which some may be nil, each domain's beside the others'.
func (s *Service) verdicts(ctx context.Context, claims []*claim.Claim, budget time.Duration) []verifier.Verdict {
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()

	byDomain := map[string][]int{}
	for i, c := range claims {
		if c != nil {
			domain := strings.ToLower(c.Domain())
			byDomain[domain] = append(byDomain[domain], i)
		}
	}

	verdicts := make([]verifier.Verdict, len(claims))
	var domains errgroup.Group
	domains.SetLimit(parallelDomains)
	for _, indexes := range byDomain {
		domains.Go(func() error {
			for _, i := range indexes {
				verdicts[i] = s.verdict(ctx, s.admitting, claims[i])
			}
			return nil
		})
	}
	_ = domains.Wait() // none fails
	return verdicts
}

// refusal returns a verdict as an API error, or nil. A lookup that failed must stay a
// 503: forwarders and mirrors retry that, and may give up on any other.
func refusal(verdict verifier.Verdict) error {
	switch {
	case verdict.Accepted():
		return nil
	case verdict.Unavailable:
		return httpapi.Unavailable("KEY_LOOKUP_FAILED", 5*time.Second, "%s", verdict.Message)
	case verdict.Code == claim.InvalidSchema || verdict.Code == claim.CanonicalizationError:
		return httpapi.Errorf(http.StatusBadRequest, string(verdict.Code), "%s", verdict.Message)
	}
	return httpapi.Errorf(http.StatusUnprocessableEntity, string(verdict.Code), "%s", verdict.Message)
}

// Ingest verifies claims and stores those that pass, as they were received.
// accepts is asked about each claim's domain, in lower case.
func (s *Service) Ingest(
	ctx context.Context, texts []jsontext.Value, accepts func(domain string) bool,
) ([]Outcome, error) {
	// All three are indexed as texts is. A claim that does not qualify is nil.
	outcomes := make([]Outcome, len(texts))
	parsed := make([]*claim.Claim, len(texts))
	wanted := make([]*claim.Claim, len(texts))
	for i, text := range texts {
		var err error
		parsed[i], err = claim.Parse(text)
		if err != nil {
			outcomes[i].Err = refusal(verifier.Rejection(err))
			continue
		}
		domain := strings.ToLower(parsed[i].Domain())
		if !accepts(domain) {
			outcomes[i].Err = httpapi.Errorf(http.StatusForbidden, "DOMAIN_NOT_ACCEPTED",
				"this registry does not take claims of %s; its operator can list it under registry.accept", domain)
			continue
		}
		wanted[i] = parsed[i]
	}

	entries := make([]Entry, 0, len(texts))
	for i, verdict := range s.verdicts(ctx, wanted, discoveryBudget) {
		if wanted[i] == nil {
			continue
		}
		outcomes[i].Err = refusal(verdict)
		if outcomes[i].Err == nil {
			entries = append(entries, Entry{Claim: wanted[i], Text: texts[i]})
		}
	}

	stored, err := s.Ledger.Append(ctx, entries)
	if err != nil {
		return nil, err
	}

	// stored has one outcome, in order, for each claim that passed.
	refused := parsed
	for i := range outcomes {
		if outcomes[i].Err == nil {
			outcomes[i] = stored[0]
			stored = stored[1:]
			refused[i] = nil
		}
	}
	return outcomes, s.answerIfStored(ctx, refused, outcomes)
}

// answerIfStored answers a refused claim with its record if it is stored already: its
// key may have been withdrawn since, or its domain may be down.
func (s *Service) answerIfStored(ctx context.Context, refused []*claim.Claim, outcomes []Outcome) error {
	ids := make([]string, len(refused))
	for i, c := range refused {
		if c != nil {
			ids[i] = c.ID()
		}
	}
	records, err := s.Ledger.lookUp(ctx, ids...)
	for i, record := range records {
		switch {
		case record == nil: // the refusal stands
		case record.contentHash == sha256.Sum256(refused[i].Canonical()):
			outcomes[i] = Outcome{Record: record, Fate: Known, Err: servable(record)}
		default:
			outcomes[i].Err = errSigReused
		}
	}
	return err
}

func (s *Service) submit(w http.ResponseWriter, r *http.Request) error {
	body, err := httpapi.Body(r, claim.MaxSize)
	if err != nil {
		return err
	}
	outcomes, err := s.Ingest(r.Context(), []jsontext.Value{body}, s.accepts)
	if err != nil {
		return err
	}
	return outcomes[0].Result().Send(w)
}

func (s *Service) submitBatch(w http.ResponseWriter, r *http.Request) error {
	items, err := httpapi.Batch(r, "claims", httpapi.MaxBatch, httpapi.MaxBatchBody)
	if err != nil {
		return err
	}
	outcomes, err := s.Ingest(r.Context(), items, s.accepts)
	if err == nil {
		SendOutcomes(w, outcomes)
	}
	return err
}

func (s *Service) verify(w http.ResponseWriter, r *http.Request) error {
	body, err := httpapi.Body(r, claim.MaxSize)
	if err != nil {
		return err
	}
	verdict := s.Verify(r.Context(), body)
	if verdict.Unavailable {
		return refusal(verdict)
	}
	httpapi.Send(w, http.StatusOK, httpapi.Marshal(verdict))
	return nil
}
