package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// daemonPatience is how long the daemons have to take up new certificates. They need about a second.
const daemonPatience = 30 * time.Second

func (a *app) certificateCommand() *cobra.Command {
	return group("certificate", "List the TLS certificates, or replace them after a theft",
		a.storageCommand("list", "Show the certificates of the public listener", takes(), a.listCertificates),
		a.certificateReplaceCommand(),
	)
}

func (a *app) listCertificates(ctx context.Context, s *node.Storage, c *config.Config, _ []string) error {
	installation := s.Certificates(c)
	list, err := installation.List(ctx)
	if err != nil {
		return err
	}
	report(a, list, func() {
		rows := [][]string{{"NAMES", "STATE", "ISSUER", "SERIAL", "FROM", "UNTIL", "KEY"}}
		for _, certificate := range list {
			rows = append(rows, []string{
				strings.Join(certificate.Names, ","),
				certificate.State,
				certificate.Issuer,
				certificate.Serial,
				when(&certificate.NotBefore),
				when(&certificate.NotAfter),
				certificate.KeyFingerprint[:16],
			})
		}
		if len(list) > 0 {
			a.table("", rows)
		}
	})
	if installation.Public.TLS == config.Off {
		a.sayf("note: %s", noTLS)
	}
	for _, name := range installation.Names {
		if !slices.ContainsFunc(list, func(c certs.Certificate) bool { return slices.Contains(c.Names, name) }) {
			a.sayf("note: %s has no certificate yet; the daemon obtains one", name)
		}
	}
	return nil
}

const noTLS = "mir-keyd serves no TLS under these settings"

// replaceElsewhere says what to do about a certificate that mir-keyd did not obtain, if there may be one.
func replaceElsewhere(public *config.Public) error {
	const steps = "get a certificate with a new key, revoke the old one for key compromise, " +
		"and deactivate the ACME account, if there is one"
	switch public.TLS {
	case config.TLSAuto:
		return nil
	case config.TLSFiles:
		return fmt.Errorf("with tls = \"files\", another program issues the certificate; use it to %s\n"+
			"the daemon serves a new %s and %s within a second", steps, public.CertFile, public.KeyFile)
	}
	return fmt.Errorf("%s; if the key of your web server or proxy was stolen, %s", noTLS, steps)
}

type replaceFlags struct{ dryRun, yes, giveUp bool }

func (a *app) certificateReplaceCommand() *cobra.Command {
	var f replaceFlags
	command := a.storageCommand("replace",
		"After a theft: get a new ACME account and certificates, and have the old ones ended", takes(),
		func(ctx context.Context, s *node.Storage, c *config.Config, _ []string) error {
			installation := s.Certificates(c)
			plan, err := installation.Plan(ctx)
			if err != nil {
				return err
			}
			// Other settings than "auto" may still have its keys in storage.
			elsewhere := replaceElsewhere(installation.Public)
			if elsewhere != nil && plan.Begun == nil && len(plan.Revoke)+len(plan.Deactivate) == 0 {
				return elsewhere
			}
			if plan.Begun != nil {
				a.sayf("note: this continues the replacement begun at %s, and keeps the keys made since; "+
					"if those were stolen too, run it once more when it has finished", when(plan.Begun))
			}
			if f.dryRun {
				report(a, plan, func() { a.printPlan(plan) })
				return elsewhere
			}
			// A script is not asked, since nothing that this does loses data.
			if !f.yes && terminal.Is(os.Stdin) {
				err = a.confirm(ctx, fmt.Sprintf("Get %s, revoke %s and deactivate %s?",
					count(len(plan.Obtain), "new certificate"), count(len(plan.Revoke), "old one"),
					count(len(plan.Deactivate), "ACME account")))
			}
			if err != nil {
				return err
			}
			return errors.Join(a.replaceCertificates(ctx, s, c, f), elsewhere)
		})
	command.Flags().BoolVar(&f.dryRun, "dry-run", false, "show what would be done, and ask no CA")
	command.Flags().BoolVar(&f.yes, "yes", false, "do not ask")
	command.Flags().BoolVar(&f.giveUp, "give-up", false,
		"forget what a CA fails to revoke or deactivate in this run, as for a CA that has closed")
	return command
}

func (a *app) printPlan(plan certs.Plan) {
	a.list("would deactivate account ", plan.Deactivate)
	a.list("would get a new key and certificate for ", plan.Obtain)
	a.printCertificates("would revoke", plan.Revoke)
}

func (a *app) printCertificates(verb string, list []certs.Certificate) {
	for _, c := range list {
		a.printf("%s certificate %s of %s, valid until %s",
			verb, c.Serial, strings.Join(c.Names, ", "), when(&c.NotAfter))
	}
}

func (a *app) replaceCertificates(ctx context.Context, s *node.Storage, c *config.Config, f replaceFlags) error {
	installation := s.Certificates(c)
	if len(installation.Names) > 0 && installation.Public.ACME.Challenge == config.ChallengeDNS {
		n, err := s.ConfigureToRead(ctx, c)
		if err != nil {
			return err
		}
		installation.Challenge = n.Challenge
	}

	if terminal.Is(a.stderr) {
		a.sayf("waiting for the CA, which may take minutes; it is safe to interrupt this and run it again")
	}
	outcome, err := installation.Replace(ctx, certs.ReplaceOptions{GiveUp: f.giveUp, Patience: daemonPatience})
	if _, misconfigured := errors.AsType[*config.Error](err); misconfigured {
		return err
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	if err != nil {
		outcome.Problems = append(outcome.Problems, err.Error())
	}
	report(a, outcome, func() {
		a.list("deactivated account ", outcome.Deactivated)
		if outcome.Account != "" {
			a.printf("the new account is %s", outcome.Account)
		}
		a.printCertificates("obtained", outcome.Obtained)
		a.printCertificates("revoked", outcome.Revoked)
	})
	if len(outcome.Revoked)+len(outcome.Deactivated) > 0 {
		a.sayf("note: certificates that a thief obtained are not known here; " +
			"look for your names in the Certificate Transparency logs, and ask the CA to revoke any")
	}

	problems := outcome.Problems
	if !outcome.Finished {
		problems = append(problems, `the replacement is not finished; "mir-keyd certificate replace" continues it`)
	}
	if len(problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(problems, "\n"))
}
