package node

import (
	"context"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/notify"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// Notifier returns the notifications that a configuration asks for.
func (s *Storage) Notifier(c *config.Config) *notify.Notifier { return notify.New(c, s.DB, time.Now) }

// TellOutage is for a command that cannot use the installation.
func TellOutage(ctx context.Context, c *config.Config, cause error) error {
	return notify.New(c, nil, time.Now).TellOutage(ctx, cause)
}

// TestNotifications works before there is an installation, and while its database is down.
func TestNotifications(ctx context.Context, c *config.Config) []notify.Trial {
	trials := notify.New(c, nil, time.Now).Test(ctx)
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if CheckExists(ctx, c) != nil {
		return trials
	}
	if db, err := OpenDatabase(ctx, c); err == nil {
		defer db.Close()
		_ = notify.New(c, db, time.Now).Forgive(ctx, trials) // the next delivery does that too
	}
	return trials
}

// Look lists the problems in stored state, on which every process agrees. It passes over the domains for
// which isFresh is false. An error means that the database cannot be used.
func (n *Node) Look(ctx context.Context, isFresh func(publisher.Status) bool) (notify.Look, error) {
	if err := n.Ledger.Check(ctx); err != nil {
		return notify.Look{}, err
	}
	domains, err := n.LastStatuses(ctx)
	if err != nil {
		return notify.Look{}, err
	}
	status, err := n.Status(ctx, domains)
	skip := map[string]bool{}
	for _, d := range domains {
		skip[d.Domain] = !isFresh(d)
	}
	return status.look(skip), err
}

// LookAfter is [Node.Look] for a command that has just taken a step for some domains.
func (n *Node) LookAfter(ctx context.Context, steps []publisher.Status) (notify.Look, error) {
	fresh := map[string]bool{}
	var failed []notify.Problem
	for _, step := range steps {
		fresh[step.Domain] = len(step.Keys) > 0
		if !fresh[step.Domain] { // the step failed before it could store anything
			failed = append(failed, notify.Problem{
				Scope:  domainScope(step.Domain),
				Gist:   "step",
				Text:   step.Domain + ": " + strings.Join(step.Problems, "; "),
				Domain: step.Domain,
			})
		}
	}
	look, err := n.Look(ctx, func(d publisher.Status) bool { return fresh[d.Domain] })
	if err != nil {
		return look, err
	}
	look.Problems = append(look.Problems, failed...)
	look.Well = look.Well && len(failed) == 0
	look.Unseen[CertificateScope] = true
	return look, nil
}
