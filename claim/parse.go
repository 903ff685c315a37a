package claim

import (
	"errors"
	"io"
	"slices"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// memberNames lists the top-level members; all but the last are required.
var memberNames = [...]string{"mir", "type", "domain", "subject", "timestamp", "keyFingerprint", "sig", "metadata"}

// Parse reads one claim and checks its schema and canonical form, but not its
// signature. A failure is an [*Error].
func Parse(data []byte) (*Claim, error) {
	if len(data) > MaxSize {
		return nil, schemaError("the claim has %d bytes; the limit is %d", len(data), MaxSize)
	}
	if !utf8.Valid(data) {
		return nil, schemaError("the claim is not valid UTF-8")
	}

	r := newReader(data)
	defer r.release()
	c := new(Claim)
	if err := c.readMembers(r); err != nil {
		return nil, asSchemaError(err)
	}
	if err := c.checkFields(); err != nil {
		return nil, err
	}
	if len(c.sig) != strictBase64.EncodedLen(len(c.signature)) || !c.decodeSig() {
		return nil, schemaError("sig must be 86 characters of base64url, without padding or spare bits")
	}
	if r.unwritable != nil {
		return nil, r.unwritable
	}

	c.sdkOrderDiffers = r.sdkOrderDiffers
	c.setCanonical(c.metadata)
	return c, nil
}

func (c *Claim) decodeSig() bool {
	// The decoder skips line breaks, so count what came out.
	n, err := strictBase64.Decode(c.signature[:], []byte(c.sig))
	return err == nil && n == len(c.signature)
}

func (c *Claim) readMembers(r *reader) error {
	if token, err := r.ReadToken(); err != nil {
		return err
	} else if token.Kind() != '{' {
		return schemaError("a claim is a JSON object")
	}

	var seen [len(memberNames)]bool
	for r.PeekKind() != '}' {
		name, err := r.readText()
		if err != nil {
			return err
		}
		i := slices.IndexFunc(memberNames[:], func(known string) bool { return known == string(name) })
		switch {
		case string(name) == "claimId":
			return schemaError(`this is a record, not a claim; use its "claim" member`)
		case i < 0:
			return schemaError("unknown member %.40q; names are case-sensitive, and extra data belongs in metadata",
				name)
		case seen[i]:
			return schemaError("member %q appears twice", name)
		}
		seen[i] = true
		if err := c.readMember(r, memberNames[i]); err != nil {
			return err
		}
	}
	if _, err := r.ReadToken(); err != nil {
		return err
	}
	if i := slices.Index(seen[:len(seen)-1], false); i >= 0 {
		return schemaError("member %q is missing", memberNames[i])
	}
	return r.expectEnd()
}

func (c *Claim) readMember(r *reader, name string) (err error) {
	var field *string
	switch name {
	case "mir":
		return readVersion(r)
	case "metadata":
		c.metadata, err = r.readMetadata()
		return err
	case "type":
		field = &c.typ
	case "domain":
		field = &c.domain
	case "subject":
		field = &c.subject
	case "timestamp":
		field = &c.timestamp
	case "keyFingerprint":
		field = &c.fingerprint
	default:
		field = &c.sig
	}
	if kind := r.PeekKind(); kind != '"' && kind != jsontext.KindInvalid {
		return schemaError("%s must be a string", name)
	}
	text, err := r.readText()
	*field = string(text)
	return err
}

func readVersion(r *reader) error {
	raw, err := r.ReadValue()
	if err != nil {
		return err
	}
	var scratch [32]byte
	if raw.Kind() != '0' || string(r.appendNumber(scratch[:0], raw)) != "1" {
		return schemaError("mir must be the number 1, the only known protocol version")
	}
	return nil
}

func (c *Claim) checkFields() (err error) {
	switch {
	case !ValidType(c.typ):
		return schemaError("type must look like mir.category.action or example.com:category.action")
	case !ValidDomain(c.domain):
		return schemaError("domain must be a DNS host name, not a wildcard or an IP address")
	case !ValidHash(c.subject):
		return schemaError("subject must be 64 lower-case hex digits")
	case !ValidHash(c.fingerprint):
		return schemaError("keyFingerprint must be 64 lower-case hex digits")
	}
	c.instant, err = ParseTime(c.timestamp)
	if err != nil {
		return schemaError("timestamp %v", err)
	}
	return nil
}

func asSchemaError(err error) error {
	if known, ok := errors.AsType[*Error](err); ok {
		return known
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return schemaError("the JSON is empty or cut short")
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return schemaError("invalid JSON at byte %d: %v", syntax.ByteOffset, syntax.Err)
	}
	return schemaError("invalid JSON: %v", err)
}
