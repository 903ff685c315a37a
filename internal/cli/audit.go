package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

func (a *app) auditCommand() *cobra.Command {
	var filter audit.Filter
	command := a.command("audit", "List every administrative change, with its time and local user", takes(),
		func(ctx context.Context, _ []string) error { return a.audit(ctx, filter) })
	command.Example = `  mir-keyd audit --since 2026-03-01 --domain example.com`
	command.Flags().StringVar(&filter.Domain, "domain", "",
		"only changes to the domain `D`, or to the whole installation")
	timeFlag(command, &filter.Since, "since", "only changes from `TIME` on")
	return command
}

// audit needs only the database, so it also works while the master key is out of reach.
func (a *app) audit(ctx context.Context, filter audit.Filter) error {
	c, err := a.config()
	if err == nil && filter.Domain != "" { // which may have left the settings since
		filter.Domain, err = parseDomain(filter.Domain)
	}
	if err == nil {
		err = node.CheckExists(ctx, c)
	}
	if err != nil {
		return err
	}
	db, err := node.OpenDatabase(ctx, c)
	if err != nil {
		return err
	}
	defer db.Close()
	if err := db.CheckInUse(ctx); err != nil {
		return err
	}
	if a.json {
		return a.printAuditJSON(ctx, db, filter)
	}
	return a.printAudit(ctx, db, filter)
}

// printAudit reads the list twice, to align its columns without holding it.
func (a *app) printAudit(ctx context.Context, db *database.DB, filter audit.Filter) error {
	user, action, domain := len("USER"), len("ACTION"), len("DOMAIN")
	err := audit.Each(ctx, db, filter, func(e audit.Entry) error {
		user = max(user, len(e.User))
		action = max(action, len(e.Action))
		domain = max(domain, len(e.Domain))
		return nil
	})
	if err != nil {
		return err
	}
	layout := fmt.Sprintf("%%-20s  %%-%ds  %%-%ds  %%-%ds  %%s", user, action, domain)
	a.printf(layout, "TIME", "USER", "ACTION", "DOMAIN", "DETAIL")
	return audit.Each(ctx, db, filter, func(e audit.Entry) error {
		a.printf(layout, when(&e.At), e.User, e.Action, cmp.Or(e.Domain, "-"), cmp.Or(e.Detail, "-"))
		return nil
	})
}

// printAuditJSON leaves the array open after an error, so that a part cannot pass for the whole.
func (a *app) printAuditJSON(ctx context.Context, db *database.DB, filter audit.Filter) error {
	fmt.Fprint(a.stdout, "[")
	separator := ""
	err := audit.Each(ctx, db, filter, func(e audit.Entry) error {
		_, err := a.stdout.WriteString(separator + terminal.Line(string(httpapi.Marshal(e))))
		separator = ","
		return err
	})
	if err == nil {
		a.printf("]")
	}
	return err
}

// noteDone records a change that is made already. To fail now would invite making it twice, so it only warns.
func (a *app) noteDone(ctx context.Context, db *database.DB, action, detail string) {
	if err := audit.NoteDone(ctx, db, audit.Change{Action: action, Detail: detail}); err != nil {
		a.sayf(`warning: this is done, but "mir-keyd audit" will not list it: %v`, err)
	}
}
