// Package daemon runs the listeners and the background work of "mir-keyd serve".
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon/metrics"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

// Options adjust a daemon, mainly for tests.
type Options struct {
	// RenewalCheck is how often certificates are checked for renewal.
	RenewalCheck time.Duration
}

// Daemon is a running installation.
type Daemon struct {
	// The addresses in use, which differ from the settings for port 0.
	LocalAddr, PublicAddr, DNSAddr string

	log     *slog.Logger
	storage *node.Storage
	current atomic.Pointer[generation]

	metrics      *metrics.Metrics
	certificates certs.Source
	acme         *certs.ACME

	// life ends with Stop, not with the caller's context, so that requests can finish.
	life      context.Context
	end       context.CancelFunc
	listeners []func(context.Context) error
	failed    chan error
	indexing  sync.WaitGroup
}

// Start opens the installation and begins to serve.
func Start(ctx context.Context, c *config.Config, log *slog.Logger, options Options) (*Daemon, error) {
	checked, err := node.NewChecked(ctx, c) // first, so that faulty settings create nothing
	if err != nil {
		return nil, err
	}
	n, err := node.OpenChecked(ctx, checked, log)
	if err != nil {
		return nil, err
	}
	if n.Vault.New {
		log.Warn(node.NewInstallation, "data_dir", c.DataDir)
	}

	d := &Daemon{log: log, storage: n.Storage, failed: make(chan error, 1)}
	d.life, d.end = context.WithCancel(context.WithoutCancel(ctx))
	d.metrics = metrics.New(metrics.State{Node: d.Node, Certificates: d.validities})
	d.watchWarnings(n)
	d.catchUp()
	first, err := d.newGeneration(ctx, n)
	if err == nil {
		err = n.AwaitReplicas(ctx)
	}
	if err == nil {
		d.current.Store(first)
		err = d.listen(c, options)
	}
	if err != nil {
		return nil, errors.Join(err, d.Stop())
	}
	d.begin(first)
	log.Info("serving", "local", d.LocalAddr, "public", d.PublicAddr, "dns", d.DNSAddr, "domains", len(c.Domains))
	return d, nil
}

// Node returns the installation under the settings now in force.
func (d *Daemon) Node() *node.Node { return d.current.Load().Node }

// Failed delivers the error of a listener that stopped by itself.
func (d *Daemon) Failed() <-chan error { return d.failed }

func (d *Daemon) fail(err error) {
	select {
	case d.failed <- err:
	default:
	}
}

// begin starts the work of the generation in force. It cannot fail, since a reload has no way back by then.
func (d *Daemon) begin(g *generation) {
	for _, warning := range slices.Concat(g.Config.Warnings, g.SubjectWarnings) {
		d.log.Warn(warning)
	}
	if d.acme != nil { // first, or the publisher would find the site without its stored certificate
		d.acme.Manage(d.life, g.Config.CertificateNames())
	}
	g.start(d.life)
}

const shutdownTimeout = 20 * time.Second

// Stop finishes the requests in flight, ends the background work and closes the database.
func (d *Daemon) Stop() error {
	ctx, cancel := context.WithTimeout(d.life, shutdownTimeout)
	defer cancel()
	g := d.current.Load()
	if g != nil {
		g.stopPublishing() // or it would find the closing listeners down, and report that
	}
	var closing sync.WaitGroup
	for _, shutdown := range d.listeners {
		closing.Go(func() {
			if err := shutdown(ctx); err != nil {
				d.log.Warn("cut off connections that did not finish", "error", err)
			}
		})
	}
	closing.Wait()
	d.end()
	d.indexing.Wait()
	if g != nil {
		g.stop()
		g.flushReplicas()
	}
	if d.acme != nil {
		d.acme.Close()
	}
	return d.storage.DB.Close()
}
