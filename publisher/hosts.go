package publisher

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"maps"
	"regexp"
	"slices"
	"sync"

	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/dnsprovider/cloudflare"
	"github.com/mir-keyd/mir-keyd/dnsprovider/rfc2136"
	"github.com/mir-keyd/mir-keyd/dnsprovider/route53"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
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
		host, err := newHost(ctx, d)
		if err != nil {
			return nil, err
		}
		made = host
		return made, nil
	}
}

// keyStatement finds the secret in a key file from tsig-keygen or keymgr.
var keyStatement = regexp.MustCompile(`secret:?\s+"?([A-Za-z0-9+/=]+)`)

func newHost(ctx context.Context, d *config.Domain) (dnsprovider.Provider, error) {
	s := d.DNS
	switch s.Provider {
	case config.Cloudflare:
		token, err := config.Token("dns.token", s.TokenFile, cmp.Or(s.TokenEnv, "CLOUDFLARE_API_TOKEN"))
		if err != nil {
			return nil, err
		}
		return cloudflare.New(cloudflare.Options{Token: token, ZoneID: s.ZoneID, Endpoint: s.Endpoint})
	case config.Route53:
		return route53.New(ctx, route53.Options{
			CredentialsFile: s.CredentialsFile,
			ZoneID:          s.ZoneID,
			// Either setting says that the operator does not go by the public view.
			PublicOnly: len(s.CheckServers) == 0 && !d.SkipSighting,
			Endpoint:   s.Endpoint,
		})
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
// One that is missing is reported before one that merely looks wrong.
func (p *Publisher) CheckCredentials(ctx context.Context) (doubtful error) {
	for _, name := range slices.Sorted(maps.Keys(p.domains)) {
		d := p.domains[name]
		if d.host == nil {
			continue
		}
		_, err := d.host(ctx)
		if err == nil {
			continue
		}
		err = config.Errorf("%s: %w", name, err)
		if _, pasted := errors.AsType[typed.PastedError](err); !pasted {
			return err
		}
		doubtful = cmp.Or(doubtful, err)
	}
	return doubtful
}
