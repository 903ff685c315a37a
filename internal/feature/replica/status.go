package replica

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Status is how far a replica has come, as the database knows it.
type Status struct {
	URL string `json:"url"`
	Ack string `json:"ack"`
	// Claims counts those that it holds, and Behind those that it lacks. The first of these arrived at Oldest.
	Claims int64      `json:"claims"`
	Behind int64      `json:"behind"`
	Oldest *time.Time `json:"oldest"`
	// WrittenAt is the time of the last upload, and CheckedAt when every object was last read.
	WrittenAt *time.Time `json:"writtenAt"`
	CheckedAt *time.Time `json:"checkedAt"`
	Problems  []string   `json:"problems"`
}

// NeedsAttention reports whether someone should look at it.
func (s Status) NeedsAttention() bool { return len(s.Problems) > 0 }

// maxLag is how long a claim may be on its way before that is a problem.
const maxLag = 15 * time.Second

// Statuses makes no request.
func (s Set) Statuses(ctx context.Context) ([]Status, error) {
	statuses := make([]Status, len(s))
	for i, r := range s {
		var err error
		statuses[i], err = r.status(ctx)
		if err != nil {
			return nil, err
		}
	}
	return statuses, nil
}

func (r *Replica) status(ctx context.Context) (Status, error) {
	rec, err := r.load(ctx, r.db)
	if err != nil {
		return Status{}, err
	}
	s := Status{
		URL:       r.url,
		Ack:       config.AckLocal,
		Claims:    rec.Size,
		WrittenAt: httpapi.OrNull(rec.Written),
		CheckedAt: httpapi.OrNull(rec.Checked),
	}
	if r.acks {
		s.Ack = config.AckReplica
	}
	s.Behind, s.Oldest, err = r.lag(ctx, rec.Size)

	switch {
	case rec.Failure != "":
		s.Problems = append(s.Problems, rec.Failure)
	case rec.Number == 0:
		s.Problems = append(s.Problems, `nothing is in it yet; start or reload the daemon, or run "mir-keyd sync"`)
	case s.Oldest != nil && r.now().Sub(*s.Oldest) > maxLag:
		s.Problems = append(s.Problems, fmt.Sprintf(`it is %s behind; is the store slow, or the daemon down? `+
			`"mir-keyd sync" brings it up to date`, typed.FormatDuration(r.now().Sub(*s.Oldest))))
	}
	if rec.Untidy != "" && rec.Untidy != rec.Failure {
		s.Problems = append(s.Problems, rec.Untidy)
	}
	for _, object := range slices.Sorted(maps.Keys(rec.Damaged)) {
		s.Problems = append(s.Problems, rec.Damaged[object]+`; the daemon or "mir-keyd replica repair" mends that`)
	}
	return s, err
}

// lag returns how many claims follow the first size, and when the first of them arrived.
func (n *installation) lag(ctx context.Context, size int64) (behind int64, oldest *time.Time, err error) {
	total, err := registry.SizeIn(ctx, n.db)
	if err != nil || total <= size {
		return 0, nil, err
	}
	oldest = new(time.Time)
	_, err = database.Row(ctx, n.db, "SELECT ingested FROM claims WHERE seq = ?", size+1)(database.Time(oldest))
	return total - size, oldest, err
}
