package daemon

import (
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/doubt"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

// warningInterval is how often one kind of warning is logged for one domain. The metric counts them all.
const warningInterval = 10 * time.Minute

// watchWarnings has the warnings of a node's signer counted and logged. It must run before the node serves.
func (d *Daemon) watchWarnings(n *node.Node) {
	type kind struct{ domain, code string }
	thinned := map[kind]*rate.Sometimes{}
	for _, domain := range n.Config.Domains {
		for _, code := range doubt.Codes() {
			thinned[kind{domain.Name, code}] = &rate.Sometimes{Interval: warningInterval}
			d.metrics.CountWarnings(domain.Name, code, 0) // or an alert on its increase would miss the first
		}
	}

	n.Signer.OnWarnings = func(domain string, caller *token.Token, warnings []httpapi.Warning) {
		for _, w := range warnings {
			d.metrics.CountWarnings(domain, w.Code, 1)
			thinned[kind{domain, w.Code}].Do(func() {
				var sender slog.Attr
				if caller != nil {
					sender = slog.String("token", caller.Name)
				}
				d.log.Warn("signed a doubtful event", "domain", domain, "code", w.Code, sender, "doubt", w.Message)
			})
		}
	}
}
