package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// Certificates returns the installation's certificates under c. To answer dns-01, set its Challenge.
func (s *Storage) Certificates(c *config.Config) certs.Installation {
	public := cmp.Or(c.Public, &config.Public{TLS: config.Off})
	i := certs.Installation{ACMEOptions: certs.ACMEOptions{Public: public, DB: s.DB, Vault: s.Vault, Log: s.Log}}
	if public.TLS == config.TLSAuto {
		i.Names = c.CertificateNames()
	}
	return i
}

// Challenge prepares a dns-01 value for a host.
func (n *Node) Challenge(host, record, value string) (publisher.Challenge, error) {
	domain := n.Config.ChallengeDomain(host)
	if domain == nil {
		return publisher.Challenge{}, fmt.Errorf("%s is no longer configured", host)
	}
	return n.Publisher.Challenge(domain.Name, record, value), nil
}

// CertificateProblems reports a replacement that is unfinished.
func (n *Node) CertificateProblems(ctx context.Context) []string {
	begun, err := n.Certificates(n.Config).Unfinished(ctx)
	switch {
	case err != nil:
		return []string{"cannot read the certificates: " + err.Error()}
	case begun == nil:
		return nil
	}
	return []string{fmt.Sprintf(`the replacement of certificates begun at %s is not finished, so a stolen key may `+
		`still be usable; run "mir-keyd certificate replace"`, begun.UTC().Format(time.RFC3339))}
}
