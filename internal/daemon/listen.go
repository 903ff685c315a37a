package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsserver"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/publisher"
)

const (
	headerTimeout  = 5 * time.Second
	readTimeout    = 30 * time.Second
	writeTimeout   = 75 * time.Second
	maxHeaderBytes = 16 << 10
	maxConnections = 4096
	maxIdle        = 1024
	maxFrame       = 16 << 10 // each HTTP/2 connection keeps a buffer of this size
	maxStreams     = 32       // requests at once on one HTTP/2 connection
)

func (d *Daemon) listen(c *config.Config, options Options) (err error) {
	if c.Public != nil { // first, since health and metrics read them
		if err := d.findCertificates(c.Public, options); err != nil {
			return err
		}
	}

	local := func(w http.ResponseWriter, r *http.Request) { d.current.Load().local.ServeHTTP(w, r) }
	d.LocalAddr, err = d.serveHTTP(localListen, c.Local.Listen, http.HandlerFunc(local), nil)
	if err != nil {
		return err
	}

	if c.DNSServer != nil {
		zone := func(name string) (dnsserver.Zone, bool) { return d.current.Load().live.Zone(name) }
		handler := dnsserver.Handler{Nameservers: c.DNSServer.Nameservers, Zone: zone}
		server, err := dnsserver.Listen(c.DNSServer.Listen, handler, d.fail)
		if err != nil {
			return explainListen(dnsListen, err)
		}
		d.DNSAddr = server.Addr
		d.listeners = append(d.listeners, server.Shutdown)
	}

	if c.Public == nil {
		return nil
	}
	var secure *tls.Config
	if d.certificates != nil {
		secure = d.certificates.TLSConfig()
	}
	public := func(w http.ResponseWriter, r *http.Request) { d.current.Load().public.ServeHTTP(w, r) }
	d.PublicAddr, err = d.serveHTTP(publicListen, c.Public.Listen, http.HandlerFunc(public), secure)
	return err
}

func (d *Daemon) findCertificates(public *config.Public, options Options) (err error) {
	switch public.TLS {
	case config.TLSFiles:
		d.certificates, err = certs.LoadFiles(public.CertFile, public.KeyFile, d.log)
	case config.TLSAuto:
		d.acme, err = certs.NewACME(certs.ACMEOptions{
			Public:       public,
			DB:           d.storage.DB,
			Vault:        d.storage.Vault,
			Log:          d.log,
			Challenge:    d.challenge,
			RenewalCheck: options.RenewalCheck,
		})
		d.certificates = d.acme
		if err == nil && public.ACME.Challenge == config.ChallengeHTTP {
			_, err = d.serveHTTP(challengeListen, public.ACME.HTTPListen, d.acme.HTTPHandler(), nil)
		}
	}
	return err
}

func (d *Daemon) challenge(host, record, value string) (publisher.Challenge, error) {
	return d.Node().Challenge(host, record, value)
}

func (d *Daemon) serveHTTP(setting, address string, handler http.Handler, secure *tls.Config) (string, error) {
	listener, err := d.bind(address)
	if err != nil {
		return "", explainListen(setting, err)
	}
	server := &http.Server{
		Handler:           handler,
		TLSConfig:         secure,
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: maxStreams, MaxReadFrameSize: maxFrame},
		// These are mostly strangers' failed handshakes.
		ErrorLog: slog.NewLogLogger(d.log.Handler(), slog.LevelDebug),
	}
	limited := httpapi.LimitConnections(server, listener, maxConnections, maxIdle)
	d.listeners = append(d.listeners, func(ctx context.Context) error {
		defer server.Close()
		return server.Shutdown(ctx)
	})
	go func() {
		serve := server.Serve
		if secure != nil {
			serve = func(l net.Listener) error { return server.ServeTLS(l, "", "") }
		}
		if err := serve(limited); !errors.Is(err, http.ErrServerClosed) {
			d.fail(fmt.Errorf("%s: %w", setting, err))
		}
	}()
	if strings.HasPrefix(address, config.UnixPrefix) {
		return address, nil
	}
	return listener.Addr().String(), nil
}

func (d *Daemon) bind(address string) (net.Listener, error) {
	path, isSocket := strings.CutPrefix(address, config.UnixPrefix)
	if !isSocket {
		return net.Listen("tcp", address)
	}
	const maxSocketPath = 103 // the least of Linux and macOS
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("the socket's path is over %d bytes; choose a shorter one", maxSocketPath)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		conn, err := net.Dial("unix", path)
		if errors.Is(err, syscall.ECONNREFUSED) { // left by a crash
			_ = os.Remove(path)
		} else if err == nil {
			_ = conn.Close()
		}
	}
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	return listener, os.Chmod(path, 0o660)
}
