// Package metrics exposes what should page someone. Every label takes its values
// from the settings, the routes or a fixed list, never from a request.
package metrics

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// Metrics is one daemon's metrics.
type Metrics struct {
	handler  http.Handler
	requests *prometheus.HistogramVec
	warnings *prometheus.CounterVec
}

// State is where the gauges are read, at each scrape.
type State struct {
	Node         func() *node.Node
	Certificates func() map[string]certs.Validity
}

// New returns metrics whose names all start with mir_.
func New(state State) *Metrics {
	requests := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "http_request_duration_seconds",
		Help:    "Time to answer a request.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, 1, 5},
	}, []string{"listener", "route", "code"})
	warnings := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sign_warnings_total",
		Help: "Warnings about doubtful events that were signed.",
	}, []string{"domain", "code"})
	all := prometheus.NewRegistry()
	prometheus.WrapRegistererWithPrefix("mir_", all).MustRegister(requests, warnings, state,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return &Metrics{
		handler:  promhttp.HandlerFor(all, promhttp.HandlerOpts{MaxRequestsInFlight: 4}),
		requests: requests,
		warnings: warnings,
	}
}

// Serve answers a scrape.
func (m *Metrics) Serve(w http.ResponseWriter, r *http.Request) error {
	m.handler.ServeHTTP(w, r)
	return nil
}

// Observer counts the requests of one listener.
func (m *Metrics) Observer(listener string) httpapi.Observer {
	return func(route string, status int, elapsed time.Duration) {
		m.requests.WithLabelValues(listener, route, strconv.Itoa(status)).Observe(elapsed.Seconds())
	}
}

// CountWarnings adds to the warnings of one kind.
func (m *Metrics) CountWarnings(domain, code string, count int) {
	m.warnings.WithLabelValues(domain, code).Add(float64(count))
}

// Describe implements [prometheus.Collector]. The gauges vary with the settings, so it names none.
func (State) Describe(chan<- *prometheus.Desc) {}

// gauges writes gauges under one set of labels.
type gauges struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (g gauges) set(name, help string, value float64) {
	g.out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, g.labels), prometheus.GaugeValue, value)
}

func flag(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// since is 0 for a time that is absent or yet to come.
func since(t *time.Time) float64 {
	if t == nil {
		return 0
	}
	return max(0, time.Since(*t).Seconds())
}

// Collect implements [prometheus.Collector].
func (s State) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	for name, validity := range s.Certificates() {
		g := gauges{out: out, labels: prometheus.Labels{"name": name}}
		g.set("certificate_expiry_timestamp_seconds", "When the certificate ends; 0 while there is none.",
			float64(max(validity.Until.Unix(), 0)))
		g.set("certificate_lifetime_seconds", "From the certificate's start to its end; 0 while there is none.",
			validity.Until.Sub(validity.From).Seconds())
	}

	n := s.Node()
	if disk := n.DB.Disk(); disk != nil { // first, since a full disk may fail what follows
		g := gauges{out: out}
		g.set("disk_free_bytes", "Space left on the disk under SQLite.", float64(disk.Free))
		g.set("disk_size_bytes", "Size of the disk under SQLite.", float64(disk.Size))
		g.set("disk_low", "Whether that disk is nearly or wholly out of space or inodes, or is read-only.",
			flag(disk.Warning() != "" || disk.Problem() != ""))
	}
	domains, err := n.LastStatuses(ctx)
	status, statusErr := n.Status(ctx, domains)
	databaseUp := cmp.Or(err, statusErr, n.Ledger.Check(ctx)) == nil
	gauges{out: out}.set("database_up", "Whether claims can be read and stored.", flag(databaseUp))
	if err != nil || statusErr != nil {
		return
	}

	gauges{out: out}.set("ledger_claims", "Claims stored, erased ones included.", float64(status.Claims))
	for _, d := range domains {
		collectDomain(out, d)
		collectRoom(out, d)
	}
	for _, f := range status.Forwards {
		g := gauges{out: out, labels: prometheus.Labels{"registry": f.Registry}}
		g.set("forward_backlog_claims", "Claims yet to be delivered.", float64(f.Backlog+f.Retrying))
		g.set("forward_lag_seconds", "Age of the oldest claim yet to be delivered.", since(f.Oldest))
		g.set("forward_refused_claims", "Claims refused for good.", float64(f.Refused))
	}
	for _, r := range status.Replicas {
		g := gauges{out: out, labels: prometheus.Labels{"replica": r.URL}}
		g.set("replica_behind_claims", "Claims that the replica lacks.", float64(r.Behind))
		g.set("replica_lag_seconds", "Age of the oldest claim that the replica lacks.", since(r.Oldest))
		g.set("replica_failing", "Whether it cannot be written, is damaged or is far behind.", flag(r.NeedsAttention()))
	}
	for _, m := range status.Mirrors {
		g := gauges{out: out, labels: prometheus.Labels{"registry": m.Registry, "domain": m.Domain}}
		g.set("mirror_skipped_claims", "Mirrored claims that did not verify here.", float64(m.Skipped))
		g.set("mirror_retrying_claims", "Mirrored claims that will be tried again.", float64(m.Retrying))
		g.set("mirror_lag_seconds", "Wait of the oldest claim without a verdict.",
			since(httpapi.OrNull(m.WaitingSince)))
		g.set("mirror_failing", "Whether the last try to mirror failed.", flag(m.Failure != ""))
	}
}

func collectRoom(out chan<- prometheus.Metric, d publisher.Status) {
	for _, room := range d.Room {
		g := gauges{out: out, labels: prometheus.Labels{"domain": d.Domain, "channel": string(room.Channel)}}
		g.set("channel_rotations_left", "Rotations that fit before the channel is full.", float64(room.Rotations))
		// Going by what status says keeps the alert from disagreeing with it.
		pressing := slices.Contains(d.Warnings, room.Message) || slices.Contains(d.Problems, room.Message)
		g.set("channel_nearly_full", "Whether the channel is near or at its ceiling on keys.", flag(pressing))
	}
}

func collectDomain(out chan<- prometheus.Metric, d publisher.Status) {
	g := gauges{out: out, labels: prometheus.Labels{"domain": d.Domain}}
	g.set("can_sign", "Whether the domain has an active key.", flag(d.CanSign))
	g.set("key_age_seconds", "How long the active key has been signing.", since(d.Active().Activated))
	g.set("rotation_overdue_seconds", "How long ago the active key should have been replaced.", since(d.NextRotation))
	g.set("publication_problems", "Faults in publishing that waiting will not mend.",
		float64(len(d.Problems)+len(d.Manual)))

	for _, kind := range []string{"https", "dns"} {
		var drift, unknownKeys, unknownValues int
		for _, channel := range d.Channels {
			if channel.Kind != kind {
				continue
			}
			keys := 0
			for _, value := range channel.Unknown {
				if _, isKey := claim.ParseTXT(value); isKey {
					keys++
				}
			}
			// A resolver's cache follows by itself within a TTL, and is a problem if it does not.
			differs := len(channel.Missing)+len(channel.Outdated) > 0 && !channel.Cached
			if differs || channel.Problem != "" {
				drift++
			}
			unknownKeys = max(unknownKeys, keys)
			unknownValues = max(unknownValues, len(channel.Unknown))
		}
		g := gauges{out: out, labels: prometheus.Labels{"domain": d.Domain, "channel": kind}}
		g.set("channel_drift", "Servers that fail, or differ from the keystore.", float64(drift))
		g.set("unknown_keys", "Published keys that the keystore does not have.", float64(unknownKeys))
		g.set("unknown_values", "Published values of any kind that are not ours.", float64(unknownValues))
	}
}
