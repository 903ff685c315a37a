// Package erasure passes erasures on to other registries as signed requests, and takes such requests.
//
// [PassOn] queues requests in the transaction that erases, and a [Sender] delivers them. An [Inbox] checks
// those that arrive, and keeps them for the operator or honours them.
package erasure

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

const (
	routePath = "/v1/erasure-requests"
	// maxClaims is how many one request may name.
	maxClaims = 1000
	maxBody   = 128 << 10

	// firstLine keeps requests and claims apart under one key: what is signed for a claim starts with "{".
	firstLine = "mir-keyd erasure request v1"
)

// request asks a registry to erase claims of one domain. It has no date: a thief could pick any,
// and a replay asks for nothing new.
type request struct {
	Domain         string `json:"domain"`
	KeyFingerprint string `json:"keyFingerprint"`
	// SigHashes are sorted, so their order says nothing and need not be stored.
	SigHashes []string `json:"sigHashes"`
	Sig       string   `json:"sig"`
}

// receipt says what became of a request's claims. Each is counted once.
type receipt struct {
	Erased   int `json:"erased"`
	Waiting  int `json:"waiting"`
	Declined int `json:"declined"`
	// Unknown counts those that the registry does not hold as claims of that domain.
	Unknown int `json:"unknown"`
}

func (r receipt) String() string {
	return fmt.Sprintf("%d erased, %d waiting for its operator, %d declined, %d not held there",
		r.Erased, r.Waiting, r.Declined, r.Unknown)
}

func (r *request) signedBytes() []byte {
	lines := slices.Concat([]string{firstLine, r.Domain, r.KeyFingerprint}, r.SigHashes)
	return []byte(strings.Join(lines, "\n") + "\n")
}

var sigEncoding = base64.RawURLEncoding.Strict()

func (r *request) sign(private ed25519.PrivateKey) {
	r.KeyFingerprint = claim.PublicKey(private[ed25519.SeedSize:]).Fingerprint()
	r.Sig = sigEncoding.EncodeToString(ed25519.Sign(private, r.signedBytes()))
}

func (r *request) verify(key claim.PublicKey) error {
	sig, err := sigEncoding.DecodeString(r.Sig)
	if err != nil || !ed25519.Verify(key[:], r.signedBytes(), sig) {
		return httpapi.Errorf(http.StatusUnprocessableEntity, string(claim.InvalidSignature),
			"the signature does not match the request")
	}
	return nil
}

func parseRequest(body []byte) (*request, error) {
	members, err := httpapi.Members(body, "domain", "keyFingerprint", "sigHashes", "sig")
	if err != nil {
		return nil, err
	}
	var r request
	// A member of another type stays empty, and is refused below.
	r.Domain, _ = httpapi.String("domain", members[0])
	r.KeyFingerprint, _ = httpapi.String("keyFingerprint", members[1])
	r.Sig, _ = httpapi.String("sig", members[3])
	listErr := json.Unmarshal(members[2], &r.SigHashes)

	switch {
	case !claim.ValidDomain(r.Domain) || r.Domain != typed.Name(r.Domain):
		return nil, httpapi.Invalid("domain", "domain must be a host name in lower case")
	case !claim.ValidHash(r.KeyFingerprint):
		return nil, httpapi.Invalid("keyFingerprint", "keyFingerprint must be 64 hex digits in lower case")
	case len(r.SigHashes) > maxClaims:
		return nil, httpapi.TooLarge("sigHashes has more than %d items; split the request", maxClaims)
	case listErr != nil || len(r.SigHashes) == 0 || !ascendingHashes(r.SigHashes):
		return nil, httpapi.Invalid("sigHashes",
			"sigHashes must list one or more hashes of 64 hex digits in lower case, sorted and each once")
	case len(r.Sig) != sigEncoding.EncodedLen(ed25519.SignatureSize):
		return nil, httpapi.Invalid("sig", "sig must be an Ed25519 signature in base64url, without padding")
	}
	return &r, nil
}

func ascendingHashes(hashes []string) bool {
	for i, hash := range hashes {
		if !claim.ValidHash(hash) || i > 0 && hash <= hashes[i-1] {
			return false
		}
	}
	return true
}
