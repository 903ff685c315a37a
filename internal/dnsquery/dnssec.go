package dnsquery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// Protection is what DNSSEC does for a record set. The zero value means that it could not be told.
type Protection string

// The states. Validating resolvers give nobody a bogus set.
const (
	Protected   Protection = "protected"
	Unprotected Protection = "unprotected"
	Bogus       Protection = "bogus"
)

// Resolved is a resolver's reply, and what DNSSEC makes of it.
type Resolved struct {
	Reply      *dns.Msg
	Protection Protection
	// Reason says why the records are bogus, or why their state is unknown.
	Reason error
}

// Resolve asks as a validating stranger would. Where the resolver itself does not validate,
// the signatures are checked here, from the DS records down. That finds a broken chain
// of trust; it proves nothing against a resolver that lies.
func (r Resolver) Resolve(ctx context.Context, name string, qtype uint16) (Resolved, error) {
	reply, err := r.askSigned(ctx, name, qtype, false)
	if failure, ok := errors.AsType[*RcodeError](err); ok && failure.Rcode == dns.RcodeServerFailure {
		unchecked, retryErr := r.askSigned(ctx, name, qtype, true)
		if retryErr != nil {
			return Resolved{}, err
		}
		// The first failure may have been a passing one.
		if reply, err = r.askSigned(ctx, name, qtype, false); err != nil {
			return r.explainBogus(ctx, unchecked, failure.Server), nil
		}
	}
	if err != nil {
		return Resolved{}, err
	}
	if reply.AuthenticatedData {
		return Resolved{Reply: reply, Protection: Protected}, nil
	}
	protection, reason := r.validate(ctx, reply)
	return Resolved{Reply: reply, Protection: protection, Reason: reason}, nil
}

func (r Resolver) explainBogus(ctx context.Context, reply *dns.Msg, server string) Resolved {
	protection, reason := r.validate(ctx, reply)
	if protection != Bogus {
		reason = fmt.Errorf("%s answers only when told not to validate", server)
	}
	return Resolved{Reply: reply, Protection: Bogus, Reason: reason}
}

func (r Resolver) askSigned(ctx context.Context, name string, qtype uint16, unchecked bool) (*dns.Msg, error) {
	query := newQuery(name, qtype)
	query.IsEdns0().SetDo()
	query.CheckingDisabled = unchecked
	return r.exchange(ctx, query)
}

// validate returns the state of the weakest record set in a reply.
func (r Resolver) validate(ctx context.Context, reply *dns.Msg) (Protection, error) {
	if edns := reply.IsEdns0(); edns == nil || !edns.Do() {
		return "", errors.New("the resolver passes on no signatures")
	}
	section := reply.Answer
	if len(section) == 0 {
		section = reply.Ns
	}
	weakest := Unprotected
	sets := signedSets(section)
	if len(sets) > 0 {
		weakest = Protected
	}
	for _, set := range sets {
		protection, reason := r.validateSet(ctx, set)
		if reason != nil {
			return protection, reason
		}
		if protection == Unprotected {
			weakest = Unprotected
		}
	}
	return weakest, nil
}

// signedSet is the records of one name and type, and their signatures.
type signedSet struct {
	name       string
	rrtype     uint16
	records    []dns.RR
	signatures []*dns.RRSIG
}

func setOf(section []dns.RR, name string, rrtype uint16) signedSet {
	set := signedSet{name: dns.CanonicalName(name), rrtype: rrtype}
	for _, rr := range section {
		signature, isSignature := rr.(*dns.RRSIG)
		switch {
		case !strings.EqualFold(rr.Header().Name, name):
		case isSignature && signature.TypeCovered == rrtype:
			set.signatures = append(set.signatures, signature)
		case rr.Header().Rrtype == rrtype:
			set.records = append(set.records, rr)
		}
	}
	return set
}

func signedSets(section []dns.RR) (sets []signedSet) {
	// The CNAME that follows from a DNAME is never signed.
	renamed := slices.ContainsFunc(section, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeDNAME })
	for _, rr := range section {
		header := rr.Header()
		known := slices.ContainsFunc(sets, func(s signedSet) bool {
			return s.rrtype == header.Rrtype && strings.EqualFold(s.name, header.Name)
		})
		if !known && header.Rrtype != dns.TypeRRSIG && (!renamed || header.Rrtype != dns.TypeCNAME) {
			sets = append(sets, setOf(section, header.Name, header.Rrtype))
		}
	}
	return sets
}

// validateSet follows the DS records from below the top-level zone down to a set.
func (r Resolver) validateSet(ctx context.Context, set signedSet) (Protection, error) {
	var signedZone string
	var keys []*dns.DNSKEY
	starts := dns.Split(set.name)
	for _, start := range slices.Backward(starts[:max(0, len(starts)-1)]) {
		zone := set.name[start:]
		zoneKeys, protection, reason := r.trustedKeys(ctx, zone)
		if reason != nil {
			return protection, reason
		}
		if protection == Protected {
			signedZone = zone
			keys = zoneKeys
		}
	}
	if signedZone == "" {
		return Unprotected, nil
	}
	fault := set.verify(keys)
	if fault == nil {
		return Protected, nil
	}
	zone, err := zoneAround(ctx, r.Ask, set.name)
	switch {
	case err != nil:
		return "", err
	case zone != signedZone: // delegated without a DS record
		return Unprotected, nil
	}
	return Bogus, fault
}

// The algorithms and digests that RFC 8624 has every validator support.
var (
	checkedAlgorithms = []uint8{dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519}
	checkedDigests    = []uint8{dns.SHA1, dns.SHA256, dns.SHA384}
)

// trustedKeys returns a zone's keys if its parent vouches for them.
func (r Resolver) trustedKeys(ctx context.Context, zone string) ([]*dns.DNSKEY, Protection, error) {
	reply, err := r.askSigned(ctx, zone, dns.TypeDS, true)
	if err != nil {
		return nil, "", err
	}
	if soa := SOA(reply.Ns); reply.Authoritative && soa != nil && strings.EqualFold(soa.Hdr.Name, zone) {
		return nil, "", fmt.Errorf("the resolver holds a copy of %s, and does not ask its parent", Display(zone))
	}
	vouchers := setOf(reply.Answer, zone, dns.TypeDS)
	vouchers.records = slices.DeleteFunc(vouchers.records, func(rr dns.RR) bool {
		ds, ok := rr.(*dns.DS)
		return !ok || !slices.Contains(checkedAlgorithms, ds.Algorithm) || !slices.Contains(checkedDigests, ds.DigestType)
	})
	if len(vouchers.records) == 0 || len(vouchers.signatures) == 0 {
		return nil, Unprotected, nil
	}

	if reply, err = r.askSigned(ctx, zone, dns.TypeDNSKEY, true); err != nil {
		return nil, "", err
	}
	keySet := setOf(reply.Answer, zone, dns.TypeDNSKEY)
	var keys, vouched []*dns.DNSKEY
	for _, rr := range keySet.records {
		if key, ok := rr.(*dns.DNSKEY); ok {
			keys = append(keys, key)
			if slices.ContainsFunc(vouchers.records, func(ds dns.RR) bool { return vouchesFor(ds, key) }) {
				vouched = append(vouched, key)
			}
		}
	}
	if len(vouched) == 0 {
		return nil, Bogus, fmt.Errorf("the DS record of %s matches none of the zone's keys", Display(zone))
	}
	if fault := keySet.verify(vouched); fault != nil {
		return nil, Bogus, fault
	}
	return keys, Protected, nil
}

func vouchesFor(rr dns.RR, key *dns.DNSKEY) bool {
	ds, ok := rr.(*dns.DS)
	if !ok {
		return false
	}
	made := key.ToDS(ds.DigestType)
	return made != nil && strings.EqualFold(made.Digest, ds.Digest)
}

func (s signedSet) verify(keys []*dns.DNSKEY) error {
	fault := "have no valid signature"
	for _, signature := range s.signatures {
		valid := slices.ContainsFunc(keys, func(key *dns.DNSKEY) bool { return signature.Verify(key, s.records) == nil })
		if valid && signature.ValidityPeriod(time.Now()) {
			return nil
		}
		if valid {
			fault = "have a signature that has expired, or is not valid yet"
		}
	}
	return fmt.Errorf("the %s records of %s %s", dns.TypeToString[s.rrtype], Display(s.name), fault)
}

// SharesSignature reports whether the resolver has its signed zone from the same copy as a server.
// Transfers keep signatures as they are, while two views that are signed apart differ, even under one key.
func (r Resolver) SharesSignature(ctx context.Context, address, zone string) bool {
	resolved, err := r.askSigned(ctx, zone, dns.TypeNS, false)
	if err != nil {
		return false
	}
	query := newQuery(zone, dns.TypeNS)
	query.IsEdns0().SetDo()
	query.RecursionDesired = false
	served, err := exchange(ctx, address, query)
	if err != nil {
		return false
	}
	atServer := setOf(served.Answer, zone, dns.TypeNS).signatures
	return slices.ContainsFunc(setOf(resolved.Answer, zone, dns.TypeNS).signatures, func(a *dns.RRSIG) bool {
		return slices.ContainsFunc(atServer, func(b *dns.RRSIG) bool { return a.Signature == b.Signature })
	})
}
