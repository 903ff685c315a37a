package certs

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// Files serves a certificate that another program renews.
type Files struct {
	certFile, keyFile string
	log               *slog.Logger

	mu      sync.Mutex
	checked time.Time
	tried   []byte
	current *tls.Certificate
}

// LoadFiles reads a certificate and its key.
func LoadFiles(certFile, keyFile string, log *slog.Logger) (*Files, error) {
	f := &Files{certFile: certFile, keyFile: keyFile, log: log}
	if err := f.load(); err != nil {
		return nil, config.Errorf("public.cert_file and public.key_file: %w", err)
	}
	return f, nil
}

// load compares contents, since renewal tools swap links and keep timestamps.
func (f *Files) load() error {
	cert, certErr := textfile.Read(f.certFile)
	key, keyErr := textfile.Read(f.keyFile)
	both := slices.Concat(cert, key)
	if f.current != nil && bytes.Equal(both, f.tried) {
		return nil
	}
	f.tried = both
	pair, err := tls.X509KeyPair(cert, key)
	if err := cmp.Or(certErr, keyErr, err); err != nil {
		return err
	}
	f.current = &pair
	return nil
}

func (f *Files) certificate() *tls.Certificate {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.checked) >= time.Second {
		f.checked = time.Now()
		if err := f.load(); err != nil { // perhaps only one of the two is replaced so far
			f.log.Warn("keeping the earlier certificate", "error", err)
		}
	}
	return f.current
}

// TLSConfig implements [Source].
func (f *Files) TLSConfig() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		NextProtos:     protocols,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return f.certificate(), nil },
	}
}

// Validities implements [Source].
func (f *Files) Validities() map[string]Validity {
	leaf := f.certificate().Leaf
	name := cmp.Or(append(slices.Clip(leaf.DNSNames), leaf.Subject.CommonName)...)
	return map[string]Validity{name: {From: leaf.NotBefore, Until: leaf.NotAfter}}
}
