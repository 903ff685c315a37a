package config

import (
	"cmp"
	"crypto/x509"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// This file reads what settings point to. That happens on use, so that a command
// needs access only to the secrets that it works with.

// Secret reads a secret from a file, or else from an environment variable. It
// returns "" if neither is named. key is the settings' common stem, for errors.
func Secret(key, file, variable string) (string, error) {
	if file == "" && variable == "" {
		return "", nil
	}
	if file == "" {
		if value := strings.TrimSpace(os.Getenv(variable)); value != "" {
			return value, nil
		}
		return "", Errorf("%s is missing; set %s_file, or the environment variable %s", key, key, variable)
	}
	text, err := textfile.ReadSecret(file)
	if err != nil {
		return "", Errorf("%s_file: %w", key, err)
	}
	if len(text) == 0 {
		return "", Errorf("%s_file: %s is empty", key, file)
	}
	return string(text), nil
}

// Token is [Secret] for one that cannot work if anything was pasted along with it.
func Token(key, file, variable string) (string, error) {
	token, err := Secret(key, file, variable)
	if flaw := typed.SecretFlaw(token); flaw != "" {
		return "", &Error{typed.PastedError(secretPlace(key, file, variable) + " " + flaw)}
	}
	return token, err
}

func secretPlace(key, file, variable string) string {
	if file == "" {
		return key + " in $" + variable
	}
	return key + " in " + filepath.Base(file)
}

// DatabaseVariable may hold the PostgreSQL URL, and overrides the file.
const DatabaseVariable = "MIR_KEYD_DATABASE"

// IsPostgresURL reports whether address names a PostgreSQL database.
func IsPostgresURL(address string) bool {
	return strings.HasPrefix(address, "postgres://") || strings.HasPrefix(address, "postgresql://")
}

// DatabaseURL returns the PostgreSQL URL, or "" for SQLite.
func (c *Config) DatabaseURL() (address string, err error) {
	address = cmp.Or(os.Getenv(DatabaseVariable), c.Database)
	if address == "" {
		address, err = Secret("database", c.DatabaseFile, "")
	}
	if address != "" && !IsPostgresURL(address) {
		return "", Errorf("$%s or database_file must hold a postgres:// URL", DatabaseVariable)
	}
	return address, err
}

// Roots returns the system's certificate roots plus those in file, or nil if no
// file is named.
func Roots(key, file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	text, err := textfile.Read(file)
	if err != nil {
		return nil, Errorf("%s: %w", key, err)
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	if !pool.AppendCertsFromPEM(text) {
		return nil, Errorf("%s: %s holds no PEM certificate", key, file)
	}
	return pool, nil
}

// Source returns the key source that the settings describe.
func (d Discovery) Source() (*verifier.Discovery, error) {
	roots, err := Roots("discovery.ca_file", d.CAFile)
	source := &verifier.Discovery{Resolvers: d.Resolvers, RootCAs: roots, AllowNetworks: Prefixes(d.AllowNetworks)}
	if d.Proxy != "" {
		source.Proxy, _ = url.Parse(d.Proxy) // checked on loading
	}
	return source, err
}
