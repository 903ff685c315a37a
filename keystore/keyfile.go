package keystore

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Import is the content of a key file: one private key, or public keys.
type Import struct {
	Private ed25519.PrivateKey
	Public  []claim.Key
}

// Holds reports whether the file has a key.
func (i Import) Holds(public claim.PublicKey) bool {
	return i.Private != nil && publicHalf(i.Private) == public ||
		slices.ContainsFunc(i.Public, func(k claim.Key) bool { return k.Public == public })
}

var errUnknownFormat = errors.New("not a key file: expected an Ed25519 private key (PKCS#8 PEM, JWK, " +
	"or a 32-byte seed in hex or base64), a mir.json, or mir-key= TXT values")

// ParseImport recognises a key file by its content. No error quotes the file.
func ParseImport(text []byte) (imported Import, err error) {
	whole := text // an error counts lines from the start of the file
	text = bytes.TrimSpace(text)
	switch {
	case bytes.Contains(text, []byte("-----BEGIN")):
		imported.Private, err = parsePEM(text)
	case bytes.HasPrefix(text, []byte("{")) && bytes.Contains(text, []byte(`"kty"`)):
		imported.Private, err = parseJWK(text)
	case bytes.HasPrefix(text, []byte("{")), bytes.Contains(text, []byte(`"keys"`)):
		imported.Public, err = ParseWholeDocument(whole)
	case bytes.Contains(text, []byte("mir-key=")):
		imported.Public, err = parseTXTValues(string(text))
	default:
		imported.Private, err = parseSeed(string(text))
	}
	return imported, err
}

func parsePEM(text []byte) (ed25519.PrivateKey, error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		switch block.Type {
		case "PRIVATE KEY":
			return parsePKCS8(block.Bytes)
		case "ENCRYPTED PRIVATE KEY":
			return nil, errors.New(`the key is encrypted; pipe it through "openssl pkey -in FILE" into "keys import -"`)
		}
	}
	return nil, errors.New(`the PEM file has no whole "PRIVATE KEY" block; it must be an Ed25519 private key in PKCS#8`)
}

func parsePKCS8(der []byte) (ed25519.PrivateKey, error) {
	parsed, _ := x509.ParsePKCS8PrivateKey(der)
	if private, ok := parsed.(ed25519.PrivateKey); ok {
		return private, nil
	}
	return nil, errors.New("the private key is not Ed25519, the only algorithm of MIR")
}

func parseJWK(text []byte) (ed25519.PrivateKey, error) {
	var jwk struct {
		Type    string `json:"kty"`
		Curve   string `json:"crv"`
		Private string `json:"d"`
		Public  string `json:"x"`
	}
	if json.Unmarshal(text, &jwk) != nil || jwk.Type != "OKP" || jwk.Curve != "Ed25519" || jwk.Private == "" {
		return nil, errors.New(`the JWK must be one private key, with "kty": "OKP", "crv": "Ed25519" and "d"`)
	}
	private, err := parseSeed(jwk.Private)
	if err == nil && jwk.Public != "" && strings.TrimRight(jwk.Public, "=") != publicHalf(private).String() {
		return nil, errors.New(`the JWK's "x" does not belong to its "d"; export the key again`)
	}
	return private, err
}

func parseSeed(text string) (ed25519.PrivateKey, error) {
	text = strings.Join(strings.Fields(text), "")
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(text), "0x"))
	if err != nil {
		urlSafe := strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(text)
		if raw, err = base64.RawURLEncoding.DecodeString(urlSafe); err != nil {
			return nil, errUnknownFormat
		}
	}
	switch len(raw) {
	case ed25519.SeedSize:
		return ed25519.NewKeyFromSeed(raw), nil
	case ed25519.PrivateKeySize: // the seed and then the public key, as NaCl writes it
		if private := ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize]); bytes.Equal(private, raw) {
			return private, nil
		}
	default: // PEM without its header lines
		if private, err := parsePKCS8(raw); err == nil {
			return private, nil
		}
	}
	return nil, errUnknownFormat
}

// ParseWholeDocument reads a mir.json, and refuses one of which any key would be lost.
func ParseWholeDocument(text []byte) ([]claim.Key, error) {
	doc, err := claim.ParseDocument(text)
	switch {
	case err != nil:
		return nil, err
	case len(doc.Skipped) > 0:
		return nil, fmt.Errorf("%s; correct or remove it, so that no key is lost unnoticed", strings.Join(doc.Skipped, "; "))
	case len(doc.Keys) == 0:
		return nil, errors.New("the key document lists no key")
	}
	return doc.Keys, nil
}

// parseTXTValues reads the output of dig, or lines of a zone file.
func parseTXTValues(text string) (keys []claim.Key, err error) {
	for field := range strings.FieldsSeq(strings.NewReplacer(`" "`, "", `"`, " ").Replace(text)) {
		if public, ok := claim.ParseTXT(field); ok {
			keys = append(keys, claim.Key{Public: public})
		} else if strings.Contains(field, "mir-key=") {
			return nil, errors.New("a mir-key= value holds no valid key; correct or remove it")
		}
	}
	return keys, nil
}
