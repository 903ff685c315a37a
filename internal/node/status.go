package node

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/signer"
)

// Status is where the whole installation stands.
type Status struct {
	// OK is false when something needs attention.
	OK       bool                   `json:"ok"`
	Claims   int64                  `json:"claims"`
	Domains  []publisher.Status     `json:"domains"`
	Forwards []signer.ForwardStatus `json:"forwards"`
	Mirrors  []mirror.Status        `json:"mirrors"`
	Replicas []replica.Status       `json:"replicas"`
	// Notes need no attention.
	Notes    []string `json:"notes"`
	Warnings []string `json:"warnings"`
	// Problems are faults of the whole installation, such as a full disk.
	Problems []string `json:"problems"`

	// failingTargets are those of the problems that are about notifications.
	failingTargets []string
}

const tokenNotice = 7 * 24 * time.Hour

// Status adds the rest of the installation to the domains' statuses.
func (n *Node) Status(ctx context.Context, domains []publisher.Status) (s Status, err error) {
	s.Domains = domains
	s.Warnings = slices.Clone(n.SubjectWarnings)
	s.Claims, err = n.Ledger.Size(ctx)
	if err != nil {
		return s, err
	}
	for _, forwarder := range n.Forwarders {
		forward, err := forwarder.Status(ctx)
		if err != nil {
			return s, err
		}
		s.Forwards = append(s.Forwards, forward)
		if forward.Resending != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%s has lost claims, as after a restore: %s; "+
				"the whole ledger is being sent again", forward.Registry, forward.Resending))
		}
	}
	s.Mirrors, err = mirror.Statuses(ctx, n.DB, n.Config.Mirrors)
	if err != nil {
		return s, err
	}
	for _, m := range s.Mirrors {
		if m.Overdue() {
			s.Warnings = append(s.Warnings, fmt.Sprintf(`claims of %s from %s have been retried since %s; `+
				`see "mir-keyd mirror list"`, m.Domain, m.Registry, m.WaitingSince.UTC().Format(time.RFC3339)))
		}
	}

	if err := n.addErasures(ctx, &s); err != nil {
		return s, err
	}

	s.Replicas, err = n.Replicas.Statuses(ctx)
	if err != nil {
		return s, err
	}
	note, err := n.unprotected(ctx)
	if err != nil {
		return s, err
	}
	if note != "" {
		s.Notes = append(s.Notes, note)
	}

	s.Notes = append(s.Notes, n.Config.LeftoverKeys()...)

	tokens, err := n.Tokens.List(ctx)
	if err != nil {
		return s, err
	}
	for _, t := range tokens {
		// A token made to last for less than that is meant to expire.
		if t.Expires != nil && t.Expires.Sub(t.Created) > tokenNotice && time.Until(*t.Expires).Abs() < tokenNotice {
			s.Warnings = append(s.Warnings, fmt.Sprintf("token %s ends on %s; replace it, and then revoke it",
				t.Name, t.Expires.Format(time.DateOnly)))
		}
	}

	s.Problems = append(s.Problems, n.CertificateProblems(ctx)...)
	s.failingTargets, err = n.Notifier(n.Config).Failing(ctx)
	if err != nil {
		return s, err
	}
	s.Problems = append(s.Problems, s.failingTargets...)

	disk := n.DB.Disk()
	if problem := disk.Problem(); problem != "" {
		s.Problems = append(s.Problems, problem)
	}
	if warning := disk.Warning(); warning != "" {
		s.Warnings = append(s.Warnings, warning)
	}

	s.OK = len(s.Warnings)+len(s.Problems) == 0 &&
		!slices.ContainsFunc(domains, publisher.Status.NeedsAttention) &&
		!slices.ContainsFunc(s.Forwards, signer.ForwardStatus.NeedsAttention) &&
		!slices.ContainsFunc(s.Mirrors, mirror.Status.NeedsAttention) &&
		!slices.ContainsFunc(s.Replicas, replica.Status.NeedsAttention)
	return s, nil
}

// LastStatuses returns each configured domain as its last reconcile step left it.
func (n *Node) LastStatuses(ctx context.Context) (statuses []publisher.Status, err error) {
	rings, _, err := n.Keys.LoadChanged(ctx, 0)
	for _, ring := range rings {
		if n.Config.Domain(ring.Domain) != nil {
			statuses = append(statuses, n.Publisher.LastStatus(ring))
		}
	}
	return statuses, err
}
