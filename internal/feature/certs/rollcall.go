package certs

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// No certificate may be revoked while a daemon serves it. So each daemon holds a seat, which is a lock, and watches
// for a call, which is a random value in storage. On a new call it serves what is stored, and answers with what it
// then serves. Between replacements nothing is written.
const (
	callKey      = "rollcall/call"
	seats        = 64
	callInterval = time.Second
)

// seatKey names both a seat's lock and its answer.
func seatKey(seat int) string { return fmt.Sprintf("rollcall/seat-%d", seat) }

type answer struct {
	Call string `json:"call"`
	// Serving has the IDs of the retired certificates that the daemon still serves.
	Serving []string `json:"serving"`
}

// follower is a daemon's side of the roll call.
type follower struct {
	*ACME
	seat     int
	lock     *database.Lock
	answered string
}

// sit takes a seat unless it has one. It is lost with the connection to PostgreSQL.
func (f *follower) sit(ctx context.Context) {
	if f.lock != nil && f.lock.Held.Err() == nil {
		return
	}
	f.leave()
	for seat := range seats {
		lock, err := f.storage.db.TryLock(ctx, secretPrefix+seatKey(seat))
		if err == nil {
			f.seat = seat
			f.lock = lock
			f.answered = ""
		}
		if !errors.Is(err, database.ErrLocked) {
			return
		}
	}
}

func (f *follower) leave() {
	if f.lock != nil {
		f.lock.Release()
		f.lock = nil
	}
}

func (f *follower) run(ctx context.Context) {
	defer f.leave()
	for pause.For(ctx, callInterval) {
		f.sit(ctx)
		if err := f.follow(ctx); err != nil { // the caller reports a daemon that does not answer
			f.log.Debug("cannot look for replaced certificates", "error", err)
		}
	}
}

func (f *follower) follow(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second) // a reload of the settings waits for this
	defer cancel()
	call, err := f.storage.optional(ctx, f.storage.db, callKey)
	if err != nil || string(call) == f.answered {
		return err
	}
	f.changing.Lock()
	defer f.changing.Unlock()
	for name := range f.watched {
		if err := f.reload(ctx, name); err != nil {
			return err
		}
	}

	retired, err := f.storage.kept(ctx, f.storage.db, retiredFolder)
	if err == nil && len(retired) > 0 && f.lock != nil {
		err = f.answer(ctx, string(call), ids(retired))
	}
	if err == nil {
		f.answered = string(call)
	}
	return err
}

// reload caches the stored certificate before it drops the others, so that no handshake finds none.
func (f *follower) reload(ctx context.Context, name string) error {
	stored, err := f.magic.CacheManagedCertificate(ctx, name)
	if err != nil {
		// A name with nothing to serve must not hold up the others.
		c, _, readErr := f.storage.site(ctx, f.storage.db, siteOf(f.issuer.CA, name))
		if readErr == nil && c.Key == nil {
			return nil
		}
		return err
	}
	for _, cached := range f.cache.AllMatchingCertificates(name) {
		if cached.Hash() != stored.Hash() {
			f.cache.Remove([]string{cached.Hash()})
			f.log.Info("serving a new certificate", "name", name, "serial", serialOf(stored.Leaf))
		}
	}
	return nil
}

func (f *follower) answer(ctx context.Context, call string, retired map[string]bool) error {
	reply := answer{Call: call}
	for name := range f.watched {
		for _, cached := range f.cache.AllMatchingCertificates(name) {
			if id := fingerprint(cached.Leaf.Raw); retired[id] {
				reply.Serving = append(reply.Serving, id)
			}
		}
	}
	text, err := json.Marshal(reply)
	if err != nil {
		return err
	}
	return f.storage.Store(ctx, seatKey(f.seat), text)
}

// callRoll has every daemon serve what is stored, and returns the IDs of the retired certificates still served.
func (s *storage) callRoll(ctx context.Context, patience time.Duration) (served map[string]bool, err error) {
	call := rand.Text()
	if err := s.Store(ctx, callKey, []byte(call)); err != nil {
		return nil, err
	}
	deadline := time.Now().Add(patience)
	served = map[string]bool{}
	for seat := 0; seat < seats; {
		serving, silent, err := s.ask(ctx, seat, call)
		switch {
		case err != nil:
			return nil, err
		case !silent:
			for _, id := range serving {
				served[id] = true
			}
			seat++
		case time.Now().After(deadline):
			return nil, fmt.Errorf("nothing was revoked, as a daemon has not said in %s which certificates it serves; "+
				"restart or stop it", patience)
		case !pause.For(ctx, 100*time.Millisecond):
			return nil, ctx.Err()
		}
	}
	return served, nil
}

// ask reads a seat's answer. An empty seat serves nothing.
func (s *storage) ask(ctx context.Context, seat int, call string) (serving []string, silent bool, err error) {
	lock, err := s.db.TryLock(ctx, secretPrefix+seatKey(seat))
	if err == nil {
		lock.Release()
	}
	if !errors.Is(err, database.ErrLocked) {
		return nil, false, err
	}
	text, err := s.optional(ctx, s.db, seatKey(seat))
	var reply answer
	if text != nil {
		err = json.Unmarshal(text, &reply)
	}
	return reply.Serving, reply.Call != call, err
}

// servedAt reports whether this host's listener presents c, as a daemon too old for the roll call would.
func servedAt(ctx context.Context, listen string, c credential) bool {
	dialer := tls.Dialer{
		NetDialer: &net.Dialer{Timeout: 2 * time.Second},
		//nolint:gosec // nothing is sent, and the certificate is only compared
		Config: &tls.Config{ServerName: namesOf(c.leaf)[0], InsecureSkipVerify: true},
	}
	conn, err := dialer.DialContext(ctx, "tcp", listen)
	if err != nil {
		return false
	}
	defer conn.Close()
	return conn.(*tls.Conn).ConnectionState().PeerCertificates[0].Equal(c.leaf)
}
