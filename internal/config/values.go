package config

import (
	"cmp"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// This file checks and normalises single values.

// choice checks a value against its options, of which the first is the default.
func (c *checker) choice(key string, value *string, options ...string) {
	*value = cmp.Or(strings.ToLower(strings.TrimSpace(*value)), options[0])
	if !slices.Contains(options, *value) {
		c.fail("%s cannot be %q; choose from: %s", key, *value, strings.Join(options, ", "))
	}
}

func (c *checker) duration(key string, d *Duration, fallback, least time.Duration) {
	switch {
	case d.fault != nil:
		c.fail("%s: %v", key, d.fault)
	case d.given && d.value < least:
		c.fail("%s must be at least %v", key, least)
	case d.given:
		return
	}
	d.value = fallback
}

func (c *checker) paths(paths ...*string) {
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(filepath.Dir(c.Path), *path)
		}
	}
}

// secretPaths prefers systemd's copy of a file. The service then needs no access to
// the original, which commands run as root still read. systemd names a credential
// "folder_file" when it loads a whole folder.
func (c *checker) secretPaths(paths ...*string) {
	c.paths(paths...)
	preferCopies(os.Getenv("CREDENTIALS_DIRECTORY"), paths)
	preferCopies(os.Getenv("MIR_KEYD_SECRET_COPIES"), paths) // made by the packaged units
}

func preferCopies(dir string, paths []*string) {
	for _, path := range paths {
		if dir == "" || *path == "" {
			continue
		}
		folder := filepath.Base(filepath.Dir(*path))
		file := filepath.Base(*path)
		for _, name := range []string{folder + "_" + file, file} {
			if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
				*path = filepath.Join(dir, name)
				break
			}
		}
	}
}

func (c *checker) hostName(key string, name *string) {
	if ascii, err := typed.Domain(*name); err != nil {
		c.fail("%s %q %v", key, *name, err)
	} else {
		*name = ascii
	}
}

// dnsName is hostName for a name that need be no host's, such as a zone's or a key's.
func (c *checker) dnsName(key string, name *string) {
	*name = typed.Name(*name)
	if !typed.IsASCII(*name) {
		c.fail("%s %q is not a domain name; write its xn-- form", key, *name)
	}
}

func (c *checker) hostNames(key string, names []string) {
	for i := range names {
		c.hostName(key, &names[i])
	}
}

func (c *checker) listenAddress(key string, address *string) (host string, valid bool) {
	written := *address
	*address = typed.Host(written)
	host, port, _ := net.SplitHostPort(*address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		c.fail(`%s %q must be host:port, such as "127.0.0.1:8471"`, key, written)
		return "", false
	}
	return host, true
}

// servers adds port 53 to name servers that are given without one.
func (c *checker) servers(key string, servers []string) {
	for i, server := range servers {
		if _, _, err := net.SplitHostPort(server); err != nil {
			servers[i] = net.JoinHostPort(strings.Trim(server, "[]"), "53")
		}
		if host, valid := c.listenAddress(key, &servers[i]); valid && host == "" {
			c.fail("%s %q names no host", key, server)
		}
	}
}

// shownURL is httpURL for an address that status and logs show.
func (c *checker) shownURL(key string, address *string) *url.URL {
	parsed := c.httpURL(key, address)
	if parsed != nil {
		c.refuseLogin(key, parsed)
	}
	return parsed
}

func (c *checker) refuseLogin(key string, address *url.URL) {
	if address.User != nil {
		c.fail("%s must not hold a user or password, as it is shown in logs", key)
	}
}

func (c *checker) httpURL(key string, address *string) *url.URL {
	parsed := c.parseURL(key, *address)
	if parsed != nil {
		parsed.Host = typed.Host(parsed.Host)
		*address = parsed.String()
	}
	return parsed
}

func (c *checker) parseURL(key, address string) *url.URL {
	parsed, err := url.Parse(strings.TrimSpace(address))
	if err != nil || parsed.Host == "" || parsed.Scheme != "https" && parsed.Scheme != "http" {
		c.fail("%s must be a URL that starts with https:// or http://", key)
		return nil
	}
	parsed.Host = strings.ToLower(parsed.Host)
	return parsed
}
