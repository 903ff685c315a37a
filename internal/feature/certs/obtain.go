package certs

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// certmagic renews what it has, but gives up on a first certificate after some faults. So a name that lacks one is
// watched here, and certmagic is asked for one try at a time.

const (
	// watchInterval is how soon a certificate that another daemon obtained is picked up.
	watchInterval = 10 * time.Second
	// orderTimeout outlasts the wait for a dns-01 value.
	orderTimeout = 10 * time.Minute
	// maxOrders bounds the tries in progress, each of which holds a database lock.
	maxOrders = 16
)

// watch sees to it that name has a certificate, until ctx ends.
func (a *ACME) watch(ctx context.Context, name string) {
	var tries retries
	for {
		wait := watchInterval
		if a.has(name) || a.load(ctx, name) == nil {
			tries = retries{}
		} else {
			a.tryIfDue(ctx, name, &tries)
			wait = min(wait, time.Until(tries.next))
		}
		if !pause.For(ctx, wait) {
			return
		}
	}
}

func (a *ACME) tryIfDue(ctx context.Context, name string, tries *retries) {
	if time.Now().Before(tries.next) {
		return
	}
	err := a.obtain(ctx, name)
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		a.log.Info("obtained a certificate", "name", name)
		return
	}
	tries.failed(err, time.Now())
	if tries.isNews(err) {
		a.log.Error("no certificate yet; trying again, with growing pauses", "name", name, "error", err)
	}
}

func (a *ACME) obtain(ctx context.Context, name string) error {
	select {
	case a.orders <- struct{}{}:
		defer func() { <-a.orders }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// A database that cannot be read may well hold one.
	if err := a.load(ctx, name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	if err := a.first.ObtainCertSync(bounded, name); err != nil {
		return err
	}
	_, err := a.magic.CacheManagedCertificate(ctx, name)
	return err
}

func (a *ACME) has(name string) bool { return len(a.cache.AllMatchingCertificates(name)) > 0 }

// load serves the stored certificate of name, and hands it to certmagic to renew.
func (a *ACME) load(ctx context.Context, name string) error {
	certificate, err := a.magic.CacheManagedCertificate(ctx, name)
	if err == nil && certificate.NeedsRenewal(a.magic) {
		select {
		case a.overdue <- struct{}{}:
		default:
		}
	}
	return err
}

// renewOverdue spares a certificate that aged in storage the wait for certmagic's next round.
func (a *ACME) renewOverdue(ctx context.Context) {
	for {
		select {
		case <-a.overdue:
			_ = a.cache.RenewManagedCertificates(ctx) // it logs its failures
		case <-ctx.Done():
			return
		}
	}
}
