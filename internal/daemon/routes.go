package daemon

import (
	_ "embed"
	"net/http"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon/web"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/httpapi/ratelimit"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/publisher"
)

//go:embed openapi.json
var openAPI []byte

const documentRoute = "GET " + claim.DocumentPath

// routes lists what each listener serves.
func (d *Daemon) routes(g *generation) (local, public []httpapi.Route) {
	api := append(g.registry.Routes(), g.NewErasureInbox().Route())
	page := web.New(g.registry, g.Config.Hostname())

	// These cost nothing, and probes must not use up an address's allowance.
	unlimited := []httpapi.Route{
		{Pattern: "GET /health", Handler: httpapi.CORS(d.newHealth(g).serve)},
		{Pattern: "GET /openapi.json", Handler: httpapi.NewCacheable("application/json", openAPI, time.Hour).Serve},
		{Pattern: "GET /style.css", Handler: web.Stylesheet.Serve},
	}
	local = slices.Concat(unlimited, api, page.Routes(), []httpapi.Route{
		{Pattern: "GET /healthz", Handler: alive},
		{Pattern: "GET /readyz", Handler: g.ready},
		{Pattern: "GET /metrics", Handler: d.metrics.Serve},
	})

	public = unlimited
	if g.Config.Public != nil && g.Config.Registry.Serve == config.ServePublic {
		limiter := ratelimit.New(ratelimit.Options{
			PerAddress:     g.Config.Registry.RateLimit,
			PerPartner:     g.Config.Registry.PartnerRateLimit,
			TrustedProxies: config.Prefixes(g.Config.Public.TrustedProxies),
			Partner:        g.partner,
			Now:            time.Now,
		})
		limitedAPI := httpapi.Wrap(httpapi.Wrap(api, limiter.Limit), httpapi.CORS)
		limitedPage := httpapi.Wrap(page.Routes(), limiter.Limit)
		public = slices.Concat(public, limitedAPI, limitedPage)
	}

	// Each kind of answer has its own budget, so that its slow readers cut off no other kind.
	reads := httpapi.NewAnswers(16<<20, 250*time.Millisecond)
	posts := httpapi.NewAnswers(8<<20, time.Second)
	signing := httpapi.NewAnswers(12<<20, time.Second)
	documents := httpapi.NewAnswers(12<<20, time.Second)
	byMethod := func(next httpapi.Handler) httpapi.Handler {
		read, post := reads.Limit(next), posts.Limit(next)
		return func(w http.ResponseWriter, r *http.Request) error {
			if r.Method == http.MethodPost {
				return post(w, r)
			}
			return read(w, r)
		}
	}
	forApps := slices.Concat(g.Signer.Routes(g.status), g.Claims().Routes())
	local = slices.Concat(httpapi.Wrap(local, byMethod), httpapi.Wrap(forApps, signing.Limit))
	document := httpapi.Route{Pattern: documentRoute, Handler: documents.LimitShared(g.live.ServeDocument)}
	return local, append(httpapi.Wrap(public, byMethod), document)
}

func (d *Daemon) routers(g *generation) (local, public http.Handler) {
	localRoutes, publicRoutes := d.routes(g)
	router := func(listener string, routes []httpapi.Route) http.Handler {
		return httpapi.NewRouter(d.log, d.metrics.Observer(listener), httpapi.Wrap(routes, new(httpapi.Budget).Limit))
	}
	routed := httpapi.AllowPreflight(router("public", publicRoutes))
	isDocument := func(route httpapi.Route) bool { return route.Pattern == documentRoute }
	serveDocument := publicRoutes[slices.IndexFunc(publicRoutes, isDocument)].Handler
	return router("local", localRoutes), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Every verifier asks for mir.json, so it goes around routing and metrics. A failure writes nothing.
		wantsDocument := r.URL.Path == claim.DocumentPath && r.Method == http.MethodGet
		if wantsDocument && serveDocument(w, r) == nil {
			return
		}
		routed.ServeHTTP(w, r)
	})
}

// partner treats a wrong token like none, since reads never need one.
func (g *generation) partner(r *http.Request) string {
	secret := token.Bearer(r.Header.Get("Authorization"))
	if secret == "" {
		return ""
	}
	if caller, err := g.Tokens.Find(r.Context(), secret, 0); err == nil && caller.Partner {
		return caller.Name
	}
	return ""
}

func (g *generation) status(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
	domains, err := g.LastStatuses(r.Context())
	if err != nil {
		return err
	}
	allowed := slices.DeleteFunc(domains, func(s publisher.Status) bool { return !caller.AllowsDomain(s.Domain) })
	status, err := g.Status(r.Context(), allowed)
	if err == nil {
		httpapi.Send(w, http.StatusOK, httpapi.Marshal(status))
	}
	return err
}
