package notify

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

// outage is what one target knows of a database that cannot be used, and so cannot hold a message about itself.
//
// That it has been told is kept as the time of an empty file, which even a full disk usually takes. Where
// that fails too, a daemon goes by its memory, and each command tells again.
type outage struct {
	notifier *Notifier
	target   *target
	told     time.Time
	// unsent is kept so that each try has the same ID.
	unsent message
}

func (n *Notifier) outageOf(t *target) *outage {
	o := &outage{notifier: n, target: t}
	o.told = o.marked()
	return o
}

func (o *outage) path() string {
	return filepath.Join(o.notifier.config.DataDir, "outage-"+o.target.ID)
}

func (o *outage) marked() time.Time {
	info, err := os.Stat(o.path())
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// tell sends what the target has yet to hear. cause is nil while the database works.
func (o *outage) tell(ctx context.Context, cause error) error {
	now := o.notifier.now()
	it := item{Problem: "database", At: now, Message: "the installation or its database could not be used"}
	if cause != nil {
		it.Message = "the installation or its database cannot be used: " + cause.Error()
		o.told = cmp.Or(o.marked(), o.told) // another process may have told
	}
	var kind string
	switch {
	case cause != nil && o.told.IsZero():
		kind = typeBegan
	case cause != nil && now.Sub(o.told) >= reminder:
		kind = typeContinues
	case cause == nil && !o.told.IsZero():
		kind = typeEnded
	default:
		o.unsent = message{}
		return nil
	}

	if o.unsent.body.Type != kind {
		o.unsent = o.notifier.gather(kind, []item{it})
	}
	if err := o.target.send(ctx, o.unsent); err != nil {
		return err
	}
	o.unsent = message{}
	o.told = time.Time{}
	_ = os.Remove(o.path()) // there may be none
	if cause != nil {
		o.told = now
		if datadir.Touch(o.path()) == nil {
			_ = os.Chtimes(o.path(), now, now) // the time of its creation is nearly as good
		}
	}
	return nil
}

// TellOutage is for a command that cannot open, read or write the database.
func (n *Notifier) TellOutage(ctx context.Context, cause error) error {
	return n.eachTarget(func(t *target) error { return t.blame(n.outageOf(t).tell(ctx, cause)) })
}

func (t *target) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", t.name(), err)
}
