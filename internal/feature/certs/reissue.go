package certs

import (
	"context"
	"crypto"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// issueLock starts the name of the lock under which certmagic obtains and renews.
const issueLock = secretPrefix + "issue_cert_"

// reissue gives a name a new key and certificate. A running daemon finds the challenge in storage and answers it;
// without one, certmagic listens itself.
//
// certmagic's forced renewal would write the key before the certificate, and a run that ended between the two would
// leave nothing to serve. Here they are one transaction.
func (a *ACME) reissue(ctx context.Context, name, site string, retired map[string]bool) (credential, error) {
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	lock, err := a.storage.db.Lock(ctx, issueLock+name)
	if err != nil {
		return credential{}, err
	}
	defer lock.Release()
	c, found, err := a.storage.site(ctx, a.storage.db, site)
	if err != nil || found && c.Key != nil && !retired[c.id()] { // a daemon was first
		return c, err
	}

	resource, err := a.order(lock.Held, name)
	if err != nil {
		return credential{}, err
	}
	pair, err := tls.X509KeyPair(resource.CertificatePEM, resource.PrivateKeyPEM)
	if err != nil {
		return credential{}, fmt.Errorf("the CA's certificate cannot be served: %w", err)
	}
	meta, err := json.Marshal(resource) // without the two PEM fields
	if err != nil {
		return credential{}, err
	}

	c = credential{leaf: pair.Leaf}
	ctx = context.WithoutCancel(ctx) // the CA has counted it against its limits
	return c, a.storage.vault.Write(ctx, func(tx *database.Tx) error {
		return errors.Join(
			a.storage.put(ctx, tx, siteFile(site, ".key"), resource.PrivateKeyPEM),
			a.storage.put(ctx, tx, siteFile(site, ".crt"), resource.CertificatePEM),
			a.storage.put(ctx, tx, siteFile(site, ".json"), meta),
			note(ctx, tx, "certificate.replaced", "new "+c.String()),
		)
	})
}

func (a *ACME) order(ctx context.Context, name string) (resource certmagic.CertificateResource, err error) {
	resource.SANs = []string{name}
	key, err := a.first.KeySource.GenerateKey()
	if err != nil {
		return resource, err
	}
	resource.PrivateKeyPEM, err = certmagic.PEMEncodePrivateKey(key)
	if err != nil {
		return resource, err
	}
	csr, err := acmez.NewCSR(key.(crypto.Signer), resource.SANs)
	if err != nil {
		return resource, err
	}

	issuer := a.first.Issuers[0].(unattended)
	if err := issuer.PreCheck(ctx, resource.SANs, false); err != nil {
		return resource, err
	}
	issued, err := issuer.Issue(ctx, csr)
	if err != nil {
		return resource, err
	}
	resource.CertificatePEM = issued.Certificate
	resource.IssuerData, err = json.Marshal(issued.Metadata)
	return resource, err
}
