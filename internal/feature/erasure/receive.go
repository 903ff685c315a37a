package erasure

import (
	"context"
	"encoding/hex"
	"net/http"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Inbox takes requests for erasure, and carries out what is decided about them.
type Inbox struct {
	config   *config.Config
	db       *database.DB
	ledger   *registry.Ledger
	keys     *keystore.Store
	verifier *verifier.Verifier
	now      func() time.Time
	// storing keeps all but one request from queueing ahead of signing.
	storing chan struct{}
}

// Options are the parts of an installation that an inbox needs.
type Options struct {
	Config *config.Config
	DB     *database.DB
	Ledger *registry.Ledger
	Keys   *keystore.Store
	// Source discovers other domains' keys.
	Source verifier.Source
	Now    func() time.Time
}

// NewInbox returns an inbox. It is safe for concurrent use.
func NewInbox(o Options) *Inbox {
	noOwnKeys := func(string) *registry.OwnKeys { return nil } // it is asked only about other domains
	fresh := freshKeys{source: o.Source, registry: registry.NewService(o.Ledger, registry.Options{Own: noOwnKeys})}
	return &Inbox{
		config:   o.Config,
		db:       o.DB,
		ledger:   o.Ledger,
		keys:     o.Keys,
		verifier: verifier.New(verifier.Options{Source: fresh, Now: o.Now}),
		now:      o.Now,
		storing:  make(chan struct{}, 1),
	}
}

// Route returns the route that both listeners serve.
func (in *Inbox) Route() httpapi.Route {
	return httpapi.Route{Pattern: "POST " + routePath, Handler: in.serve}
}

func (in *Inbox) serve(w http.ResponseWriter, r *http.Request) error {
	body, err := httpapi.Body(r, maxBody)
	if err != nil {
		return err
	}
	asked, err := parseRequest(body)
	if err != nil {
		return err
	}
	got, err := in.receive(r.Context(), asked)
	if err == nil {
		httpapi.Send(w, http.StatusOK, httpapi.Marshal(got))
	}
	return err
}

// isNamed reports whether the settings name a domain as one whose claims are held. Any other may be a stranger's.
func (in *Inbox) isNamed(domain string) bool {
	c := in.config
	mirrors := func(m config.Mirror) bool { return slices.Contains(m.Domains, domain) }
	return c.Domain(domain) != nil || slices.Contains(c.Registry.Accept, domain) ||
		slices.ContainsFunc(c.Mirrors, mirrors)
}

// honoursUnasked leaves our own domains out of "*", or a stolen key could empty the ledger that it came from.
func (in *Inbox) honoursUnasked(domain string) bool {
	listed := in.config.Registry.HonourErasures
	return slices.Contains(listed, domain) || slices.Contains(listed, "*") && in.config.Domain(domain) == nil
}

// patience is how long a request waits for those before it.
const patience = 10 * time.Second

func (in *Inbox) receive(ctx context.Context, r *request) (got receipt, err error) {
	if !in.isNamed(r.Domain) && !slices.Contains(in.config.Registry.Accept, "*") {
		return got, httpapi.Errorf(http.StatusForbidden, "DOMAIN_NOT_ACCEPTED",
			"this registry takes no requests of %s; its operator can list it under registry.accept", r.Domain)
	}
	key, err := in.currentKey(ctx, r.Domain, r.KeyFingerprint)
	if err != nil {
		return got, err
	}
	if err := r.verify(key); err != nil {
		return got, err
	}

	select {
	case in.storing <- struct{}{}:
		defer func() { <-in.storing }()
	case <-time.After(patience):
		return got, httpapi.ErrOverloaded
	case <-ctx.Done():
		return got, ctx.Err()
	}
	named, err := in.lookUp(ctx, r)
	if err != nil {
		return got, err
	}
	if len(named.held) > 0 {
		err = in.db.Write(ctx, func(tx *database.Tx) (err error) {
			got, err = in.store(ctx, tx, r, named)
			return err
		})
	}
	got.Erased += len(named.erased)
	got.Unknown = len(named.unknown)
	return got, err
}

// namedClaims sorts a request's claims by what the ledger has of them.
type namedClaims struct {
	held, erased []registry.Record
	// unknown includes other domains' claims, since a domain may ask only about its own.
	unknown []string
}

func (in *Inbox) lookUp(ctx context.Context, r *request) (named namedClaims, err error) {
	for _, hash := range r.SigHashes {
		record, err := in.record(ctx, claimID(hash))
		if err != nil {
			return named, err
		}
		switch {
		case record == nil || hex.EncodeToString(record.SigHash[:]) != hash:
			named.unknown = append(named.unknown, hash)
		case record.Claim == nil:
			named.erased = append(named.erased, *record)
		case record.Domain != r.Domain:
			named.unknown = append(named.unknown, hash)
		default:
			record.Claim = nil // a thousand of them may be large
			named.held = append(named.held, *record)
		}
	}
	return named, nil
}

// record returns nil for a claim that the ledger never had.
func (in *Inbox) record(ctx context.Context, id string) (*registry.Record, error) {
	record, err := in.ledger.Get(ctx, id)
	if record != nil || httpapi.Public(err).Status == http.StatusNotFound {
		return record, nil
	}
	return nil, err
}
