package web

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/registry"
)

type domainView struct {
	registry.History
	// Bars are newest first.
	Bars     []bar
	From, To time.Time
	// Hidden counts the older keys that are not drawn.
	Hidden int
}

// bar is one key's life. X and Width are percentages of the timeline.
type bar struct {
	registry.SeenKey
	Start    time.Time
	End      *time.Time
	X, Width string
}

const (
	maxBars = 24
	// A key made a moment ago must still show.
	minWidth = 1.5
)

func newDomainView(history registry.History, now time.Time) *domainView {
	// To the minute, so that the page's ETag holds for a while.
	d := &domainView{History: history, From: now, To: now.Truncate(time.Minute).Add(time.Minute)}
	for _, key := range history.Keys {
		b := bar{SeenKey: key, Start: key.FirstSeen}
		if key.Created != nil && key.Created.Before(b.Start) {
			b.Start = *key.Created
		}
		b.End = key.WithdrawnAt
		if key.Expires != nil && key.Expires.Before(*cmp.Or(b.End, &now)) {
			b.End = key.Expires
		}
		d.Bars = append(d.Bars, b)
	}

	slices.SortStableFunc(d.Bars, func(a, b bar) int { return b.Start.Compare(a.Start) })
	d.Hidden = max(len(d.Bars)-maxBars, 0)
	d.Bars = d.Bars[:min(len(d.Bars), maxBars)]
	if len(d.Bars) > 0 {
		d.From = d.Bars[len(d.Bars)-1].Start
	}

	position := func(t time.Time) float64 { return 100 * t.Sub(d.From).Seconds() / d.To.Sub(d.From).Seconds() }
	for i := range d.Bars {
		b := &d.Bars[i]
		start := min(position(b.Start), 100-minWidth)
		end := position(*cmp.Or(b.End, &d.To))
		b.X = fmt.Sprintf("%.2f%%", start)
		b.Width = fmt.Sprintf("%.2f%%", max(end-start, minWidth))
	}
	return d
}
