package notify

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/mir-keyd/mir-keyd/internal/config"
)

// target is one [[notify]] section.
type target struct {
	config.Notify
	number int
	config *config.Config
	// taken is the last message that this process delivered. It keeps a full disk from causing repeats.
	taken atomic.Int64
}

func (t *target) isCommand() bool { return len(t.Command) > 0 }

func (t *target) lockName() string { return "notify " + t.ID }

// name is all that is ever shown of a target: a URL's path and a command's arguments may be secret.
func (t *target) name() string {
	where := "URL unknown"
	if t.isCommand() {
		where, _, _ = strings.Cut(t.Command[0], " ") // a whole command line may have been given as the program
		where = filepath.Base(where)
	} else if address, err := t.address(); err == nil {
		where = address.Host
	}
	return fmt.Sprintf("notify #%d (%s)", t.number, where)
}

func (t *target) check() error {
	if t.isCommand() {
		return t.findProgram()
	}
	if _, err := t.address(); err != nil {
		return err
	}
	_, err := t.signer()
	return err
}

func (t *target) send(ctx context.Context, m message) error {
	if t.isCommand() {
		return t.run(ctx, m)
	}
	return t.post(ctx, m)
}
