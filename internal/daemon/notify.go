package daemon

import (
	"context"
	"fmt"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/feature/notify"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/publisher"
)

const (
	// startPatience is how long findings from before the start are passed over. They may well say that
	// the daemon was down.
	startPatience = time.Minute
	// A certificate is renewed with a third of its life left, so one with a sixth left is overdue.
	overdueShare      = 6
	maxOverdueNotice  = 7 * 24 * time.Hour
	firstCertPatience = 15 * time.Minute
)

// startNotifying must run before the publisher does, so that the first rotation is told.
func (g *generation) startNotifying(ctx context.Context) {
	notifier := g.Notifier(g.Config)
	_ = notifier.Enrol(ctx) // each round tries again, and tells of a failure
	started := time.Now()

	look := func(ctx context.Context) (notify.Look, error) {
		allFresh := true
		look, err := g.Look(ctx, func(d publisher.Status) bool {
			fresh := d.CheckedAt != nil && d.CheckedAt.After(started) || time.Since(started) > startPatience
			allFresh = allFresh && fresh
			return fresh
		})
		certificates := certificateProblems(g.validities(), time.Now())
		look.Problems = append(look.Problems, certificates...)
		look.Well = look.Well && allFresh && len(certificates) == 0
		return look, err
	}
	g.jobs.Go(func() { notifier.Run(ctx, look, g.Log) })
}

func certificateProblems(validities map[string]certs.Validity, now time.Time) (problems []notify.Problem) {
	for name, v := range validities {
		p := notify.Problem{Scope: node.CertificateScope, Gist: name, Domain: name}
		switch notice := min(v.Until.Sub(v.From)/overdueShare, maxOverdueNotice); {
		case v.Until.IsZero():
			p.Text = name + " has no certificate; the daemon's log says why"
			p.Patience = firstCertPatience
		case v.Until.Sub(now) < notice:
			p.Text = fmt.Sprintf("the certificate of %s has not been renewed, and its end is %s",
				name, v.Until.UTC().Format(time.RFC3339))
		default:
			continue
		}
		problems = append(problems, p)
	}
	return problems
}
