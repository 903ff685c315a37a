package publisher

import (
	"cmp"
	"context"
	"encoding/base64"
	"maps"
	"regexp"
	"slices"
	"sync"

	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/dnsprovider/cloudflare"
	"github.com/mir-keyd/mir-keyd/dnsprovider/rfc2136"
	"github.com/mir-keyd/mir-keyd/dnsprovider/route53"
	"github.com/mir-keyd/mir-keyd/internal/config"
)

// lazyHost keeps a provider once it is made, and its zone IDs and rate limit with it.
func lazyHost(d *config.Domain) func(context.Context) (dnsprovider.Provider, error) {
	if provider := d.Provider(); provider == "" || provider == config.Builtin || provider == config.Manual {
		return nil
	}
	var mu sync.Mutex
	var made dnsprovider.Provider
	return func(ctx context.Context) (dnsprovider.Provider, error) {
		mu.Lock()
		defer mu.Unlock()
		if made != nil {
			return made, nil
		}
		host, err := newHost(ctx, d.DNS)
		if err != nil {
			return nil, err
		}
		made = host
		return made, nil
	}
}

// keyStatement finds the secret in a key file from tsig-keygen or keymgr.
var keyStatement = regexp.MustCompile(`secret:?\s+"?([A-Za-z0-9+/=]+)`)

func newHost(ctx context.Context, s *config.DNS) (dnsprovider.Provider, error) {
	switch s.Provider {
	case config.Cloudflare:
		token, err := config.Token("dns.token", s.TokenFile, cmp.Or(s.TokenEnv, "CLOUDFLARE_API_TOKEN"))
		if err != nil {
			return nil, err
		}
		return cloudflare.New(cloudflare.Options{Token: token, ZoneID: s.ZoneID, Endpoint: s.Endpoint})
	case config.Route53:
		options := route53.Options{CredentialsFile: s.CredentialsFile, ZoneID: s.ZoneID, Endpoint: s.Endpoint}
		return route53.New(ctx, options)
	}
	secret, err := tsigSecret(s)
	if err != nil {
		return nil, err
	}
	return &rfc2136.Provider{Server: s.Server, KeyName: s.TSIGName, Algorithm: s.TSIGAlgorithm, Secret: secret}, nil
}

func tsigSecret(s *config.DNS) (string, error) {
	const key = "dns.tsig_secret"
	variable := cmp.Or(s.TSIGSecretEnv, "MIR_KEYD_TSIG_SECRET")
	secret, err := config.Secret(key, s.TSIGSecretFile, variable)
	if err != nil {
		return "", err
	}
	if match := keyStatement.FindStringSubmatch(secret); match != nil {
		secret = match[1]
	}
	if _, err := base64.StdEncoding.DecodeString(secret); err == nil {
		return secret, nil
	}

	const form = "must be base64, or a key file as tsig-keygen writes it"
	if _, err := config.Token(key, s.TSIGSecretFile, variable); err != nil {
		return "", config.Errorf("%w (it %s)", err, form)
	}
	return "", config.Errorf("%s %s", key, form)
}

// CheckCredentials reads every DNS host's credentials, without using them.
func (p *Publisher) CheckCredentials(ctx context.Context) error {
	for _, name := range slices.Sorted(maps.Keys(p.domains)) {
		if d := p.domains[name]; d.host != nil {
			if _, err := d.host(ctx); err != nil {
				return config.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}
