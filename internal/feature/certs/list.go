package certs

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/hex"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// Installation is the certificates of one installation, as a command sees them.
type Installation struct {
	// ACMEOptions has a Public even where there is no such listener.
	ACMEOptions
	// Names are those that get a certificate from the CA, and so none unless tls is "auto".
	Names []string
}

func (i Installation) storage() *storage { return &storage{db: i.DB, vault: i.Vault} }

func (i Installation) directory() string {
	return cmp.Or(i.Public.ACME.Directory, certmagic.LetsEncryptProductionCA)
}

func (i Installation) site(name string) string { return siteOf(i.directory(), name) }

// inUse returns the stored certificates that the settings have a daemon serve.
func (i Installation) inUse(held inventory) []credential {
	wanted := map[string]bool{}
	for _, name := range i.Names {
		wanted[i.site(name)] = true
	}
	return slices.DeleteFunc(slices.Clone(held.sites), func(c credential) bool { return !wanted[c.Site] })
}

// The states of a [Certificate].
const (
	stateCurrent   = "current"
	stateEarlier   = "earlier"
	stateUnused    = "unused"
	stateToReplace = "to-replace"
	stateToRevoke  = "to-revoke"
	stateRevoked   = "revoked"
)

// Certificate is the public side of one.
type Certificate struct {
	Names     []string  `json:"names"`
	State     string    `json:"state"`
	Issuer    string    `json:"issuer"`
	Serial    string    `json:"serial"`
	NotBefore time.Time `json:"notBefore"`
	NotAfter  time.Time `json:"notAfter"`
	// KeyFingerprint is the SHA-256 of the SubjectPublicKeyInfo.
	KeyFingerprint string `json:"keyFingerprint"`
}

func describe(leaf *x509.Certificate, state string) Certificate {
	return Certificate{
		Names:          namesOf(leaf),
		State:          state,
		Issuer:         cmp.Or(leaf.Issuer.CommonName, leaf.Issuer.String()),
		Serial:         serialOf(leaf),
		NotBefore:      leaf.NotBefore,
		NotAfter:       leaf.NotAfter,
		KeyFingerprint: fingerprint(leaf.RawSubjectPublicKeyInfo),
	}
}

func serialOf(leaf *x509.Certificate) string { return hex.EncodeToString(leaf.SerialNumber.Bytes()) }

// namesOf returns at least one.
func namesOf(leaf *x509.Certificate) []string {
	names := slices.Clone(leaf.DNSNames)
	for _, address := range leaf.IPAddresses {
		names = append(names, address.String())
	}
	if len(names) == 0 {
		return []string{leaf.Subject.CommonName}
	}
	return names
}

// List returns the certificates that are served, and then the others that are stored.
func (i Installation) List(ctx context.Context) ([]Certificate, error) {
	list := []Certificate{}
	if i.Public.TLS == config.TLSFiles {
		chain, err := textfile.Read(i.Public.CertFile)
		if err != nil {
			return nil, config.Errorf("public.cert_file: %w", err)
		}
		leaf, err := parseLeaf(chain)
		if err != nil {
			return nil, config.Errorf("public.cert_file: %s: %w", i.Public.CertFile, err)
		}
		list = append(list, describe(leaf, stateCurrent))
	}

	held, err := i.storage().snapshot(ctx)
	if err != nil {
		return nil, err
	}
	inUse := i.inUse(held)
	served, stored, retired := ids(inUse), ids(held.sites), ids(held.retired)
	for _, c := range distinct(inUse, held.sites, held.earlier, held.retired) {
		var state string
		switch id := c.id(); {
		case c.isAccount():
			continue
		case served[id] && retired[id]:
			state = stateToReplace
		case served[id]:
			state = stateCurrent
		case retired[id]:
			state = stateToRevoke
		case stored[id]:
			state = stateUnused
		case c.isExpired():
			continue
		default:
			state = stateEarlier
		}
		list = append(list, describe(c.leaf, state))
	}
	return list, nil
}

// Unfinished returns when a replacement began that still has something to revoke or deactivate, or nil.
func (i Installation) Unfinished(ctx context.Context) (*time.Time, error) {
	entries, err := i.Vault.List(ctx, i.DB, secretPrefix+retiredFolder+"/")
	if len(entries) == 0 {
		return nil, err
	}
	return &entries[0].Modified, err // one transaction wrote them all
}
