package cli

import (
	"bufio"
	"context"
	"os"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// completeReplica checks init's flags for a replica, and asks for a recipient if there is none.
func (a *app) completeReplica(ctx context.Context, r *config.Replica) (err error) {
	if r.URL == "" && len(r.Recipients) == 0 {
		return nil
	}
	r.URL, err = config.ReplicaURL(r.URL)
	if err != nil {
		return usagef("--replica: %v", err)
	}

	if len(r.Recipients) == 0 {
		if !terminal.Is(os.Stdin) {
			return usagef(`a replica is encrypted; add --recipient with a public key from "age-keygen"`)
		}
		a.sayf(`Encrypt the replica to which public key? "age-keygen" makes one, which starts with "age1".`)
		answer, err := awaitLine(ctx, func() string {
			line, _ := bufio.NewReader(a.stdin).ReadString('\n') // no answer is refused below
			return line
		})
		if err != nil {
			return err
		}
		r.Recipients = []string{answer}
	}
	for i, recipient := range r.Recipients {
		r.Recipients[i] = strings.TrimSpace(recipient)
	}
	if _, err := r.AgeRecipients(); err != nil {
		return usagef("--recipient: %v", err)
	}
	return nil
}

// reachReplica comes before any command that would write to the replica.
func (g *guide) reachReplica() {
	folder := g.Replica.Folder()
	underSystemd := g.settings.Path == config.SystemPath
	switch {
	case g.Replica.URL == "":
	case folder == "":
		g.step("Create the bucket, and supply AWS credentials or set credentials_file in [[replica]]. " +
			"For a service other than Amazon's, set endpoint too.")
	case underSystemd:
		g.step("Let mir-keyd write the replica: %sinstall -d -m 700 -o mir-keyd %s", sudo(), shellQuote(folder))
		unit := "mir-keyd"
		if g.Cron {
			unit = "mir-keyd-rotate"
		}
		// With "-", a missing disk does not stop the unit. To systemd, a bare % starts a specifier.
		g.step("Add ReadWritePaths=%q under [Service]: %ssystemctl edit %s",
			"-"+strings.ReplaceAll(folder, "%", "%%"), sudo(), unit)
	}
}

func (g *guide) secureReplica() {
	if g.Replica.URL == "" {
		g.step("To be able to restore recent claims if this machine is lost, fill in [[replica]] in the file.")
		g.step("Or back up. Without the subject secret, every user gets a new subject: %s backup --help", g.program)
		return
	}
	g.step("Keep the replica's URL and its private age key off this machine. A restore needs both.")
}
