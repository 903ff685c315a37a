package daemon

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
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
	if err != nil {
		return err
	}
	if only != "" && g.Config.Domain(only) == nil {
		return httpapi.Invalid("domain", "domain %s is not configured here", only)
	}

	ctx, cancel := context.WithTimeout(r.Context(), probeTimeout)
	defer cancel()
	if err := cmp.Or(g.Ledger.Check(ctx), g.live.Refresh(ctx), g.Replicas.Ready(ctx)); err != nil {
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
	status := h.status
	body := slices.Clip(h.body)
	h.mu.Unlock()
	httpapi.Send(w, status, body)
	return nil
}

func (h *health) examine(ctx context.Context) {
	g := h.generation
	report := struct {
		Status     string            `json:"status"`
		Components map[string]string `json:"components"`
	}{Status: "ok", Components: map[string]string{"database": "ok"}}
	component := func(name string, exists, failing bool) {
		switch {
		case !exists:
		case failing:
			report.Components[name] = "degraded"
			report.Status = "degraded"
		default:
			report.Components[name] = "ok"
		}
	}

	domains, err := g.LastStatuses(ctx)
	status, statusErr := g.Status(ctx, domains)
	validities := slices.Collect(maps.Values(h.daemon.validities()))
	ended := func(v certs.Validity) bool { return time.Now().After(v.Until) }
	cannotSign := func(s publisher.Status) bool { return !s.CanSign }
	component("signing", len(domains) > 0, slices.ContainsFunc(domains, cannotSign))
	component("publication", len(domains) > 0, slices.ContainsFunc(domains, publisher.Status.NeedsAttention))
	component("forwarding", len(status.Forwards) > 0,
		slices.ContainsFunc(status.Forwards, signer.ForwardStatus.NeedsAttention))
	component("mirroring", len(status.Mirrors) > 0, slices.ContainsFunc(status.Mirrors, mirror.Status.NeedsAttention))
	component("replication", len(status.Replicas) > 0,
		slices.ContainsFunc(status.Replicas, replica.Status.NeedsAttention))
	component("certificates", len(validities) > 0, slices.ContainsFunc(validities, ended))

	// Only the database takes the daemon down. With any other fault it still answers 200.
	h.status = http.StatusOK
	if cmp.Or(err, statusErr, g.Ledger.Check(ctx)) != nil {
		h.status = http.StatusServiceUnavailable
		report.Status = "down"
		report.Components["database"] = "down"
	}
	h.body = httpapi.Marshal(report)
}

func (d *Daemon) validities() map[string]certs.Validity {
	if d.certificates == nil {
		return nil
	}
	return d.certificates.Validities()
}
