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
	trackingBudget  = 5 * time.Second
	parallelDomains = 32
)

func (s *Service) acceptsByName(domain string) bool {
	return s.Own(domain) != nil || slices.Contains(s.Accept, domain)
}

func (s *Service) accepts(domain string) bool {
	return s.acceptsByName(domain) || slices.Contains(s.Accept, "*")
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
	verdict := s.verdict(ctx, s.checking, c)
	if verdict.Accepted() {
		verdict.Warnings = append(verdict.Warnings, s.warnIfRetracted(ctx, c)...)
	}
	return verdict
}

// verdict judges a claim of our own by the keystore's keys, and any other by discovery.
func (s *Service) verdict(ctx context.Context, v *verifier.Verifier, c *claim.Claim) verifier.Verdict {
	domain := strings.ToLower(c.Domain())
	own := s.Own(domain)
	if own == nil {
		verdict := v.VerifyClaim(ctx, c)
		if verdict.Unavailable {
			return lookupFailed(domain)
		}
		return verdict
	}
	if key, found := own.Published[c.KeyFingerprint()]; found {
		return v.VerifyWithKey(c, key, verifier.Discovered)
	}
	return notPublished(domain, c.KeyFingerprint())
}

// lookupFailed leaves out the cause, which may name this network's resolvers or database.
func lookupFailed(domain string) verifier.Verdict {
	return verifier.Verdict{
		Result:      verifier.Reject,
		Code:        claim.KeyNotFound,
		Unavailable: true,
		Message: "the keys of " + domain + " could not be looked up; " +
			`retry later, or run "mir-keyd doctor ` + domain + `"`,
	}
}

// eachDomain calls work with the indexes of each domain's claims, beside the others'. Some claims may be nil.
func eachDomain(claims []*claim.Claim, work func(indexes []int)) {
	byDomain := map[string][]int{}
	for i, c := range claims {
		if c != nil {
			domain := strings.ToLower(c.Domain())
			byDomain[domain] = append(byDomain[domain], i)
		}
	}

	var domains errgroup.Group
	domains.SetLimit(parallelDomains)
	for _, indexes := range byDomain {
		domains.Go(func() error {
			work(indexes)
			return nil
		})
	}
	_ = domains.Wait() // none fails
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
// accepts is asked about each claim's domain, in lower case. No quota applies.
func (s *Service) Ingest(
	ctx context.Context, texts []jsontext.Value, accepts func(domain string) bool,
) ([]Outcome, error) {
	return s.ingest(ctx, texts, accepts, 0)
}

func (s *Service) ingest(
	ctx context.Context, texts []jsontext.Value, accepts func(domain string) bool, quota int64,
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

	admitted := s.admit(ctx, wanted, quota, outcomes)
	entries := admitted[:0] // filtered in place
	for i, entry := range admitted {
		if outcomes[i].Err == nil {
			entry.Text = texts[i]
			entries = append(entries, entry)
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

// admit verifies the claims that are not nil. Each gets an entry, or an error in its outcome.
func (s *Service) admit(ctx context.Context, claims []*claim.Claim, quota int64, outcomes []Outcome) []Entry {
	// A domain whose keys are cached is still served once slow ones have used up the time for lookups.
	ctx, cancel := context.WithTimeout(ctx, discoveryBudget+trackingBudget)
	defer cancel()
	lookups, endLookups := context.WithTimeout(ctx, discoveryBudget)
	defer endLookups()

	entries := make([]Entry, len(claims))
	eachDomain(claims, func(indexes []int) {
		domain := strings.ToLower(claims[indexes[0]].Domain())
		own := s.Own(domain)
		terms := Entry{dnsOnly: own != nil && own.Channel == verifier.DNS}
		if !s.acceptsByName(domain) {
			terms.quota = quota
		}

		tracked := map[string]error{} // by fingerprint
		for _, i := range indexes {
			entries[i] = terms
			entries[i].Claim = claims[i]
			outcomes[i].Err = refusal(s.verdict(lookups, s.admitting, claims[i]))
			if outcomes[i].Err != nil || own != nil {
				continue
			}
			fingerprint := claims[i].KeyFingerprint()
			if _, tried := tracked[fingerprint]; !tried {
				tracked[fingerprint] = s.track(ctx, keyName{domain: domain, fingerprint: fingerprint}, terms.quota > 0)
			}
			outcomes[i].Err = tracked[fingerprint]
		}
	})
	return entries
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
	if err != nil {
		return err
	}
	var latest int64
	for i, record := range records {
		if record == nil { // the refusal stands
			continue
		}
		switch content, err := record.content(); {
		case err != nil:
			return err
		case content == sha256.Sum256(refused[i].Canonical()):
			outcomes[i] = Outcome{Record: record, Fate: Known, Err: servable(record)}
			latest = max(latest, record.Seq)
		default:
			outcomes[i].Err = errSigReused
		}
	}
	if latest == 0 {
		return nil
	}
	if err := s.Ledger.replicaReady(ctx); err != nil {
		return err
	}
	if err := s.Ledger.awaitReplica(ctx, outcomes); err != nil {
		return err
	}
	return s.Ledger.awaitStandby(ctx, latest)
}

func (s *Service) submit(w http.ResponseWriter, r *http.Request) error {
	body, err := httpapi.Body(r, claim.MaxSize)
	if err != nil {
		return err
	}
	outcomes, err := s.ingest(r.Context(), []jsontext.Value{body}, s.accepts, s.Quota)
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
	outcomes, err := s.ingest(r.Context(), items, s.accepts, s.Quota)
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
