package typed

import (
	"errors"
	"net"
	"net/url"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/mir-keyd/mir-keyd/claim"
)

// maxName bounds the work of converting a name that a stranger sent.
const maxName = 1024

// anyName is the mapping that browsers use, but lets through underscores and wildcards.
var anyName = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false))

// Name returns any DNS name in the one form in which names are compared: lower-case
// ASCII, without a trailing dot. It checks nothing; what has no such form stays outside ASCII.
func Name(name string) string {
	name = strings.ToLower(strings.TrimSpace(name))
	if !IsASCII(name) && len(name) <= maxName {
		if ascii, err := anyName.ToASCII(name); err == nil {
			name = ascii
		}
	}
	return strings.TrimSuffix(name, ".")
}

// IsASCII reports whether text holds nothing but ASCII.
func IsASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf })
}

// Domain is [Name] for a host name that a claim may hold.
func Domain(name string) (string, error) {
	if ascii := Name(name); claim.ValidDomain(ascii) {
		return ascii, nil
	}
	return "", errors.New("must be a host name such as example.com, without scheme, port, path or wildcard")
}

// Host is [Name] for a host that may have a port. An IPv6 address stays as it is.
func Host(address string) string {
	host, port, err := net.SplitHostPort(address)
	switch {
	case strings.Count(address, ":") > 1:
		return address
	case err != nil:
		return Name(address)
	}
	return net.JoinHostPort(Name(host), port)
}

// apiPath is the part of a registry's address that a client adds by itself.
var apiPath = regexp.MustCompile(`/+v1(/claims(/ingest)?|/sign|/log)?/*$`)

var defaultPorts = map[string]string{"https": ":443", "http": ":80"}

// Registry returns the URL under which a registry has its /v1, so that every spelling
// of one registry's address gives the same. Without a scheme, it is https.
func Registry(address string) (string, error) {
	address = strings.TrimSpace(address)
	if !strings.Contains(address, "://") {
		address = "https://" + address
	}
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" || defaultPorts[parsed.Scheme] == "" {
		return "", errors.New("is not a URL such as https://registry.example.net")
	}
	origin := url.URL{
		Scheme: parsed.Scheme,
		User:   parsed.User,
		Host:   strings.TrimSuffix(Host(parsed.Host), defaultPorts[parsed.Scheme]),
	}
	path := apiPath.ReplaceAllString(parsed.EscapedPath(), "")
	return origin.String() + strings.TrimRight(path, "/"), nil
}

// SameRegistry reports whether two addresses are spellings of one.
func SameRegistry(one, other string) bool {
	one, err := Registry(one)
	other, _ = Registry(other)
	return err == nil && one == other
}

// TypeOwner returns a claim type, or a pattern of types, in lower case and with its domain as [Name] gives it.
func TypeOwner(name string) string {
	name = strings.ToLower(strings.TrimSpace(name))
	if owner, rest, found := strings.Cut(name, ":"); found {
		return Name(owner) + ":" + rest
	}
	return name
}
