package certs

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Folders in storage. The first two are certmagic's.
const (
	sitesFolder    = "certificates" // then the CA and the name
	accountsFolder = "acme"         // then the CA, "users" and the e-mail address
	// earlierFolder has certificates that a renewal replaced. A thief may have one, and only its key can revoke it.
	earlierFolder = "earlier"
	// retiredFolder has what is still to be revoked or deactivated. A replacement is unfinished while it has anything.
	retiredFolder = "retired"
)

// credential is a certificate or an account, with all that it takes to end it. Its JSON is stored.
type credential struct {
	// Directory is the CA's, or "" if nothing stored names it.
	Directory string `json:"directory"`
	// Key is in PEM, and absent if the stored one does not fit the certificate.
	Key []byte `json:"key"`
	// Account is an account's URL, and "" for a certificate.
	Account string `json:"account,omitempty"`
	// Site is the folder that a certificate is, or was, served from.
	Site  string `json:"site,omitempty"`
	Chain []byte `json:"chain,omitempty"`

	// place is where it was read from.
	place string
	leaf  *x509.Certificate
}

func fingerprint(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func (c credential) isAccount() bool { return c.leaf == nil }

func (c credential) isExpired() bool { return !c.isAccount() && time.Now().After(c.leaf.NotAfter) }

func (c credential) id() string {
	if c.isAccount() {
		return fingerprint([]byte(c.Account))
	}
	return fingerprint(c.leaf.Raw)
}

func ids(credentials []credential) map[string]bool {
	set := map[string]bool{}
	for _, c := range credentials {
		set[c.id()] = true
	}
	return set
}

// String also keeps the key out of anything that prints a credential.
func (c credential) String() string {
	if c.isAccount() {
		return "account " + c.Account
	}
	return fmt.Sprintf("certificate %s of %s", serialOf(c.leaf), strings.Join(namesOf(c.leaf), ", "))
}

func parseLeaf(chain []byte) (*x509.Certificate, error) {
	for block, rest := pem.Decode(chain); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			return x509.ParseCertificate(block.Bytes)
		}
	}
	return nil, errors.New("it holds no certificate in PEM")
}

// siteFile names one of the three files in a site's folder.
func siteFile(site, extension string) string { return path.Join(site, path.Base(site)+extension) }

// caFolder is the CA's part of a key in one of certmagic's folders.
func caFolder(key string) string { return strings.Split(key, "/")[1] }

func caFolderOf(directory string) string {
	return certmagic.StorageKeys.Safe((&certmagic.ACMEIssuer{CA: directory}).IssuerKey())
}

// siteOf is the folder that name is served from.
func siteOf(directory, name string) string {
	return path.Join(sitesFolder, caFolderOf(directory), certmagic.StorageKeys.Safe(name))
}

// optional returns nothing for a key that is absent.
func (s *storage) optional(ctx context.Context, q database.Querier, key string) ([]byte, error) {
	value, err := s.vault.Get(ctx, q, secretPrefix+key)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return value, err
}

// keys returns every key below a folder.
func (s *storage) keys(ctx context.Context, q database.Querier, folder string) (keys []string, err error) {
	entries, err := s.vault.List(ctx, q, secretPrefix+folder+"/")
	for _, entry := range entries {
		keys = append(keys, strings.TrimPrefix(entry.Name, secretPrefix))
	}
	return keys, err
}

// site reads the certificate in a site's folder.
func (s *storage) site(ctx context.Context, q database.Querier, site string) (c credential, found bool, err error) {
	chain, chainErr := s.optional(ctx, q, siteFile(site, ".crt"))
	key, keyErr := s.optional(ctx, q, siteFile(site, ".key"))
	meta, metaErr := s.optional(ctx, q, siteFile(site, ".json"))
	err = errors.Join(chainErr, keyErr, metaErr)
	leaf, unreadable := parseLeaf(chain)
	if err != nil || unreadable != nil {
		return c, false, err
	}

	c = credential{Site: site, Chain: chain, place: site, leaf: leaf}
	if _, err := tls.X509KeyPair(chain, key); err == nil { // certmagic writes the two one after the other
		c.Key = key
	}
	var resource certmagic.CertificateResource
	var issued acme.Certificate
	if json.Unmarshal(meta, &resource) == nil && json.Unmarshal(resource.IssuerData, &issued) == nil {
		c.Directory = issued.CA
	}
	return c, true, nil
}

func (s *storage) sites(ctx context.Context, q database.Querier) (sites []credential, err error) {
	keys, err := s.keys(ctx, q, sitesFolder)
	for _, key := range keys {
		if path.Ext(key) != ".crt" {
			continue
		}
		c, found, err := s.site(ctx, q, path.Dir(key))
		if err != nil {
			return nil, err
		}
		if found {
			sites = append(sites, c)
		}
	}
	return sites, err
}

// accounts leaves out each one's directory, which certmagic does not store.
func (s *storage) accounts(ctx context.Context, q database.Querier) (accounts []credential, err error) {
	keys, err := s.keys(ctx, q, accountsFolder)
	for _, key := range keys {
		if path.Ext(key) != ".key" {
			continue
		}
		folder := path.Dir(key)
		registration := slices.IndexFunc(keys, func(other string) bool {
			return path.Dir(other) == folder && path.Ext(other) == ".json"
		})
		if registration < 0 {
			continue
		}
		private, keyErr := s.optional(ctx, q, key)
		text, textErr := s.optional(ctx, q, keys[registration])
		if err := errors.Join(keyErr, textErr); err != nil {
			return nil, err
		}
		var account acme.Account
		if err := json.Unmarshal(text, &account); err != nil {
			return nil, fmt.Errorf("reading the ACME account in %s: %w", folder, err)
		}
		accounts = append(accounts, credential{Key: private, Account: account.Location, place: folder})
	}
	return accounts, err
}

// kept reads one of our own folders.
func (s *storage) kept(ctx context.Context, q database.Querier, folder string) (kept []credential, err error) {
	keys, err := s.keys(ctx, q, folder)
	for _, key := range keys {
		text, err := s.vault.Get(ctx, q, secretPrefix+key)
		c := credential{place: key}
		if err == nil {
			err = json.Unmarshal(text, &c)
		}
		if err == nil && c.Site != "" {
			c.leaf, err = parseLeaf(c.Chain)
		}
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", key, err)
		}
		kept = append(kept, c)
	}
	return kept, err
}

func (s *storage) keep(ctx context.Context, tx *database.Tx, folder string, c credential) error {
	text, err := json.Marshal(c)
	if err != nil {
		return err
	}
	return s.vault.Put(ctx, tx, secretPrefix+path.Join(folder, c.id()), text)
}

// keepEarlier saves the certificate that a renewal is about to overwrite, and drops the site's expired ones.
func (s *storage) keepEarlier(ctx context.Context, tx *database.Tx, site string) error {
	folder := path.Join(earlierFolder, site)
	earlier, err := s.kept(ctx, tx, folder)
	for _, c := range earlier {
		if c.isExpired() {
			err = errors.Join(err, s.remove(ctx, tx, c.place))
		}
	}
	if err != nil {
		return err
	}

	c, found, err := s.site(ctx, tx, site)
	if !found || c.Key == nil || c.isExpired() {
		return err
	}
	retired, err := s.optional(ctx, tx, path.Join(retiredFolder, c.id()))
	if err != nil || retired != nil {
		return err
	}
	return s.keep(ctx, tx, folder, c)
}

// inventory is all that storage holds at one instant.
type inventory struct {
	sites, accounts, earlier, retired []credential
}

func (s *storage) inventory(ctx context.Context, q database.Querier) (inventory, error) {
	sites, sitesErr := s.sites(ctx, q)
	accounts, accountsErr := s.accounts(ctx, q)
	earlier, earlierErr := s.kept(ctx, q, earlierFolder)
	retired, retiredErr := s.kept(ctx, q, retiredFolder)
	return inventory{sites, accounts, earlier, retired}, errors.Join(sitesErr, accountsErr, earlierErr, retiredErr)
}

func (s *storage) snapshot(ctx context.Context) (held inventory, err error) {
	err = s.db.Snapshot(ctx, func(q database.Querier) (err error) {
		held, err = s.inventory(ctx, q)
		return err
	})
	return held, err
}

// distinct keeps the first of each credential.
func distinct(lists ...[]credential) []credential {
	seen := map[string]bool{}
	return slices.DeleteFunc(slices.Concat(lists...), func(c credential) bool {
		repeated := seen[c.id()]
		seen[c.id()] = true
		return repeated
	})
}
