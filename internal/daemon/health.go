package daemon

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/signer"
)

const probeTimeout = 5 * time.Second

func alive(w http.ResponseWriter, _ *http.Request) error {
	httpapi.Send(w, http.StatusOK, []byte(`{"status":"ok"}`))
	return nil
}

// ready answers whether every domain, or the one asked about, can sign.
func (g *generation) ready(w http.ResponseWriter, r *http.Request) error {
	only, err := httpapi.Parse("domain", r.URL.Query().Get("domain"), typed.Domain)
	if err != nil || only != "" && g.Config.Domain(only) == nil {
		return cmp.Or[error](err, httpapi.Invalid("domain", "domain %s is not configured here", only))
	}
	ctx, cancel := context.WithTimeout(r.Context(), probeTimeout)
	defer cancel()
	if err := cmp.Or(g.Ledger.Check(ctx), g.live.Refresh(ctx)); err != nil {
		return err
	}
	for _, d := range g.Config.Domains {
		if only == "" || only == d.Name {
			if err := g.Signer.Ready(ctx, g.live.Ring(d.Name)); err != nil {
				return err
			}
		}
	}
	return alive(w, r)
}

// health is the public report on each component. It gives no detail, and is
// computed once a second at most, since anyone may ask.
type health struct {
	daemon     *Daemon
	generation *generation

	mu     sync.Mutex
	at     time.Time
	status int
	body   []byte
}

func (d *Daemon) newHealth(g *generation) *health { return &health{daemon: d, generation: g} }

func (h *health) serve(w http.ResponseWriter, r *http.Request) error {
	h.mu.Lock()
	if time.Since(h.at) > time.Second {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), probeTimeout)
		h.examine(ctx)
		cancel()
		h.at = time.Now()
	}
	status, body := h.status, slices.Clip(h.body)
	h.mu.Unlock()
	httpapi.Send(w, status, body)
	return nil
}

func (h *health) examine(ctx context.Context) {
	g := h.generation
	report := struct {
		Status     string            `json:"status"`
		Components map[string]string `json:"components"`
	}{"ok", map[string]string{"database": "ok"}}
	component := func(name string, exists, failing bool) {
		if exists {
			report.Components[name] = "ok"
		}
		if exists && failing {
			report.Components[name], report.Status = "degraded", "degraded"
		}
	}
	domains, err := g.LastStatuses(ctx)
	status, statusErr := g.Status(ctx, domains)
	certificates := h.daemon.certificateExpiries()
	component("signing", len(domains) > 0, slices.ContainsFunc(domains, func(s publisher.Status) bool { return !s.CanSign }))
	component("publication", len(domains) > 0, slices.ContainsFunc(domains, publisher.Status.NeedsAttention))
	component("forwarding", len(status.Forwards) > 0, slices.ContainsFunc(status.Forwards, signer.ForwardStatus.NeedsAttention))
	component("mirroring", len(status.Mirrors) > 0, slices.ContainsFunc(status.Mirrors, mirror.Status.NeedsAttention))
	component("certificates", len(certificates) > 0, slices.ContainsFunc(slices.Collect(maps.Values(certificates)), time.Now().After))
	if h.status = http.StatusOK; cmp.Or(err, statusErr, g.Ledger.Check(ctx)) != nil {
		h.status, report.Status, report.Components["database"] = http.StatusServiceUnavailable, "down", "down"
	}
	h.body = httpapi.Marshal(report)
}

func (d *Daemon) certificateExpiries() map[string]time.Time {
	if d.certificates == nil {
		return nil
	}
	return d.certificates.Expiries()
}
