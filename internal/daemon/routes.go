package daemon

import (
	"net/http"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/publisher"
)

func (d *Daemon) routers(g *generation) (local, public http.Handler) {
	shared := g.registry.Routes()
	localRoutes := slices.Concat(shared, g.Signer.Routes(g.status))
	publicRoutes := []httpapi.Route{{Pattern: "GET " + claim.DocumentPath, Handler: g.live.ServeDocument}}
	if g.Config.Registry.Serve == config.ServePublic {
		publicRoutes = append(publicRoutes, shared...)
	}
	observe := func(string, int, time.Duration) {}
	return httpapi.NewRouter(d.log, observe, localRoutes), httpapi.NewRouter(d.log, observe, publicRoutes)
}

func (g *generation) status(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
	domains, err := g.LastStatuses(r.Context())
	if err != nil {
		return err
	}
	status, err := g.Status(r.Context(), slices.DeleteFunc(domains, func(s publisher.Status) bool { return !caller.AllowsDomain(s.Domain) }))
	if err == nil {
		httpapi.Send(w, http.StatusOK, httpapi.Marshal(status))
	}
	return err
}
