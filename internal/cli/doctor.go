package cli

import (
	"cmp"
	"context"
	"net/url"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/doctor"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

func (a *app) doctorCommand() *cobra.Command {
	var domain string
	command := a.command("doctor [DOMAIN]",
		"Check any domain as a verifier sees it, and name each fix", cobra.MaximumNArgs(1),
		func(ctx context.Context, args []string) error {
			c, err := a.optionalConfig()
			if err != nil {
				return err
			}
			names, err := domainsToCheck(c, cmp.Or(append(args, domain)...))
			if err != nil {
				return err
			}
			var reports []doctor.Report
			for _, name := range names {
				examination, err := a.examination(ctx, c, name)
				if err != nil {
					return err
				}
				reports = append(reports, examination.Run(ctx))
			}
			report(a, reports, func() { a.printReports(reports) })
			return failIf(slices.ContainsFunc(reports, func(r doctor.Report) bool { return !r.OK }))
		})
	domainFlag(command, &domain)
	return command
}

func domainsToCheck(c *config.Config, named string) ([]string, error) {
	if address, err := url.Parse(named); err == nil && address.Host != "" { // pasted from a browser
		named = address.Hostname()
	}
	if named != "" {
		name, err := parseDomain(named)
		return []string{name}, err
	}
	if len(c.Domains) == 0 {
		return nil, usagef("name the domain to check: mir-keyd doctor example.com")
	}
	return someDomains(c, "")
}

// examination uses a configured domain's own addresses and, if the keystore
// exists and can be read, its keys.
func (a *app) examination(ctx context.Context, c *config.Config, name string) (doctor.Examination, error) {
	discovery, err := c.Discovery.Source()
	if err != nil {
		return doctor.Examination{}, err
	}
	e := doctor.New(name, discovery, c.Domain(name))
	if c.Domain(name) == nil || node.CheckExists(ctx, c) != nil {
		return e, nil
	}
	if n, err := node.Open(ctx, c, quiet); err == nil {
		if ring, err := n.Keys.Load(ctx, name); err == nil {
			e.Ring = ring
			e.Status = n.Publisher.LastStatus(ring)
		}
		_ = n.DB.Close()
	}
	return e, nil
}

func (a *app) printReports(reports []doctor.Report) {
	for i, r := range reports {
		if i > 0 {
			a.printf("")
		}
		a.printf("%s", r.Domain)
		for _, finding := range r.Findings {
			a.printf("  %-7s  %s", finding.Level, finding.Message)
			if finding.Fix != "" {
				a.printf("           fix: %s", finding.Fix)
			}
		}
	}
}
