package claim

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// Event is what a claim says.
type Event struct {
	Type     string
	Domain   string
	Subject  string
	Time     time.Time
	Metadata []byte // a JSON object, or nil
}

// Sign makes a claim that every verifier reads alike, or fails with an [*Error].
// The timestamp is written in UTC.
func Sign(event Event, private ed25519.PrivateKey) (*Claim, error) {
	c := &Claim{
		typ:         event.Type,
		domain:      event.Domain,
		subject:     event.Subject,
		timestamp:   event.Time.UTC().Format(time.RFC3339Nano),
		fingerprint: PublicKey(private[ed25519.SeedSize:]).Fingerprint(),
	}
	r := newReader(event.Metadata)
	defer r.release()
	var metadata []byte
	err := c.checkFields()
	if err == nil && event.Metadata != nil {
		metadata, err = r.readSignable(event.Metadata)
	}
	if err != nil {
		return nil, err
	}

	c.setCanonical(metadata)
	copy(c.signature[:], ed25519.Sign(private, c.canonical))
	var scratch [2 * ed25519.SignatureSize]byte
	c.sig = string(strictBase64.AppendEncode(scratch[:0], c.signature[:]))
	return c, nil
}

// SignableMetadata returns metadata in canonical form. It fails with an [*Error]
// where the schema forbids the metadata or verifiers would disagree on it.
func SignableMetadata(metadata []byte) ([]byte, error) {
	r := newReader(metadata)
	defer r.release()
	canonical, err := r.readSignable(metadata)
	return bytes.Clone(canonical), err
}

// readSignable is [reader.readMetadata] with the checks for signing. metadata is the reader's whole input.
func (r *reader) readSignable(metadata []byte) ([]byte, error) {
	if !utf8.Valid(metadata) {
		return nil, schemaError("metadata is not valid UTF-8")
	}
	canonical, err := r.readMetadata()
	if err == nil {
		err = r.expectEnd()
	}
	if err != nil {
		return nil, asSchemaError(err)
	}
	if r.unwritable != nil {
		return nil, &Error{r.unwritable.Code, "metadata: " + r.unwritable.Message}
	}
	if r.mayDisagree || r.sdkOrderDiffers {
		if err := findDisagreement(canonical); err != nil {
			return nil, err
		}
	}
	return canonical, nil
}

const (
	// droppedName is the member that JavaScript objects lose.
	droppedName = "__proto__"
	// An integer of up to alwaysSafeDigits is below 2^53.
	alwaysSafeDigits = 15
)

// findDisagreement refuses metadata of which a JavaScript verifier would compute
// other signed bytes: a dropped member, another order, or a rounded integer.
func findDisagreement(canonical []byte) error {
	r := newReader(canonical)
	defer r.release()
	var previous [MaxMetadataDepth + 1][]byte // the last member name at each depth
	for {
		depth := r.StackDepth()
		container, count := r.StackIndex(depth)
		kind := r.PeekKind()
		isName := kind == '"' && container == '{' && count%2 == 0
		switch {
		case isName:
			name, _ := r.readText()
			if string(name) == droppedName {
				return r.disagreement("is left out of the signature by JavaScript verifiers; rename it")
			}
			if count > 0 && sdkOrder(previous[depth], name) > 0 {
				return r.disagreement("and " + strconv.Quote(string(previous[depth])) +
					" sort differently in JavaScript verifiers; start both names with a letter")
			}
			previous[depth] = name
		case kind == '0':
			if literal, _ := r.ReadValue(); isUnsafeInteger(literal) {
				return r.disagreement("is an integer beyond ±(2^53 − 1), " +
					"which JavaScript verifiers round; send it as a string")
			}
		default:
			if _, err := r.ReadToken(); err != nil {
				return nil // canonical text can only fail by ending
			}
		}
	}
}

func (r *reader) disagreement(problem string) error {
	path := "metadata"
	for step := range r.StackPointer().Tokens() {
		path += "." + step
	}
	return schemaError("%q %s", path, problem)
}

func isUnsafeInteger(literal jsontext.Value) bool {
	if bytes.ContainsAny(literal, ".e") {
		return false
	}
	_, err := strconv.ParseUint(string(bytes.TrimPrefix(literal, []byte("-"))), 10, 53)
	return err != nil
}

// SubjectHMAC derives a user's pseudonym at a domain. The secret must never
// change, or the user's history splits.
func SubjectHMAC(secret []byte, domain, userID string) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(domain + ":" + userID))
	return hexOf([sha256.Size]byte(mac.Sum(nil)))
}

// SubjectSHA256 derives a pseudonym without a secret. Anyone who can guess
// userID can reverse it.
func SubjectSHA256(domain, userID string) string {
	return hexOf(sha256.Sum256([]byte(domain + ":" + userID)))
}
