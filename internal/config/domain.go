package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/mir-keyd/mir-keyd/claim"
)

const day = 24 * time.Hour

func (c *checker) domain(d *Domain) {
	c.hostName("domain.name", &d.Name)
	if c.byName[d.Name] != nil {
		c.fail("domain %s is listed twice; remove one", d.Name)
	}
	c.byName[d.Name] = d
	c.lifetimes(d)
	c.schedule(d)
	c.choice(d.Name+": subject", &d.Subject, SubjectHMAC, SubjectSHA256)
	c.secretPaths(&d.SubjectSecretFile)
	if d.Subject == SubjectSHA256 && d.SubjectSecretFile+d.SubjectSecretEnv != "" {
		c.fail(`%s: subject = "sha256" uses no secret; remove the subject secret, or use "hmac"`, d.Name)
	}
	for i, member := range d.AllowPII {
		d.AllowPII[i] = strings.TrimPrefix(member, "metadata.")
	}
	c.wellKnown(d)
	if d.DNS != nil {
		c.dns(d)
	}
	c.room(d)
	if d.SkipSighting {
		c.warn("%s: skip_sighting is on, so keys sign without having been seen from outside", d.Name)
	}
}

func (c *checker) lifetimes(d *Domain) {
	c.duration(d.Name+": key_lifetime", &d.KeyLifetime, 90*day, time.Second)
	c.duration(d.Name+": ttl", &d.TTL, time.Hour, time.Second)
	c.duration(d.Name+": dns_retention", &d.DNSRetention, 400*day, 0)
	c.duration(d.Name+": overlap", &d.Overlap, 7*day, 0)

	// A key must outlive the caches that delay its successor, and stay in DNS for
	// as long as it is valid.
	switch {
	case d.TTL.value > 7*day || d.TTL.value%time.Second != 0:
		c.fail("%s: ttl must be whole seconds, and 7d at most", d.Name)
	case d.KeyLifetime.value < d.TTL.value:
		c.fail("%s: key_lifetime (%v) is shorter than ttl (%v), so the next key could never be ready in time; "+
			"raise key_lifetime or lower ttl", d.Name, d.KeyLifetime, d.TTL)
	case d.DNSRetention.value < d.Overlap.value:
		c.fail("%s: dns_retention (%v) is shorter than overlap (%v); raise dns_retention or lower overlap",
			d.Name, d.DNSRetention, d.Overlap)
	case d.Overlap.value > d.KeyLifetime.value:
		c.warn("%s: overlap (%v) is longer than key_lifetime (%v), so several old keys stay valid at once",
			d.Name, d.Overlap, d.KeyLifetime)
	}
}

func (c *checker) schedule(d *Domain) {
	d.Schedule = cmp.Or(strings.TrimSpace(d.Schedule), "0 3 * * *")
	if strings.EqualFold(d.Schedule, Off) {
		return
	}
	var err error
	d.Ticks, err = parseSchedule(d.Schedule)
	if err != nil {
		c.fail(`%s: schedule %q %v; write five cron fields such as "0 3 * * *", or "off"`, d.Name, d.Schedule, err)
	}
}

var sundayAsSeven = regexp.MustCompile(`^(?:([0-6])-)?7$`)

func parseSchedule(spec string) (cron.Schedule, error) {
	fields := strings.Fields(spec)
	zone := "CRON_TZ=UTC"
	if strings.HasPrefix(fields[0], "CRON_TZ=") || strings.HasPrefix(fields[0], "TZ=") {
		zone = fields[0]
		fields = fields[1:]
	}
	if len(fields) == 0 { // the parser would panic
		return nil, errors.New("names only a time zone")
	}
	if len(fields) == 5 { // crontabs allow 7 for Sunday; the parser does not
		days := strings.Split(fields[4], ",")
		for i, part := range days {
			if match := sundayAsSeven.FindStringSubmatch(part); match != nil {
				days[i] = "0," + cmp.Or(match[1], "0") + "-6"
				if match[1] == "" {
					days[i] = "0"
				}
			}
		}
		fields[4] = strings.Join(days, ",")
	}
	schedule, err := cron.ParseStandard(zone + " " + strings.ToLower(strings.Join(fields, " ")))
	if err != nil {
		return nil, fmt.Errorf("does not parse (%w)", err)
	}
	if schedule.Next(time.Now()).IsZero() {
		return nil, errors.New("never fires")
	}
	return schedule, nil
}

func (c *checker) wellKnown(d *Domain) {
	switch {
	case d.WellKnown != "":
	case d.Webroot != "":
		d.WellKnown = WellKnownFile
	case c.Public == nil:
		d.WellKnown = Off
	}
	c.choice(d.Name+": well_known", &d.WellKnown, WellKnownServe, WellKnownFile, Off)
	c.paths(&d.Webroot)

	// Every domain must publish somewhere, and have what its way of publishing needs.
	switch {
	case (d.WellKnown == WellKnownFile) != (d.Webroot != ""):
		c.fail(`%s: well_known = "file" and webroot go together; set both or neither`, d.Name)
	case d.WellKnown == WellKnownServe && c.Public == nil:
		c.fail(`%s: well_known = "serve" needs a [public] section; add one, or use "file" or "off"`, d.Name)
	case d.WellKnown == Off && d.DNS == nil:
		c.fail("%s publishes its keys nowhere; add a [public] section, a webroot or a [domain.dns] section", d.Name)
	}
	if d.CheckURL != "" {
		parsed := c.shownURL(d.Name+": check_url", &d.CheckURL)
		if parsed != nil && strings.Trim(parsed.Path, "/") == "" {
			d.CheckURL = parsed.JoinPath(claim.DocumentPath).String()
		}
	}
}

func (c *checker) dns(d *Domain) {
	s := d.DNS
	if s.Provider == "" {
		c.fail("%s: dns.provider is missing; choose from: builtin, manual, rfc2136, cloudflare, route53", d.Name)
		return
	}
	c.choice(d.Name+": dns.provider", &s.Provider, Builtin, Manual, RFC2136, Cloudflare, Route53)
	c.servers(d.Name+": dns.check_servers", s.CheckServers)
	c.secretPaths(&s.TSIGSecretFile, &s.TokenFile, &s.CredentialsFile)
	c.dnsName(d.Name+": dns.zone", &s.Zone)
	c.dnsName(d.Name+": dns.tsig_name", &s.TSIGName)
	s.ZoneID = strings.TrimSpace(s.ZoneID)
	if s.Endpoint != "" {
		c.shownURL(d.Name+": dns.endpoint", &s.Endpoint)
	}
	switch {
	case s.Provider == Builtin && c.DNSServer == nil:
		c.fail(`%s: dns.provider = "builtin" needs a [dns_server] section`, d.Name)
	case s.Provider == Manual && d.SkipSighting:
		c.fail(`%s: with dns.provider = "manual", sighting is the only way to learn that a record was added; `+
			`remove skip_sighting`, d.Name)
	case s.Provider == RFC2136 && (s.Server == "" || s.TSIGName == ""):
		c.fail(`%s: dns.provider = "rfc2136" needs dns.server and dns.tsig_name`, d.Name)
	case s.Provider == RFC2136:
		primary := []string{s.Server}
		c.servers(d.Name+": dns.server", primary)
		s.Server = primary[0]
		s.TSIGAlgorithm = strings.TrimSuffix(s.TSIGAlgorithm, ".")
		c.choice(d.Name+": dns.tsig_algorithm", &s.TSIGAlgorithm,
			"hmac-sha256", "hmac-sha512", "hmac-sha384", "hmac-sha224", "hmac-sha1")
	}
}
