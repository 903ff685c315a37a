package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// authority makes the requests that certmagic lacks: it revokes with a certificate's own key, and deactivates.
type authority struct {
	roots *x509.CertPool
	http  *http.Client
}

func newAuthority(settings config.ACME) (authority, error) {
	roots, err := config.Roots("public.acme.ca_file", settings.CAFile)
	transport := &http.Transport{
		Proxy:             http.ProxyFromEnvironment,
		TLSClientConfig:   &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		DisableKeepAlives: true,
	}
	return authority{roots, &http.Client{Transport: transport, Timeout: certmagic.HTTPTimeout}}, err
}

// errBeyondReach marks what no later try can end.
var errBeyondReach = errors.New("only its CA can end it now")

// signAs returns a client of c's CA, and an account that signs with c's key.
func (a authority) signAs(c credential) (*acme.Client, acme.Account, error) {
	key, err := certmagic.PEMDecodePrivateKey(c.Key)
	switch {
	case err != nil:
		return nil, acme.Account{}, fmt.Errorf("its key is lost; %w", errBeyondReach)
	case c.Directory == "":
		return nil, acme.Account{}, fmt.Errorf("its CA is no longer in the settings; %w", errBeyondReach)
	}
	return &acme.Client{Directory: c.Directory, HTTPClient: a.http}, acme.Account{PrivateKey: key}, nil
}

func isProblem(err error, kind string) bool {
	problem, ok := errors.AsType[acme.Problem](err)
	return ok && problem.Type == kind
}

// isDeactivated knows RFC 8555's answer, which is 401, and that of Let's Encrypt, which is 403 like other refusals.
func isDeactivated(err error) bool {
	problem, ok := errors.AsType[acme.Problem](err)
	return ok && problem.Type == acme.ProblemTypeUnauthorized &&
		(problem.Status == http.StatusUnauthorized || strings.Contains(problem.Detail, "deactivated"))
}

// revoke signs with the certificate's own key. That needs no account, and is the proof on which
// Let's Encrypt also blocks the key and revokes every other certificate that has it.
func (a authority) revoke(ctx context.Context, c credential) error {
	client, signer, err := a.signAs(c)
	if err != nil {
		return err
	}
	err = client.RevokeCertificate(ctx, acme.Account{}, c.leaf, signer.PrivateKey, acme.ReasonKeyCompromise)
	if isProblem(err, acme.ProblemTypeAlreadyRevoked) {
		return nil
	}
	return err
}

func (a authority) deactivate(ctx context.Context, c credential) error {
	client, signer, err := a.signAs(c)
	if err != nil {
		return err
	}
	account, err := client.UpdateAccount(ctx,
		acme.Account{PrivateKey: signer.PrivateKey, Location: c.Account, Status: acme.StatusDeactivated})
	switch {
	case err == nil && account.Status != acme.StatusDeactivated:
		return fmt.Errorf("the CA left it %q", account.Status)
	case err == nil, isDeactivated(err), isProblem(err, acme.ProblemTypeAccountDoesNotExist):
		return nil
	case !isCounted(err):
		return err
	}
	// The account exists. If the key belongs to none, a thief has used it to give the account another.
	if _, lookup := client.GetAccount(ctx, signer); isProblem(lookup, acme.ProblemTypeAccountDoesNotExist) {
		return fmt.Errorf("someone has changed its key, and can still get certificates with it; %w", errBeyondReach)
	}
	return err
}

// unattended is an issuer that needs no operator.
type unattended struct {
	*certmagic.ACMEIssuer
	ca      authority
	storage *storage
	log     *slog.Logger
}

// PreCheck keeps certmagic's single try from asking for an e-mail address on the terminal.
func (u unattended) PreCheck(ctx context.Context, names []string, _ bool) error {
	return u.ACMEIssuer.PreCheck(ctx, names, false)
}

// Issue registers anew if the stored account is deactivated, as it is in a backup from before a replacement.
func (u unattended) Issue(ctx context.Context, csr *x509.CertificateRequest) (*certmagic.IssuedCertificate, error) {
	issued, err := u.ACMEIssuer.Issue(ctx, csr)
	if !isDeactivated(err) {
		return issued, err
	}
	if dropErr := u.dropDeactivated(ctx); dropErr != nil {
		return nil, errors.Join(err, dropErr)
	}
	return u.ACMEIssuer.Issue(ctx, csr)
}

// dropDeactivated asks about each account, since the stored one may already be the successor of the one that failed.
func (u unattended) dropDeactivated(ctx context.Context) error {
	accounts, err := u.storage.accounts(ctx, u.storage.db)
	for _, c := range accounts {
		if caFolder(c.place) != caFolderOf(u.CA) {
			continue
		}
		c.Directory = u.CA
		client, account, err := u.ca.signAs(c)
		if err == nil {
			account, err = client.GetAccount(ctx, account)
		}
		if !isDeactivated(err) && account.Status != acme.StatusDeactivated {
			continue
		}
		u.log.Warn(`the ACME account was deactivated, so a new one is registered; `+
			`after a theft or a restore, run "mir-keyd certificate replace"`, "account", c.Account)
		err = u.storage.db.Write(ctx, func(tx *database.Tx) error {
			now, err := u.storage.accounts(ctx, tx)
			if err != nil || !ids(now)[c.id()] { // another order was first
				return err
			}
			return u.storage.remove(ctx, tx, c.place)
		})
		if err != nil {
			return err
		}
	}
	return err
}
