package client

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// keyName identifies a key. The domain is in lower case.
type keyName struct{ domain, fingerprint string }

func keyNameOf(c *claim.Claim) keyName {
	return keyName{domain: strings.ToLower(c.Domain()), fingerprint: c.KeyFingerprint()}
}

// merger judges what the registries gave.
type merger struct {
	verifier *verifier.Verifier
	visits   []*visit
	keys     map[keyName]DomainKey
}

// addObserved records a registry's word on a key, unless the domain itself has the key.
func (m *merger) addObserved(ctx context.Context, said DomainKey) {
	name := said.name()
	if _, known := m.keys[name]; !known && !m.discover(ctx, name) {
		said.Domain = name.domain
		said.Trust = verifier.Observed
		m.keys[name] = said
	}
}

// discover records a key that is pinned or published, and reports whether it is.
func (m *merger) discover(ctx context.Context, name keyName) bool {
	key, trust, err := m.verifier.FindKey(ctx, name.domain, name.fingerprint)
	if err != nil {
		return false
	}
	m.keys[name] = DomainKey{
		Domain:  name.domain,
		Public:  key.Public,
		Created: key.Created,
		Expires: key.Expires,
		Trust:   trust,
	}
	return true
}

func (m *merger) resolveKey(ctx context.Context, fingerprint string) {
	for _, v := range m.visits {
		if !v.Answered {
			continue
		}
		owners, err := v.keyOwners(ctx, fingerprint)
		if isOutage(err) {
			v.giveUp(err)
		}
		for _, owner := range owners {
			m.addObserved(ctx, owner)
		}
	}
}

// vouches reports whether a registry has a key in its history, or may have.
func (m *merger) vouches(ctx context.Context, v *visit, name keyName) bool {
	if _, asked := v.vouched[name]; !asked {
		owners, err := v.keyOwners(ctx, name.fingerprint)
		i := slices.IndexFunc(owners, func(k DomainKey) bool { return strings.EqualFold(k.Domain, name.domain) })
		v.vouched[name] = err != nil || i >= 0
		if i >= 0 {
			m.addObserved(ctx, owners[i])
		}
	}
	return v.vouched[name]
}

// judge verifies one holding, with its registry's word on the key as a last resort.
func (m *merger) judge(ctx context.Context, h *holding) verifier.Verdict {
	name := keyNameOf(h.claim)
	_, known := m.keys[name]
	keyExisted := known || m.discover(ctx, name) || m.vouches(ctx, h.visit, name)
	verdict := m.verifier.VerifyObserved(ctx, h.claim, m.keys[name].key())

	// A fault is only what no honest registry could have stored. A claim that may
	// have been valid on arrival, or whose keys are out of reach, is a warning.
	switch {
	case verdict.Code == claim.InvalidSignature:
		h.blame(Altered, "it serves a claim whose signature does not match")
	case !keyExisted && !verdict.Unavailable:
		h.blame(Invented, "it serves a claim under a key that neither %s nor its own key history has", name.domain)
	case !verdict.Accepted():
		h.unverified = true
	}
	return verdict
}

// rank sorts the best copy of a claim first: genuine, then proven, then earliest.
func (h *holding) rank(verdict verifier.Verdict) string {
	arrived, _ := claim.ParseTime(h.IngestedAt)
	rejected := !verdict.Accepted()
	forged := verdict.Code == claim.InvalidSignature
	unproven := h.proof == nil
	// As text, "false" sorts before "true".
	return fmt.Sprint(rejected, forged, unproven, arrived.Format("2006-01-02 15:04:05.000000000"))
}

// merge returns one record for each signature, newest first. The best copy stands
// for the claim, and any other must have the same content.
func (m *merger) merge(ctx context.Context, queries []Query) []*merged {
	type judged struct {
		*holding
		verdict verifier.Verdict
		rank    string
	}
	var all []judged
	for _, v := range m.visits {
		for _, h := range slices.Concat(v.held, v.related) {
			verdict := m.judge(ctx, h)
			all = append(all, judged{holding: h, verdict: verdict, rank: h.rank(verdict)})
		}
	}
	slices.SortStableFunc(all, func(a, b judged) int { return strings.Compare(a.rank, b.rank) })

	var found []*merged
	bySig := map[[32]byte]*merged{}
	for _, j := range all {
		hash := j.claim.SigHash()
		if bySig[hash] == nil {
			// Of what a record says about its claim, only what the claim bears out is kept.
			j.SigHash = hex.EncodeToString(hash[:])
			j.Domain = strings.ToLower(j.claim.Domain())
			warnIfLate(&j.verdict, m.keys[keyNameOf(j.claim)].Expires, j.IngestedAt)
			bySig[hash] = &merged{
				Found:   Found{Record: j.Record, Verdict: j.verdict},
				claim:   j.claim,
				holders: map[*visit]bool{},
			}
			found = append(found, bySig[hash])
		}
		one := bySig[hash]
		if j.listed {
			one.holders[j.visit] = true
		}
		if bytes.Equal(j.claim.Canonical(), one.claim.Canonical()) {
			one.Copies = append(one.Copies, Copy{
				Registry:   j.visit.Registry,
				IngestedAt: j.IngestedAt,
				Proof:      j.proof,
				Standing:   j.standing,
			})
		} else {
			j.blame(Altered, "it serves other content under this signature than %s", one.Copies[0].Registry)
		}
	}

	slices.SortStableFunc(found, func(a, b *merged) int { return b.claim.Time().Compare(a.claim.Time()) })
	m.relate(found)
	for _, j := range all {
		bySig[j.claim.SigHash()].remarkOn(j.holding, j.verdict)
	}
	sought := slices.DeleteFunc(slices.Clone(found), func(one *merged) bool {
		return !slices.ContainsFunc(queries, func(q Query) bool { return matches(q, one.claim) })
	})
	for _, v := range m.visits {
		v.explainGaps(ctx, sought)
	}
	return found
}

type merged struct {
	Found
	claim *claim.Claim
	// holders are the registries that listed it.
	holders map[*visit]bool
	// standIn is the accepted copy that supersedes it, or nil.
	standIn *merged
	// copied is set if another claim says the same.
	copied bool
}

// explainGaps says which genuine claims a registry did not list. Registries differ,
// so that is a fault only if its log had the claim before it answered.
func (v *visit) explainGaps(ctx context.Context, found []*merged) {
	var ids []string
	superseded := map[string]bool{}
	for _, one := range found {
		if v.complete && one.Verdict.Accepted() && !one.holders[v] {
			ids = append(ids, one.claim.ID())
			superseded[one.claim.ID()] = one.standIn != nil
		}
	}
	var proofs []Result[Proof]
	if v.Log != nil {
		proofs, _ = v.client.Proofs(ctx, ids) // without them, each gap is only a warning
	}
	for i, id := range ids {
		logged := i < len(proofs) && proofs[i].Err == nil
		if logged && proofs[i].Value.Index < v.sizeBeforeListing {
			v.fault(Omitted, id, "it leaves out a claim that is in its log")
		} else if !superseded[id] {
			v.warn(Lacks, id, "it lacks a claim that another registry has")
		}
	}
}

// warnIfLate needs no registry's word on the key, so none can hide the warning.
func warnIfLate(verdict *verifier.Verdict, expires time.Time, ingestedAt string) {
	arrived, _ := claim.ParseTime(ingestedAt)
	if verdict.Accepted() && !expires.IsZero() && arrived.After(expires) {
		verdict.Warnings = append(verdict.Warnings, "it arrived only after its key expired, so it may be backdated")
	}
}
