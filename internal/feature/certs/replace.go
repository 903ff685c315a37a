package certs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// A replacement begins by retiring, in one transaction, every account and certificate that storage holds. Each stays
// retired until its CA has ended it, so a later run finishes the work, and leaves alone what was made since.

// Plan is what a replacement has to do.
type Plan struct {
	// Begun is set if an earlier run left it unfinished.
	Begun      *time.Time    `json:"begun"`
	Obtain     []string      `json:"obtain"`
	Revoke     []Certificate `json:"revoke"`
	Deactivate []string      `json:"deactivate"`
}

// Plan changes nothing, and asks no CA.
func (i Installation) Plan(ctx context.Context) (plan Plan, err error) {
	held, err := i.storage().snapshot(ctx)
	if err != nil {
		return plan, err
	}
	if len(held.retired) == 0 {
		held.retired = i.exposed(held)
	}
	plan.Obtain = i.lacking(held)
	for _, c := range held.retired {
		if c.isAccount() {
			plan.Deactivate = append(plan.Deactivate, c.Account)
		} else if !c.isExpired() {
			plan.Revoke = append(plan.Revoke, describe(c.leaf, stateToRevoke))
		}
	}
	plan.Begun, err = i.Unfinished(ctx)
	return plan, err
}

// exposed returns all that a thief may have, each with its CA's directory where that is known.
func (i Installation) exposed(held inventory) []credential {
	directories := map[string]string{}
	for _, c := range held.sites {
		directories[caFolder(c.Site)] = cmp.Or(c.Directory, directories[caFolder(c.Site)])
	}
	directories[caFolderOf(i.directory())] = i.directory()
	// In the middle of a renewal, only the earlier copy of a certificate has its key.
	all := distinct(held.accounts, held.earlier, held.sites)
	for n, c := range all {
		all[n].Directory = cmp.Or(directories[caFolder(cmp.Or(c.Site, c.place))], c.Directory)
	}
	return all
}

// lacking returns the names that have no certificate, or a retired one.
func (i Installation) lacking(held inventory) []string {
	retired := ids(held.retired)
	fresh := map[string]bool{}
	for _, c := range held.sites {
		fresh[c.Site] = c.Key != nil && !retired[c.id()]
	}
	return slices.DeleteFunc(slices.Clone(i.Names), func(name string) bool { return fresh[i.site(name)] })
}

// ReplaceOptions adjust [Installation.Replace].
type ReplaceOptions struct {
	// GiveUp forgets what a CA fails to revoke or deactivate in this run.
	GiveUp bool
	// Patience is how long the daemons have to serve the new certificates.
	Patience time.Duration
}

// Outcome is what one run did.
type Outcome struct {
	// Finished is false while something is left to revoke or deactivate.
	Finished bool `json:"finished"`
	// Account is the URL of the new account, or "" while there is none.
	Account     string        `json:"account"`
	Obtained    []Certificate `json:"obtained"`
	Revoked     []Certificate `json:"revoked"`
	Deactivated []string      `json:"deactivated"`
	Problems    []string      `json:"problems"`
}

type replacement struct {
	Installation
	ReplaceOptions
	Outcome
	store *storage
	ca    authority
}

// Replace begins a replacement, or continues the one that is unfinished. One failure stops nothing that does not
// depend on it. The outcome holds what was done even where there is an error.
func (i Installation) Replace(ctx context.Context, options ReplaceOptions) (Outcome, error) {
	ca, err := newAuthority(i.Public.ACME)
	if err != nil {
		return Outcome{}, err
	}
	lock, err := i.DB.TryLock(ctx, secretPrefix+"replace")
	if errors.Is(err, database.ErrLocked) {
		err = errors.New(`another "certificate replace" is running; let it finish`)
	}
	if err != nil {
		return Outcome{}, err
	}
	defer lock.Release()

	r := &replacement{Installation: i, ReplaceOptions: options, store: i.storage(), ca: ca}
	err = i.DB.Write(lock.Held, func(tx *database.Tx) error { return r.begin(lock.Held, tx) })
	// The accounts go first: nothing served depends on them, and until then the thief can get more certificates.
	steps := []func(context.Context, inventory) error{r.deactivate, r.obtain, r.revoke, r.conclude}
	for _, step := range steps {
		var held inventory
		if err == nil {
			held, err = r.store.snapshot(lock.Held)
		}
		if err == nil {
			err = step(lock.Held, held)
		}
	}
	return r.Outcome, err
}

func note(ctx context.Context, tx *database.Tx, action, detail string) error {
	_, err := audit.Note(ctx, tx, time.Now(), audit.Change{Action: action, Detail: detail})
	return err
}

func (r *replacement) problemf(format string, args ...any) {
	r.Problems = append(r.Problems, terminal.Line(fmt.Sprintf(format, args...)))
}

// begin takes the accounts out of use, so that every later order, also a daemon's, registers or finds the new one.
func (r *replacement) begin(ctx context.Context, tx *database.Tx) error {
	held, err := r.store.inventory(ctx, tx)
	if err != nil || len(held.retired) > 0 {
		return err
	}
	exposed := r.exposed(held)
	for _, c := range exposed {
		if err := r.store.keep(ctx, tx, retiredFolder, c); err != nil {
			return err
		}
	}
	for _, c := range slices.Concat(held.accounts, held.earlier) {
		if err := r.store.remove(ctx, tx, c.place); err != nil {
			return err
		}
	}
	return note(ctx, tx, "certificates.retired",
		fmt.Sprintf("certificates: %d, ACME accounts: %d", len(exposed)-len(held.accounts), len(held.accounts)))
}

func (r *replacement) deactivate(ctx context.Context, held inventory) error {
	for _, c := range held.retired {
		if !c.isAccount() {
			continue
		}
		var err error
		if refusal := r.ca.deactivate(ctx, c); refusal != nil {
			err = r.failed(ctx, c, "deactivated", refusal)
		} else {
			r.Deactivated = append(r.Deactivated, c.Account)
			err = r.forget(ctx, c, "acme-account.deactivated")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *replacement) obtain(ctx context.Context, held inventory) error {
	names := r.lacking(held)
	if len(names) == 0 {
		return nil
	}
	a, err := NewACME(r.ACMEOptions)
	if err != nil {
		return err
	}
	defer a.Close()

	retired := ids(held.retired)
	obtained := make([]credential, len(names))
	failures := make([]error, len(names))
	var orders errgroup.Group
	orders.SetLimit(maxOrders)
	for n, name := range names {
		orders.Go(func() error {
			obtained[n], failures[n] = a.reissue(ctx, name, r.site(name), retired)
			return nil
		})
	}
	_ = orders.Wait() // each has its own entry in failures
	for n, name := range names {
		if failures[n] == nil {
			r.Obtained = append(r.Obtained, describe(obtained[n].leaf, stateCurrent))
		} else if ctx.Err() == nil {
			r.problemf("no new certificate for %s: %s", name, terminal.Excerpt(failures[n].Error()))
		}
	}
	return ctx.Err()
}

// revoke spares each certificate that a daemon serves, or would serve if it started.
func (r *replacement) revoke(ctx context.Context, held inventory) error {
	certificates := slices.DeleteFunc(held.retired, credential.isAccount)
	if len(certificates) == 0 {
		return nil
	}
	served, err := r.store.callRoll(ctx, r.Patience)
	if err != nil {
		return err
	}
	inUse := ids(r.inUse(held))
	for _, c := range certificates {
		switch {
		case inUse[c.id()]:
			r.problemf("%s keeps serving, and is not revoked until there is a new one", c)
		case served[c.id()] || r.Public.Listen != "" && servedAt(ctx, r.Public.Listen, c):
			r.problemf("%s is not revoked, as a daemon still serves it; "+
				"restart the one that has other settings, or is of an earlier release", c)
		case c.isExpired():
			err = r.forget(ctx, c, "certificate.expired")
		default:
			err = r.revokeOne(ctx, c)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *replacement) revokeOne(ctx context.Context, c credential) error {
	// First, so that no daemon can load it once it is revoked, whatever becomes of this run.
	err := r.Vault.Write(ctx, func(tx *database.Tx) error { return r.withdraw(ctx, tx, c) })
	if err != nil {
		return err
	}
	if refusal := r.ca.revoke(ctx, c); refusal != nil {
		return r.failed(ctx, c, "revoked", refusal)
	}
	r.Revoked = append(r.Revoked, describe(c.leaf, stateRevoked))
	return r.forget(ctx, c, "certificate.revoked")
}

// withdraw empties the folder of a name that got no new certificate, as it is no longer in the settings.
func (r *replacement) withdraw(ctx context.Context, tx *database.Tx, c credential) error {
	if c.isAccount() {
		return nil
	}
	stored, found, err := r.store.site(ctx, tx, c.Site)
	if !found || stored.id() != c.id() {
		return err
	}
	return r.store.remove(ctx, tx, c.Site)
}

// failed keeps c for the next run, unless there is to be none.
func (r *replacement) failed(ctx context.Context, c credential, done string, cause error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	reason := terminal.Excerpt(cause.Error())
	if !r.GiveUp && !errors.Is(cause, errBeyondReach) {
		r.problemf("%s is not %s yet: %s", c, done, reason)
		return nil
	}
	r.problemf("%s was not %s, and will not be tried again: %s", c, done, reason)
	if c.isAccount() {
		return r.forget(ctx, c, "acme-account.abandoned")
	}
	return r.forget(ctx, c, "certificate.abandoned")
}

// forget destroys the last copy of a retired key.
func (r *replacement) forget(ctx context.Context, c credential, action string) error {
	return r.DB.Write(ctx, func(tx *database.Tx) error {
		if err := r.withdraw(ctx, tx, c); err != nil {
			return err
		}
		if err := r.store.remove(ctx, tx, c.place); err != nil {
			return err
		}
		return note(ctx, tx, action, c.String())
	})
}

func (r *replacement) conclude(_ context.Context, held inventory) error {
	r.Finished = len(held.retired) == 0
	for _, c := range held.accounts {
		r.Account = c.Account
	}
	r.DB.Scrub()
	return nil
}
